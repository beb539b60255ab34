//! `image warm`: fetches an image's boot, or all of it, into the host's cache, and says when it is there.
//!
//! Its downloads yield to every guest's. What it fetches is protected, as a boot plan's frames are.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashSet;
use serde::{Deserialize, Serialize};

use super::pack_warmer::boot_frames;
use crate::cache::{Fetcher, Priority, evict};
use crate::catalog::{self, Catalog};
use crate::format::object::FrameRef;
use crate::format::{FRAME_BYTES, Name, Piece};
use crate::uring::blocking;
use crate::util::size::Size;

const POLL: Duration = Duration::from_millis(20);

/// What is in the cache now, as `--json` promises it.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Warmed {
    pub cached_bytes: u64,
    /// As stored, so after compression.
    pub downloaded_bytes: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum WarmError {
    #[error(
        "image {0} has no boot plan; make one with `foreblk image pretrain {0}`, or fetch the \
         whole image with --all"
    )]
    NoPlan(Name),
    #[error(
        "image {image} needs more than the {room} that this host's cache can protect; raise \
         cache-size"
    )]
    TooLarge { image: Name, room: Size },
    #[error(
        "{missing} of image {image} did not reach the cache or stay there; the local disk may be \
         full, or else `foreblk check image:{image}` shows what is damaged"
    )]
    Incomplete { image: Name, missing: Size },
    #[error(transparent)]
    Catalog(#[from] catalog::Error),
}

/// It waits out an outage that begins while it downloads. Dropping it withdraws its downloads.
pub async fn warm(
    catalog: &Catalog,
    fetcher: &Arc<Fetcher>,
    name: &Name,
    all: bool,
) -> Result<Warmed, WarmError> {
    let image = catalog.names().image(name).await?;
    let (mut frames, packs) = boot_frames(catalog, &image).await?;
    let cache = fetcher.cache();
    let room = cache.capacity() - evict::trial_share(cache.capacity());
    if all {
        let stored = catalog.objects().checkpoint(image.id, image.position);
        let layout = stored.await?.layout;
        frames = blocking(move || {
            let pieces = layout.all_pieces().flat_map(Piece::by_frame);
            let mut seen = HashSet::new();
            // A saved state's memory is among the boot's frames, and is not on the disk.
            let frames = pieces.map(|piece| piece.frame()).chain(frames);
            let distinct = frames.filter(|frame| seen.insert(frame.id()));
            distinct.take(room + 1).collect()
        })
        .await;
    } else if frames.is_empty() {
        return Err(WarmError::NoPlan(image.name));
    }
    if frames.len() > room {
        return Err(WarmError::TooLarge {
            image: image.name,
            room: Size(bytes(room)),
        });
    }

    let client = fetcher.client();
    client.set_background(true);
    // The whole image comes in fewer requests from its own objects alone.
    if !all {
        packs.into_iter().for_each(|pack| client.add_pack(pack));
    }
    client.set_queue(Priority::Plan, frames.clone());
    while !client.progress(Priority::Plan).is_complete() {
        tokio::time::sleep(POLL).await;
    }
    let is_missing = |frame: &&FrameRef| !cache.contains(frame.id());
    match frames.iter().filter(is_missing).count() {
        0 => Ok(Warmed {
            cached_bytes: bytes(frames.len()),
            downloaded_bytes: client.traffic().bytes,
        }),
        missing => Err(WarmError::Incomplete {
            image: image.name,
            missing: Size(bytes(missing)),
        }),
    }
}

fn bytes(frames: usize) -> u64 {
    frames as u64 * FRAME_BYTES as u64
}
