//! Fills a guest's memory from a saved state, through the cache.
//!
//! Guests that are restored together wait for the same frames, so those are downloaded once.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::{Semaphore, oneshot};

use super::services::Services;
use crate::cache::{Cache, Client, Priority, ReadAround};
use crate::format::object::FrameRef;
use crate::format::saved::MemoryImage;
use crate::format::{FRAME_BYTES, Piece, Sector};
use crate::uring::blocking;
use crate::util::write_sparse;

/// So many neighbouring frames are asked for together, so many times at once: 96 MiB in all.
const BATCH_FRAMES: usize = 64;
const PARALLEL_BATCHES: usize = 24;
/// Writes to one file take turns, so one thread can read the cache while another writes.
const PARALLEL_COPIES: usize = 2;
const PRELOAD_POLL: Duration = Duration::from_millis(20);

/// A frame, and where in the file it goes.
type Placed = (u64, FrameRef);

struct Loader {
    cache: Arc<Cache>,
    client: Arc<Client>,
    file: Arc<File>,
    copies: Semaphore,
}

/// `file` must be all zeros. For a `standby`, the download yields to those of running guests.
pub async fn load_memory(
    services: &Services,
    image: MemoryImage,
    standby: bool,
    file: File,
) -> Result<()> {
    let objects = services.catalog.objects();
    let layout = (objects.checkpoint(image.stream, image.checkpoint).await?).layout;
    let mut frames = Vec::new();
    let pieces = layout.pieces(Sector::covering(image.bytes.clone()));
    for piece in pieces.flat_map(Piece::by_frame) {
        let (frame, at) = (piece.frame(), piece.start.byte_offset());
        ensure!(
            piece.byte_len() == frame.data_len() && at >= image.bytes.start,
            "the memory is not in whole frames"
        );
        frames.push((at - image.bytes.start, frame));
    }
    let loader = Loader {
        cache: Arc::clone(services.fetcher.cache()),
        client: services.fetcher.client(),
        file: Arc::new(file),
        copies: Semaphore::new(PARALLEL_COPIES),
    };
    loader.client.set_read_around(ReadAround::Off);
    loader.client.set_background(standby);
    if standby {
        loader.preload(&frames).await;
    }
    let batches: Vec<_> = frames.chunks(BATCH_FRAMES).map(<[_]>::to_vec).collect();
    let loads = stream::iter(batches).map(|batch| loader.load(batch));
    loads.buffer_unordered(PARALLEL_BATCHES).try_collect().await
}

impl Loader {
    async fn preload(&self, frames: &[Placed]) {
        let fitting = frames.iter().take(self.cache.capacity() / 2);
        let frames = fitting.map(|(_, frame)| frame.clone()).collect();
        self.client.set_queue(Priority::Plan, frames);
        loop {
            let progress = self.client.progress(Priority::Plan);
            if progress.done >= progress.total {
                return;
            }
            tokio::time::sleep(PRELOAD_POLL).await;
        }
    }

    async fn load(&self, batch: Vec<Placed>) -> Result<()> {
        let (cached, absent): (Vec<_>, Vec<_>) =
            (batch.into_iter()).partition(|(_, frame)| self.cache.contains(frame.id()));
        let (lost, ()) = futures::try_join!(self.copy_cached(cached), self.download(absent))?;
        self.download(lost).await
    }

    /// Returns the frames that the cache turned out not to have.
    async fn copy_cached(&self, frames: Vec<Placed>) -> Result<Vec<Placed>> {
        if frames.is_empty() {
            return Ok(frames);
        }
        let cache = Arc::clone(&self.cache);
        self.copy(move |file| {
            let (mut buffer, mut lost) = (vec![0; FRAME_BYTES], Vec::new());
            for (offset, frame) in frames {
                let data = &mut buffer[..frame.data_len()];
                if !cache.read(frame.id(), data) {
                    lost.push((offset, frame));
                    continue;
                }
                // To the evictor, this is a read like any other.
                cache.lookup(frame.id());
                write_sparse(file, offset, data)?;
            }
            Ok(lost)
        })
        .await
    }

    async fn download(&self, frames: Vec<Placed>) -> Result<()> {
        if frames.is_empty() {
            return Ok(());
        }
        let demand = |(offset, frame)| {
            let (sender, arrival) = oneshot::channel();
            (self.client).demand(frame, Box::new(|outcome| drop(sender.send(outcome))));
            (offset, arrival)
        };
        let arrivals: Vec<_> = frames.into_iter().map(demand).collect();
        let mut arrived = Vec::new();
        for (offset, arrival) in arrivals {
            arrived.push((offset, arrival.await??.data));
        }
        self.copy(move |file| {
            (arrived.iter()).try_for_each(|(offset, data)| write_sparse(file, *offset, data))
        })
        .await
    }

    async fn copy<T: Send + 'static>(
        &self,
        work: impl FnOnce(&File) -> std::io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let _turn = self.copies.acquire().await?;
        let file = Arc::clone(&self.file);
        let copied = blocking(move || work(&file)).await;
        copied.context("cannot write the guest's memory")
    }
}
