//! Tells a [`PlanSelector`] what the guest reads, and passes its decisions to the
//! arbiter and the download scheduler.

use std::sync::atomic::Ordering;

use hashbrown::{HashMap, HashSet};
use tokio::time::{Instant, sleep};

use super::choose::Choice;
use super::selector::PlanSelector;
use super::{OpenVolume, Opened, Shared, State, TICK, when_open};
use crate::cache::Priority;
use crate::format::Layout;
use crate::format::object::FrameRef;
use crate::format::plan::{BLOCK_BYTES, Block, Blocks};
use crate::prefetch::arbiter::PlanFit;
use crate::prefetch::boot::pack;
use crate::prefetch::boot::reads::MAX_BLOCKS;
use crate::prefetch::boot::store::BootStore;

pub(super) struct PlanFollower<'a> {
    shared: &'a Shared,
    selector: PlanSelector,
    /// The image's frames by block, which stand in for the volume's map until that is known.
    packed: HashMap<Block, FrameRef>,
    /// How many accesses the selector has been given, and how many of their blocks.
    accesses_seen: usize,
    blocks_seen: usize,
}

impl<'a> PlanFollower<'a> {
    pub fn new(shared: &'a Shared, choice: Choice) -> Self {
        let mut packed = HashMap::new();
        if let Some((index, image)) = choice.pack.zip(shared.volume.image.as_ref()) {
            let boot_store = BootStore::of(&shared.preloader.catalog, image.id);
            for part in pack::sources(&boot_store, &index) {
                shared.client.add_pack(part);
            }
            let entries = index.entries.into_iter();
            packed.extend(entries.map(|entry| (entry.block, entry.frame)));
        }
        shared.status.lock().plan = Some(choice.source);
        let expected = choice.groups[0].blocks().len();
        shared.expected_blocks.store(expected, Ordering::Relaxed);
        let selector = PlanSelector::new(choice.groups, shared.preloader.fetcher.bandwidth());
        Self {
            shared,
            selector,
            packed,
            accesses_seen: 0,
            blocks_seen: 0,
        }
    }

    /// Runs until it is dropped.
    pub async fn run(mut self, mut opened: Opened, began: Instant) {
        let known = opened.borrow().clone();
        self.act(known.map(|volume| (volume.layout)()).as_ref());
        let plan = self.shared.status.lock().plan.clone();
        let chosen_in_us = began.elapsed().as_micros() as u64;
        tracing::info!(volume = %self.shared.volume.name, plan, chosen_in_us, "preloading");
        let Some(OpenVolume { layout, .. }) = when_open(&mut opened).await else {
            return;
        };
        self.packed = HashMap::new();
        self.selector.repeat_queue();
        loop {
            let accesses_seen = self.accesses_seen;
            self.step(&layout());
            let plan = self.shared.client.progress(Priority::Plan);
            let idle = self.accesses_seen == accesses_seen && plan.done == plan.total;
            tokio::select! {
                () = self.shared.recorder.missed.notified() => {}
                () = self.shared.recorder.requested.notified(), if idle => {}
                () = sleep(TICK), if !idle => {}
            }
        }
    }

    fn step(&mut self, layout: &Layout) {
        let accesses = self.shared.recorder.after(self.accesses_seen);
        self.accesses_seen += accesses.len();
        let reads = accesses.iter().filter(|access| !access.write);
        let blocks = reads.flat_map(|read| Blocks::covering(read.bytes(), BLOCK_BYTES));
        // A guest that reads far more than any boot does is not worth following.
        for block in blocks.take((8 * MAX_BLOCKS).saturating_sub(self.blocks_seen)) {
            self.blocks_seen += 1;
            if layout.frames(block.bytes()).next().is_some() {
                self.selector.observe(block);
            }
        }
        if let Some(bandwidth) = self.shared.preloader.fetcher.bandwidth() {
            self.selector.set_bandwidth(bandwidth);
        }
        if self.selector.has_failed() {
            self.shared.distrust_plan();
        }
        self.act(Some(layout));
    }

    fn act(&mut self, layout: Option<&Layout>) {
        let fit = self.selector.fit();
        self.shared
            .arbiter
            .update(|arbiter| arbiter.set_plan_fit(fit));
        let Some(blocks) = self.selector.take_queue() else {
            return;
        };
        let already_read = self.selector.order().len() - blocks.len();
        let mut frames: Vec<FrameRef> = Vec::new();
        for block in blocks {
            match layout {
                Some(layout) => frames.extend(layout.frames(block.bytes())),
                None => frames.extend(self.packed.get(&block).cloned()),
            }
        }
        let mut queued = HashSet::new();
        frames.retain(|frame| queued.insert(frame.id()));
        let mut status = self.shared.status.lock();
        status.frames = already_read + frames.len();
        status.group = Some(self.selector.group() + 1);
        status.state = if fit == PlanFit::Wrong {
            State::BackedOff
        } else {
            State::Loading
        };
        self.shared.client.set_queue(Priority::Plan, frames);
    }
}
