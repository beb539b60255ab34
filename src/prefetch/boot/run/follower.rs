//! Tells a [`PlanSelector`] what the guest reads, and passes its decisions on to the download scheduler.

use hashbrown::{HashMap, HashSet};
use tokio::time::{Instant, sleep};

use super::choose::Choice;
use super::selector::PlanSelector;
use super::{IDLE_TICK, Opened, Shared, State, TICK, when_open};
use crate::cache::Priority;
use crate::format::Layout;
use crate::format::object::FrameRef;
use crate::format::plan::Block;
use crate::prefetch::boot::pack;
use crate::prefetch::boot::reads::{BLOCK_BYTES, MAX_BLOCKS, blocks_of, bytes_of};
use crate::prefetch::boot::store::BootStore;

pub(super) struct PlanFollower<'a> {
    shared: &'a Shared,
    selector: PlanSelector,
    /// The image's frames by block, which stand in for the volume's map until that is known.
    packed: HashMap<Block, FrameRef>,
    /// How many accesses the pilot has heard of, and how many of their blocks.
    accesses_seen: usize,
    blocks_seen: usize,
    reads_around: bool,
}

impl<'a> PlanFollower<'a> {
    pub fn new(
        shared: &'a Shared,
        Choice {
            source,
            groups,
            pack,
        }: Choice,
    ) -> Self {
        let mut packed = HashMap::new();
        if let Some((index, image)) = pack.zip(shared.volume.image.as_ref()) {
            let boot_store = BootStore::of(&shared.preloader.catalog, image.id);
            shared.client.add_pack(pack::source(&boot_store, &index));
            packed.extend(
                index
                    .entries
                    .into_iter()
                    .map(|entry| (entry.block, entry.frame)),
            );
        }
        shared.status.lock().plan = Some(source);
        let selector = PlanSelector::new(groups, shared.preloader.fetcher.bandwidth());
        Self {
            shared,
            selector,
            packed,
            accesses_seen: 0,
            blocks_seen: 0,
            reads_around: true,
        }
    }

    /// Runs until it is dropped.
    pub async fn run(mut self, mut opened: Opened, began: Instant) {
        let known = opened.borrow().clone();
        self.act(known.map(|layout| layout()).as_ref());
        let plan = self.shared.status.lock().plan.clone();
        let chosen_in_us = began.elapsed().as_micros() as u64;
        tracing::info!(volume = %self.shared.volume.name, plan, chosen_in_us, "preloading");
        let Some(layout) = when_open(&mut opened).await else {
            return;
        };
        self.packed = HashMap::new();
        self.selector.repeat_queue();
        let mut pause = TICK;
        loop {
            let accesses_seen = self.accesses_seen;
            self.step(&layout());
            let plan = self.shared.client.progress(Priority::Plan);
            let idle = self.accesses_seen == accesses_seen && plan.done == plan.total;
            pause = if idle { IDLE_TICK.min(2 * pause) } else { TICK };
            tokio::select! {
                () = self.shared.recorder.missed.notified() => {}
                () = sleep(pause) => {}
            }
        }
    }

    fn step(&mut self, layout: &Layout) {
        let accesses = self.shared.recorder.after(self.accesses_seen);
        self.accesses_seen += accesses.len();
        let reads = accesses.iter().filter(|access| !access.write);
        let blocks = reads.flat_map(|read| {
            blocks_of(
                read.offset..read.offset + u64::from(read.length),
                BLOCK_BYTES,
            )
        });
        // A guest that reads far more than any boot does is not worth following.
        for block in blocks.take((8 * MAX_BLOCKS).saturating_sub(self.blocks_seen)) {
            self.blocks_seen += 1;
            if layout.frames(bytes_of(block)).next().is_some() {
                self.selector.observe(block);
            }
        }
        if let Some(bandwidth) = self.shared.preloader.fetcher.bandwidth() {
            self.selector.set_bandwidth(bandwidth);
        }
        self.act(Some(layout));
    }

    fn act(&mut self, layout: Option<&Layout>) {
        let client = &self.shared.client;
        if self.reads_around != self.selector.read_outside_plan() {
            self.reads_around = self.selector.read_outside_plan();
            client.set_read_around(self.reads_around);
        }
        let Some(blocks) = self.selector.take_queue() else {
            return;
        };
        client.set_misled(self.selector.backed_off());
        let already_read = self.selector.order().len() - blocks.len();
        let mut frames: Vec<FrameRef> = match layout {
            Some(layout) => blocks
                .iter()
                .flat_map(|&block| layout.frames(bytes_of(block)))
                .collect(),
            None => blocks
                .iter()
                .filter_map(|block| self.packed.get(block).cloned())
                .collect(),
        };
        let mut queued = HashSet::new();
        frames.retain(|frame| queued.insert(frame.id()));
        let mut status = self.shared.status.lock();
        status.frames = already_read + frames.len();
        status.group = Some(self.selector.group() + 1);
        status.state = if self.selector.backed_off() {
            State::BackedOff
        } else {
            State::Loading
        };
        client.set_queue(Priority::Plan, frames);
    }
}
