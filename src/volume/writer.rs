//! What a volume that this host owns has beside its disk: the uploader and the collector.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures::FutureExt;

use super::Error;
use super::gc::Collector;
use super::upload::Uploader;
use crate::format::Position;

pub struct Writer {
    pub uploader: Arc<Uploader>,
    pub collector: Collector,
}

impl Writer {
    /// `checkpointed` is the checkpoint that recovery started from.
    pub fn new(uploader: Uploader, checkpointed: Position) -> Self {
        let uploader = Arc::new(uploader);
        Self {
            collector: Collector::new(Arc::clone(&uploader), checkpointed),
            uploader,
        }
    }

    /// The volume's background work. It ends only if the volume is fenced, or its log is damaged.
    pub async fn run(self: Arc<Self>) {
        let uploader = &self.uploader;
        let work = async {
            tokio::select! {
                biased;
                reason = uploader.run() => reason,
                reason = self.collector.run() => reason,
                never = uploader.log.supply_segments() => match never {},
            }
        };
        // Without this, writers and `sync` would wait for ever on work that has died.
        let reason = AssertUnwindSafe(work)
            .catch_unwind()
            .await
            .unwrap_or(Error::Panicked);
        tracing::error!(volume = uploader.disk.name, %reason, "the volume takes no more writes");
        uploader.halt(reason);
    }
}
