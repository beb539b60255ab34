//! Copies live data into new objects, one at a time: to collect garbage, to merge small objects,
//! and to rewrite fragmented ranges.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::census::{Census, Tags};
use super::governor::Governor;
use super::pace::Pace;
use super::plan::{Plan, Unreadable, sectors};
use crate::catalog::{Kept, Pruner};
use crate::format::Layout;
use crate::format::object::Object;
use crate::uring::blocking;
use crate::volume::Result;
use crate::volume::permits::Permit;
use crate::volume::upload::Uploader;

/// After this many failures in a row, the guest no longer waits for a rewrite.
const REWRITE_TRIES: u32 = 6;

/// What a step may do, beside merging the small objects that are always due.
#[derive(Debug, Clone, Copy)]
pub struct Work {
    pub garbage: bool,
    /// No more small objects are expected, so it is no use waiting for them.
    pub settled: bool,
}

pub struct Copier {
    uploader: Arc<Uploader>,
    governor: Arc<Governor>,
    pace: Pace,
    /// Objects that could not be read, and are left alone.
    damaged: Tags,
    /// Between the map's passing its upper mark and its reaching the lower.
    rewriting: bool,
    failed_rewrites: u32,
}

impl Copier {
    pub fn new(uploader: Arc<Uploader>, governor: Arc<Governor>) -> Self {
        Self {
            uploader,
            governor,
            pace: Pace::default(),
            damaged: Tags::new(),
            rewriting: false,
            failed_rewrites: 0,
        }
    }

    fn layout(&self) -> Layout {
        self.uploader.disk.maps.read().stored.clone()
    }

    fn room(&self) -> u64 {
        sectors(self.uploader.disk.host.tuning.batch_bytes)
    }

    /// Rewrites make garbage as the guest's writes do.
    fn written(&self) -> u64 {
        self.uploader.batched_bytes() + self.uploader.traffic.lock().rewritten_bytes
    }

    pub fn has_turn(&self) -> bool {
        self.pace.allows(self.written(), self.uploader.is_busy())
    }

    pub async fn census(&self, pruner: &Pruner) -> Census {
        self.look(pruner.roots.kept(), |_, census| census).await
    }

    /// Looks at the stored layout and its census, on a thread that may block.
    async fn look<T: Send + 'static>(
        &self,
        kept: Arc<Kept>,
        look: impl FnOnce(&Layout, Census) -> T + Send + 'static,
    ) -> T {
        let (layout, stream) = (self.layout(), self.uploader.owner.volume().id);
        let (damaged, room) = (self.damaged.clone(), self.room());
        blocking(move || {
            let kept = |object: &Object| kept.get(&object.position).copied().unwrap_or(0);
            look(&layout, Census::take(&layout, stream, &damaged, kept, room))
        })
        .await
    }

    /// Merges or collects one object's worth. False if there is nothing to do.
    pub async fn collect(&mut self, kept: Arc<Kept>, work: Work) -> Result<bool> {
        let host = Arc::clone(&self.uploader.disk.host);
        let turns = host.turns(self.uploader.owner.volume().id);
        let permit = turns.collectors.acquire(&self.uploader.claimant).await;
        let chosen = self.look(kept, move |layout, census| {
            let small = census.first_small(layout, work.settled);
            let plan = match small.is_empty() && work.garbage {
                true => Plan::moving(layout, &census.emptiest(), &census.unkept()),
                false => Plan::moving(layout, &small, &Tags::new()),
            };
            plan.map(|plan| (plan, small.len() as u64))
        });
        let Some((plan, merged)) = chosen.await else {
            return Ok(false);
        };
        if let Some(bytes) = self.store(plan, None, permit).await? {
            self.pace.copied(bytes, self.written());
            self.uploader.traffic.lock().merged_objects += merged;
        }
        Ok(true)
    }

    /// Rewrites one object's worth if the map is too large. False if there is nothing to do.
    pub async fn rewrite(&mut self) -> Result<bool> {
        self.rewriting = self.governor.map_size().needs_rewriting(self.rewriting);
        let outcome = match self.rewriting {
            true => self.rewrite_most_fragmented().await,
            false => Ok(false),
        };
        self.failed_rewrites = match outcome {
            Ok(_) => 0,
            Err(_) => self.failed_rewrites.saturating_add(1),
        };
        let nothing_left = self.rewriting && matches!(outcome, Ok(false));
        let exhausted = nothing_left || self.failed_rewrites >= REWRITE_TRIES;
        self.governor.exhausted.store(exhausted, SeqCst);
        outcome
    }

    async fn rewrite_most_fragmented(&mut self) -> Result<bool> {
        let host = Arc::clone(&self.uploader.disk.host);
        let turns = host.turns(self.uploader.owner.volume().id);
        let permit = turns.collectors.acquire(&self.uploader.claimant).await;
        let (layout, damaged, room) = (self.layout(), self.damaged.clone(), self.room());
        let planned = blocking(move || (Plan::rewriting(&layout, &damaged, room), layout));
        let (Some(plan), layout) = planned.await else {
            return Ok(false);
        };
        if let Some(bytes) = self.store(plan, Some(layout), permit).await? {
            self.uploader.traffic.lock().rewritten_bytes += bytes;
        }
        Ok(true)
    }

    /// Returns the bytes copied, or `None` if an object turned out to be damaged.
    async fn store(
        &mut self,
        plan: Plan,
        basis: Option<Layout>,
        permit: Permit<'_>,
    ) -> Result<Option<u64>> {
        let mut copy = pin!(self.copy(plan, basis));
        // An object that has its number cannot be given up. So a volume whose uploads hang keeps the
        // memory of this one copy, but does not keep other volumes from collecting.
        tokio::select! {
            biased;
            copied = &mut copy => copied,
            () = permit.revoked() => copy.await,
        }
    }

    async fn copy(&mut self, plan: Plan, basis: Option<Layout>) -> Result<Option<u64>> {
        let (uploader, bytes) = (&self.uploader, plan.bytes as u64);
        match plan.gather(&uploader.disk.host).await {
            Ok((contents, warm)) => uploader.relocate(contents, warm, basis).await?,
            Err(Unreadable { tag, error }) if error.is_damage() => {
                // A new owner may have deleted it.
                uploader.owner.verify().await?;
                tracing::error!(volume = uploader.disk.name, %error, "the collector skips an object");
                self.damaged.insert(tag);
                return Ok(None);
            }
            Err(Unreadable { error, .. }) => return Err(error.into()),
        }
        uploader.traffic.lock().moved_bytes += bytes;
        Ok(Some(bytes))
    }
}
