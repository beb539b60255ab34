//! One burst of reads: records its blocks, and follows whichever stored sequence it resembles.
//!
//! Preloading runs a bounded distance ahead of the guest, and that distance grows with the evidence. A wrong match thus
//! costs little, and a small cache does not evict the end of a launch before it is read.

use std::sync::Arc;

use hashbrown::HashSet;

use super::LaunchSet;
use super::sequences::Entry;
use crate::format::launches::MAX_LAUNCH_BLOCKS;
use crate::format::plan::Block;
use crate::prefetch::{Conditions, Request};

/// A read is in step with a sequence if it lands within this many positions of the one before.
const STEP: usize = 48;
/// The evidence at which a sequence is followed. A read in step adds 2, and a read that it lacks takes away 1.
const MATCH: usize = 4;
const MAX_EVIDENCE: usize = 64;
/// The blocks to preload for each point of evidence.
const LEAD_PER_EVIDENCE: usize = 16;

#[derive(Clone, Copy, Debug, Default)]
struct Progress {
    evidence: usize,
    /// The position of the latest read that the sequence has.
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
}

impl Burst {
    pub fn new(launches: Arc<LaunchSet>) -> Self {
        let progress = vec![Progress::default(); launches.sequence_count()];
        Self {
            launches,
            progress,
            blocks: Vec::new(),
            seen: HashSet::new(),
            following: false,
        }
    }

    /// Records a read, and adds to `fetch` what should be preloaded now.
    pub fn observe(&mut self, read: &Request, conditions: Conditions, fetch: &mut Vec<Block>) {
        let known = self.blocks.len();
        let new = read
            .blocks()
            .take(MAX_LAUNCH_BLOCKS)
            .filter(|&block| self.seen.insert(block));
        self.blocks.extend(new.take(MAX_LAUNCH_BLOCKS - known));
        let Some(&block) = self.blocks[known..].last() else {
            return;
        };
        for (sequence, progress) in self.launches.sequences().zip(&mut self.progress) {
            progress.update(sequence.position(block));
        }
        self.following = false;
        // Of equals the last wins, which is the most recently learned.
        let best = self
            .launches
            .sequences()
            .zip(&mut self.progress)
            .max_by_key(|(_, progress)| progress.evidence);
        if let Some((sequence, progress)) = best.filter(|(_, progress)| progress.evidence >= MATCH)
        {
            self.following = sequence.position(block).is_some();
            let due = progress.take_due(sequence, conditions);
            fetch.extend(due.iter().filter(|block| !self.seen.contains(*block)));
        }
    }

    /// Whether the latest read is in the sequence that is being followed.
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
        self.evidence = match position {
            Some(position) if position.abs_diff(self.position) <= STEP => {
                (self.evidence + 2).min(MAX_EVIDENCE)
            }
            _ => self.evidence.saturating_sub(1),
        };
        self.position = position.unwrap_or(self.position);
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
