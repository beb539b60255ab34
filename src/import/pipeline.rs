//! Reads and compresses chunks on all cores, and gives their frames to the writer in disk order.
//! A bounded queue holds the producer back, so at most a few chunks for each core are in memory.

use std::num::NonZero;
use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::sector_size::Detector;
use super::{Error, NewImage, Progress, Result, is_zero};
use crate::catalog::{Catalog, EncodedFrame, ImageWriter};
use crate::format::FRAME_BYTES;
use crate::format::record::{ImageRecord, ImageRef};
use crate::prefetch::boot::Matcher;

/// The most that one job reads.
pub const CHUNK_BYTES: usize = 16 * FRAME_BYTES;
const MAX_QUEUED_JOBS: usize = 16;

/// Where a producer puts the disk's data. What it leaves out is zeros.
pub struct Sink {
    jobs: mpsc::Sender<JoinHandle<Result<Vec<EncodedFrame>>>>,
    runtime: Handle,
    progress: Arc<dyn Progress>,
    matcher: Option<Arc<Matcher>>,
    detector: Arc<Detector>,
}

impl Sink {
    pub fn progress(&self) -> &Arc<dyn Progress> {
        &self.progress
    }

    /// Has a worker call `read` for the chunk at `offset`, which is a frame's and beyond all earlier
    /// chunks. The chunk is whole frames, or whole sectors at the end of the disk.
    pub async fn submit(
        &self,
        offset: u64,
        read: impl FnOnce() -> Result<Vec<u8>> + Send + 'static,
    ) -> Result<()> {
        let slot = self.jobs.reserve().await.map_err(|_| Error::Interrupted)?;
        let (matcher, detector) = (self.matcher.clone(), Arc::clone(&self.detector));
        let job = move || Ok(encode(offset, &read()?, matcher, &detector));
        slot.send(self.runtime.spawn_blocking(job));
        Ok(())
    }

    /// [`Self::submit`] for a producer with a thread of its own.
    pub fn submit_blocking(
        &self,
        offset: u64,
        read: impl FnOnce() -> Result<Vec<u8>> + Send + 'static,
    ) -> Result<()> {
        futures::executor::block_on(self.submit(offset, read))
    }
}

fn encode(
    offset: u64,
    chunk: &[u8],
    matcher: Option<Arc<Matcher>>,
    detector: &Detector,
) -> Vec<EncodedFrame> {
    let frames = (offset / FRAME_BYTES as u64..).zip(chunk.chunks(FRAME_BYTES));
    frames
        .filter(|(_, data)| !is_zero(data))
        .map(|(number, data)| {
            if let Some(matcher) = &matcher {
                matcher.inspect(number * FRAME_BYTES as u64, data);
            }
            detector.inspect(number * FRAME_BYTES as u64, data);
            EncodedFrame::new(number, data)
        })
        .collect()
}

/// Makes an image of what `produce` submits. That returns the disk's size, and a result of its own.
pub async fn run<T>(
    catalog: &Catalog,
    image: NewImage,
    parent: Option<ImageRef>,
    matcher: Option<Arc<Matcher>>,
    produce: impl AsyncFnOnce(Sink) -> Result<(u64, T)>,
    stop: impl Future<Output = ()>,
) -> Result<(ImageRecord, T)> {
    let mut stop = std::pin::pin!(stop);
    let mut writer = tokio::select! {
        () = &mut stop => return Err(Error::Interrupted),
        writer = ImageWriter::begin(catalog, &image.name) => writer?,
    };
    match feed(&mut writer, &image.progress, matcher, produce, stop).await {
        Ok(((size, result), detector)) => {
            let sector_size = image.sector_size.unwrap_or_else(|| detector.conclude(size));
            let sealed = writer.seal(size, sector_size, image.labels, parent);
            Ok((sealed.await?, result))
        }
        Err(error) => {
            writer.abort().await;
            Err(error)
        }
    }
}

/// Pushes what `produce` submits to the writer.
pub async fn feed<T>(
    writer: &mut ImageWriter,
    progress: &Arc<dyn Progress>,
    matcher: Option<Arc<Matcher>>,
    produce: impl AsyncFnOnce(Sink) -> Result<T>,
    stop: impl Future<Output = ()>,
) -> Result<(T, Arc<Detector>)> {
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let (jobs, mut queue) = mpsc::channel((2 * cores).min(MAX_QUEUED_JOBS));
    let detector = Arc::new(Detector::default());
    let sink = Sink {
        jobs,
        runtime: Handle::current(),
        progress: Arc::clone(progress),
        matcher,
        detector: Arc::clone(&detector),
    };
    let consume = async {
        while let Some(job) = queue.recv().await {
            // The writer keeps frames for a whole object. Copies put them all in this thread's heap;
            // otherwise the heap of every worker grows to hold an object's worth.
            for frame in &job.await?? {
                writer.push(frame.clone()).await?;
            }
        }
        Ok(())
    };
    // Ctrl-C also ends our child processes, whose errors would only mislead.
    tokio::select! {
        biased;
        () = stop => Err(Error::Interrupted),
        both = futures::future::try_join(produce(sink), consume) => Ok((both?.0, detector)),
    }
}
