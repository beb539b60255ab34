//! What a volume that this host owns has beside its disk: the uploader and the collector.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::sync::watch;

use super::disk::VirtualDisk;
use super::error::{Error, Result};
use super::gc::{Collector, govern_until};
use super::upload::Uploader;
use crate::format::Position;
use crate::util::retry::Backoff;

/// How a disk that was resumed in an outage tries the store.
pub const RECONNECT: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(3));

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

    /// It ends only if the volume is fenced, or its log is damaged.
    async fn run(&self) -> Error {
        tokio::select! {
            biased;
            reason = self.uploader.run() => reason,
            reason = self.collector.run() => reason,
        }
    }
}

#[derive(Clone)]
pub enum WriterState {
    /// This host does not own the volume: its guest has not arrived, or has left.
    Unclaimed,
    /// The volume has no epoch yet, since the store is out of reach for this reason.
    Offline(String),
    Ready(Arc<Writer>),
    /// It will never have one.
    Lost(Error),
}

/// Waits out an outage.
pub async fn wait_for(state: &watch::Sender<WriterState>) -> Result<Arc<Writer>> {
    let mut changes = state.subscribe();
    loop {
        match &*changes.borrow_and_update() {
            WriterState::Unclaimed => return Err(Error::Unclaimed),
            WriterState::Offline(_) => {}
            WriterState::Ready(writer) => return Ok(Arc::clone(writer)),
            WriterState::Lost(reason) => return Err(reason.clone()),
        }
        changes.changed().await.map_err(|_| Error::Closed)?;
    }
}

/// Fails the writes, flushes and commands that are waiting, and all later ones.
pub fn halt(disk: &VirtualDisk, state: &watch::Sender<WriterState>, reason: Error) {
    disk.log().iter().for_each(|log| log.kill(reason.clone()));
    state.send_modify(|state| match state {
        WriterState::Offline(_) => *state = WriterState::Lost(reason),
        WriterState::Ready(writer) => writer.uploader.halt(reason),
        WriterState::Unclaimed | WriterState::Lost(_) => {}
    });
}

/// The volume's background work. `connect` ends when the state is no longer offline.
pub async fn run(
    disk: Arc<VirtualDisk>,
    state: watch::Sender<WriterState>,
    connect: impl Future<Output = ()>,
) {
    let Some(log) = disk.log() else { return };
    let store = async {
        govern_until(&disk, &log, connect).await;
        match wait_for(&state).await {
            Ok(writer) => writer.run().await,
            Err(reason) => reason,
        }
    };
    let work = async {
        tokio::select! {
            biased;
            reason = store => reason,
            never = log.run() => match never {},
        }
    };
    // Without this, writers and `sync` would wait for ever on work that has died.
    let reason = AssertUnwindSafe(work).catch_unwind().await;
    let reason = reason.unwrap_or(Error::Panicked);
    tracing::error!(volume = disk.name, %reason, "the volume takes no more writes");
    halt(&disk, &state, reason);
    // A restart must not serve it as if nothing had happened.
    disk.local_map.remove().await;
}
