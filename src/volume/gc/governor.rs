//! Holds the guest to its [`MapBudget`], and calls for the work that makes room.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::sleep;

use super::map_budget::{MapBudget, MapSize};
use crate::format::LogSeq;
use crate::volume::disk::VirtualDisk;
use crate::volume::log::Log;
use crate::volume::upload::Uploader;

/// The time between two grants while room is short, which slows the guest before it has to wait.
const SHORT_PAUSE: Duration = Duration::from_millis(10);
/// How often a guest that waits is looked at, if no object is stored meanwhile.
const RECHECK: Duration = Duration::from_secs(1);

pub struct Governor {
    uploader: Arc<Uploader>,
    /// The collector's last look found no range to rewrite.
    pub exhausted: AtomicBool,
}

impl Governor {
    pub fn new(uploader: Arc<Uploader>) -> Self {
        let exhausted = AtomicBool::new(false);
        Self {
            uploader,
            exhausted,
        }
    }

    pub fn map_size(&self) -> MapSize {
        map_size(&self.uploader.disk)
    }

    /// `collector` is notified when a rewrite is needed.
    pub async fn run(&self, collector: &Notify) -> Infallible {
        let (uploader, log) = (&self.uploader, &self.uploader.log);
        let (mut budget, mut hurried, mut warned) = (MapBudget::default(), LogSeq(0), false);
        loop {
            let progress = uploader.progress.notified();
            let uploading = log.stored() < log.written();
            let size = self.map_size();
            let rewriting = size.needs_rewriting(false) && !self.exhausted.load(SeqCst);
            let grant = budget.grant(size, uploading || rewriting);
            let half_spent = log.ration(grant.writes);
            if grant.short {
                if rewriting {
                    collector.notify_one();
                }
                // Nothing but an upload frees the log's map, or lets the ceiling give way.
                if uploading
                    && hurried <= log.stored()
                    && (!rewriting || size.logged > size.limit / 32)
                {
                    hurried = log.hurry();
                }
                if !std::mem::replace(&mut warned, true) {
                    let (volume, limit) = (&uploader.disk.name, size.limit);
                    tracing::info!(
                        volume,
                        limit,
                        "slowing writes to keep the map within its limit"
                    );
                }
                sleep(SHORT_PAUSE).await;
            }
            let waiting = grant.writes == 0;
            tokio::select! {
                biased;
                _ = half_spent, if !waiting => {}
                () = progress, if grant.short => {}
                () = sleep(RECHECK), if waiting => {}
            }
        }
    }
}

/// Holds the guest to its budget until `connect` ends, for a volume that has no uploader yet.
pub async fn govern_until(disk: &VirtualDisk, log: &Log, connect: impl Future<Output = ()>) {
    let govern = async {
        let mut budget = MapBudget::default();
        // Nothing makes room meanwhile, so once there is none, the guest waits for the store.
        loop {
            let grant = budget.grant(map_size(disk), true);
            // This fails only if the ration is replaced, and nothing else sets one yet.
            let _ = log.ration(grant.writes).await;
        }
    };
    tokio::select! {
        biased;
        () = connect => {}
        never = govern => never,
    }
}

fn map_size(disk: &VirtualDisk) -> MapSize {
    let maps = disk.maps.read();
    let stored = maps.stored.map_bytes();
    MapSize {
        stored: stored as u64,
        logged: (maps.memory_bytes() - stored) as u64,
        limit: disk.host.tuning.map_limit(disk.size.load(SeqCst)),
    }
}
