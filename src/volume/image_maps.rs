//! Remembers the maps of images, so that a new clone needs no request for one.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::format::{Layout, StreamId};

/// The most images whose maps a host remembers, and the most memory that those take.
const KEPT_MAPS: usize = 64;
const KEPT_MAP_BYTES: usize = 32 << 20;

/// The maps of the images that were cloned last, the latest first. An image never changes.
#[derive(Default)]
pub struct ImageMaps(Mutex<VecDeque<(StreamId, Layout)>>);

impl ImageMaps {
    pub fn get(&self, image: StreamId) -> Option<Layout> {
        let maps = self.0.lock();
        let found = maps.iter().find(|(known, _)| *known == image);
        found.map(|(_, layout)| layout.clone())
    }

    pub fn put(&self, image: StreamId, layout: Layout) {
        let (mut maps, mut bytes) = (self.0.lock(), 0);
        maps.retain(|(known, _)| *known != image);
        maps.push_front((image, layout));
        maps.truncate(KEPT_MAPS);
        maps.retain(|(_, layout)| {
            bytes += layout.map_bytes();
            bytes <= KEPT_MAP_BYTES
        });
    }
}
