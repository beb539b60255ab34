//! One burst of reads: records its blocks, and follows the stored sequences that it resembles.
//!
//! Each sequence keeps its own evidence, so several are followed at once. Preloading runs a bounded distance ahead of
//! the guest, and that distance grows with the evidence. A wrong match thus costs little, and a small cache does not
//! evict the end of a launch before it is read.

use std::sync::Arc;

use hashbrown::HashSet;

use super::LaunchSet;
use super::gate::{MAX_READS, MAX_US, QUIET_US};
use super::sequences::Entry;
use crate::format::launches::MAX_LAUNCH_BLOCKS;
use crate::format::plan::Block;
use crate::prefetch::{Conditions, Request};

/// A read is in step with a sequence if it lands within this many positions of the one before.
const STEP: usize = 48;
/// The evidence that a read adds if it is in step, and takes away if it is elsewhere in the sequence or not in it.
/// The last is small, because other programs read at the same time.
const IN_STEP: usize = 8;
const OUT_OF_STEP: usize = 4;
const FOREIGN: usize = 1;
/// The evidence at which a sequence is followed.
const MATCH: usize = 2 * IN_STEP;
const MAX_EVIDENCE: usize = 32 * IN_STEP;
/// The blocks to preload for each point of evidence.
const LEAD_PER_EVIDENCE: usize = 4;

/// What started a burst.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger {
    /// The first read after a quiet spell.
    Quiet,
    /// A miss in a guest that had not stopped reading.
    Miss,
}

#[derive(Clone, Copy, Debug, Default)]
struct Progress {
    evidence: usize,
    /// The positions of the latest read that the sequence has, and of the latest that was in step.
    latest: usize,
    position: usize,
    /// Everything before this position has been asked for or passed.
    issued: usize,
}

#[derive(Debug)]
pub struct Burst {
    launches: Arc<LaunchSet>,
    /// One for each of the launch set's sequences.
    progress: Vec<Progress>,
    blocks: Vec<Block>,
    seen: HashSet<Block>,
    following: bool,
    trigger: Trigger,
    reads: u32,
    started_us: u64,
    /// The time of the latest read that missed, or advanced a sequence that is being followed.
    active_us: u64,
}

impl Burst {
    pub fn new(launches: Arc<LaunchSet>, trigger: Trigger, now_us: u64) -> Self {
        let progress = vec![Progress::default(); launches.sequence_count()];
        Self {
            launches,
            progress,
            blocks: Vec::new(),
            seen: HashSet::new(),
            following: false,
            trigger,
            reads: 0,
            started_us: now_us,
            active_us: now_us,
        }
    }

    /// Whether it has reached its limits. A guest that never pauses ends one by ceasing to miss.
    pub fn is_over(&self, now_us: u64) -> bool {
        self.reads >= MAX_READS
            || now_us.saturating_sub(self.started_us) >= MAX_US
            || (self.trigger == Trigger::Miss && now_us.saturating_sub(self.active_us) >= QUIET_US)
    }

    /// Records a read, and adds to `fetch` what should be preloaded now.
    pub fn observe(&mut self, read: &Request, conditions: Conditions, fetch: &mut Vec<Block>) {
        self.reads += 1;
        if read.missed {
            self.active_us = read.time_us;
        }
        let known = self.blocks.len();
        let new = read
            .blocks()
            .take(MAX_LAUNCH_BLOCKS)
            .filter(|&block| self.seen.insert(block));
        self.blocks.extend(new.take(MAX_LAUNCH_BLOCKS - known));
        let Some(&block) = self.blocks[known..].last() else {
            return;
        };
        // Of the sequences that have the block, the last with the most evidence is the most recently learned.
        let best = (self.launches.sequences().zip(&mut self.progress))
            .filter_map(|(sequence, progress)| {
                let position = sequence.position(block);
                progress.update(position);
                (position.is_some() && progress.evidence >= MATCH).then_some((sequence, progress))
            })
            .max_by_key(|(_, progress)| progress.evidence);
        self.following = best.is_some();
        if let Some((sequence, progress)) = best {
            self.active_us = read.time_us;
            let due = progress.take_due(sequence, conditions);
            fetch.extend(due.iter().filter(|block| !self.seen.contains(*block)));
        }
    }

    /// Whether the latest read is in a sequence that is being followed.
    pub fn is_following(&self) -> bool {
        self.following
    }

    /// The distinct blocks, in the order of their first reads. A burst that overflowed was a scan, and gives none.
    pub fn into_blocks(self) -> Vec<Block> {
        if self.blocks.len() < MAX_LAUNCH_BLOCKS {
            self.blocks
        } else {
            Vec::new()
        }
    }
}

impl Progress {
    fn update(&mut self, position: Option<usize>) {
        let Some(position) = position else {
            self.evidence = self.evidence.saturating_sub(FOREIGN);
            return;
        };
        let near = |other: usize| position.abs_diff(other) <= STEP;
        // One stray read does not lose the place in a sequence that is being followed.
        if near(self.latest) || (self.evidence >= MATCH && near(self.position)) {
            self.evidence = (self.evidence + IN_STEP).min(MAX_EVIDENCE);
            self.position = position;
        } else {
            self.evidence = self.evidence.saturating_sub(OUT_OF_STEP);
        }
        self.latest = position;
    }

    fn take_due<'a>(&mut self, sequence: &'a Entry, conditions: Conditions) -> &'a [Block] {
        let blocks = &sequence.launch.blocks;
        let lead = (self.evidence * LEAD_PER_EVIDENCE).min(conditions.room() * 3 / 4);
        let end = (self.position + 1 + lead).min(blocks.len());
        // Waiting for a batch lets neighbouring blocks share a request.
        if end <= self.issued || (end < blocks.len() && end - self.issued < lead / 8) {
            return &[];
        }
        // A guest that has skipped ahead holds the rest in its own cache.
        let start = self.issued.max(self.position.saturating_sub(STEP));
        self.issued = end;
        &blocks[start..end]
    }
}
