//! A guest with two queues. It polls a channel only when a real worker would have been woken, so a
//! lost wake-up shows as a request that never completes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::disk::SimDisk;
use super::model::{self, Contents, History, Promise, SECTOR_BYTES};
use super::process::{PATIENCE, Process};
use super::ring::Ready;
use super::{Check, chance};
use crate::format::Sector;
use crate::uring::IoVec;
use crate::volume::{IoChannel, Op, RequestError, Volume};

/// A round's writes fit in the smallest log segment.
const MAX_WRITES: usize = 5;
const MAX_WRITE_SECTORS: usize = 20;
/// How long the disk takes over a turn.
const TICK: Duration = Duration::from_millis(1);

enum Purpose {
    Read(Range<usize>),
    /// An index into the round, and what its completion promises.
    Write(usize, Promise),
    /// The writes of this round that had completed.
    Flush(Vec<usize>),
}

/// How a round ended.
#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    Completed,
    /// The process died or was paused.
    Interrupted,
    Failed(RequestError),
}

pub struct Guest {
    /// Dropped before the buffers.
    channels: Vec<(IoChannel, Arc<Ready>)>,
    in_flight: BTreeMap<u64, (Purpose, Vec<u8>)>,
    tokens: u64,
    process: Arc<Process>,
    volume: Arc<Volume>,
    /// Whether its rounds include a read.
    pub reads: bool,
}

impl Guest {
    pub fn new(volume: &Arc<Volume>, disk: &SimDisk) -> Self {
        let channel = |_| {
            (
                volume.io_channel().unwrap(),
                disk.rings.lock().pop().unwrap(),
            )
        };
        Self {
            channels: (0..2).map(channel).collect(),
            in_flight: BTreeMap::new(),
            tokens: 0,
            process: Arc::clone(&disk.process),
            reads: true,
            volume: Arc::clone(volume),
        }
    }

    pub fn disconnect(&mut self) {
        self.channels.clear();
    }

    /// Stops caring about the results of an interrupted round.
    pub fn abandon_round(&mut self) {
        for (purpose, _) in self.in_flight.values_mut() {
            *purpose = Purpose::Flush(Vec::new());
        }
    }

    fn sectors(&self) -> usize {
        self.volume.size() as usize / SECTOR_BYTES
    }

    fn submit(&mut self, op: Op, purpose: Purpose, mut data: Vec<u8>) {
        let (base, split) = (data.as_mut_ptr(), fastrand::usize(..=data.len()));
        let buffers = [
            IoVec { base, len: split },
            IoVec {
                base: base.wrapping_add(split),
                len: data.len() - split,
            },
        ];
        self.tokens += 1;
        self.in_flight.insert(self.tokens, (purpose, data));
        let (channel, ready) = &mut self.channels[fastrand::usize(..2)];
        // SAFETY: the buffer stays in `in_flight`, and its bytes do not move, until its result.
        unsafe { channel.submit(self.tokens, op, &buffers) };
        ready.0.store(true, SeqCst);
    }

    fn read(&mut self, sectors: Range<usize>) {
        let (start, data) = (
            Sector(sectors.start as u64),
            vec![0xAA; sectors.len() * SECTOR_BYTES],
        );
        self.submit(Op::Read { start }, Purpose::Read(sectors), data);
    }

    fn flush(&mut self, history: &History) {
        let round = history.rounds.last().unwrap().iter().enumerate();
        let completed = round.filter(|(_, write)| write.promise > Promise::None);
        let covers = Purpose::Flush(completed.map(|(index, _)| index).collect());
        self.submit(Op::Flush, covers, Vec::new());
    }

    /// Sends some concurrent requests, and checks their results.
    pub async fn round(&mut self, history: &mut History) -> Check<Outcome> {
        history.rounds.push(Vec::new());
        let mut written: Vec<Range<usize>> = Vec::new();
        for _ in 0..fastrand::usize(1..=MAX_WRITES) {
            let (zero, sync) = (chance(0.08), chance(0.05));
            let most = if zero { 100 } else { MAX_WRITE_SECTORS };
            let Some(sectors) = self.free_range(most, &written) else {
                continue;
            };
            let (start, stamp) = (
                Sector(sectors.start as u64),
                if zero { 0 } else { fastrand::u32(1..) },
            );
            let purpose = Purpose::Write(
                written.len(),
                if sync {
                    Promise::Flushed
                } else {
                    Promise::Acknowledged
                },
            );
            if zero {
                let sectors = sectors.len() as u64;
                self.submit(
                    Op::Zero {
                        start,
                        sectors,
                        sync,
                    },
                    purpose,
                    Vec::new(),
                );
            } else {
                let data = model::bytes(stamp, sectors.clone());
                self.submit(Op::Write { start, sync }, purpose, data);
            }
            history.record(sectors.clone(), stamp);
            written.push(sectors);
        }
        if let Some(sectors) = self.free_range(60, &written).filter(|_| self.reads) {
            self.read(sectors);
        }
        let flush_after = chance(0.3).then(|| fastrand::usize(..4));
        self.finish(history, flush_after, &mut |sectors, found, history| {
            let right = found == history.current[sectors.clone()];
            right
                .then_some(())
                .ok_or_else(|| format!("a read of {sectors:?} returned old or wrong data"))
        })
        .await
    }

    /// Flushes after a round that has completed.
    pub async fn flush_all(&mut self, history: &mut History) -> Check {
        match self.finish(history, Some(0), &mut |_, _, _| Ok(())).await? {
            Outcome::Completed => Ok(()),
            other => Err(format!("a flush ended in {other:?}")),
        }
    }

    /// Sleeps for as long as a real worker would.
    async fn rest(&self) {
        if (self.channels.iter()).any(|(_, ready)| ready.0.load(SeqCst)) {
            return sleep(TICK).await;
        }
        let limits = self
            .channels
            .iter()
            .filter_map(|(channel, _)| channel.timeout());
        let limit = limits.min().unwrap_or(PATIENCE / 10).max(TICK);
        // Either outcome is a reason to look again.
        let _ = timeout(limit, self.process.stirred.notified()).await;
    }

    fn free_range(&self, most: usize, taken: &[Range<usize>]) -> Option<Range<usize>> {
        let start = fastrand::usize(..self.sectors());
        let range = start..(start + fastrand::usize(1..=most)).min(self.sectors());
        let clear = taken
            .iter()
            .all(|other| other.end <= range.start || range.end <= other.start);
        clear.then_some(range)
    }

    /// `None` if it was interrupted.
    pub async fn read_everything(&mut self) -> Check<Option<Contents>> {
        self.read(0..self.sectors());
        let (mut all, mut unused) = (None, History::new(Vec::new()));
        let mut keep = |_, mut found: Contents, _: &History| {
            found.resize(model::SECTORS, 0);
            all = Some(found);
            Ok(())
        };
        match self.finish(&mut unused, None, &mut keep).await? {
            Outcome::Failed(error) => Err(format!("reading the disk failed: {error}")),
            _ => Ok(all),
        }
    }

    /// Runs until nothing is in flight. `flush_after` is a number of polls.
    async fn finish(
        &mut self,
        history: &mut History,
        mut flush_after: Option<usize>,
        on_read: &mut (dyn FnMut(Range<usize>, Contents, &History) -> Check + Send),
    ) -> Check<Outcome> {
        let since = Instant::now();
        let (mut results, mut outcome) = (Vec::new(), Outcome::Completed);
        while !self.in_flight.is_empty() || flush_after.is_some() {
            if flush_after == Some(0) {
                self.flush(history);
            }
            flush_after = flush_after.and_then(|polls| polls.checked_sub(1));
            for (channel, ready) in &mut self.channels {
                if ready.0.load(SeqCst) || channel.timeout() == Some(Duration::ZERO) {
                    channel.clear_wakes();
                    channel.poll(&mut results);
                }
            }
            if self.process.is_dead() || self.process.is_paused() {
                return Ok(Outcome::Interrupted);
            }
            for (token, result) in results.drain(..) {
                let (purpose, data) = self
                    .in_flight
                    .remove(&token)
                    .ok_or("a request completed twice")?;
                let last = history.rounds.len().saturating_sub(1);
                let (writes, promise) = match (result, purpose) {
                    (Err(error), _) => {
                        outcome = Outcome::Failed(error);
                        continue;
                    }
                    (Ok(()), Purpose::Read(sectors)) => {
                        on_read(
                            sectors.clone(),
                            model::stamps(sectors.start, &data)?,
                            history,
                        )?;
                        continue;
                    }
                    (Ok(()), Purpose::Write(index, promise)) => (vec![index], promise),
                    (Ok(()), Purpose::Flush(writes)) => {
                        history.promise(last, Promise::Flushed);
                        (writes, Promise::Flushed)
                    }
                };
                for index in writes {
                    let write = &mut history.rounds[last][index];
                    write.promise = write.promise.max(promise);
                }
            }
            self.process.weather.relent(since.elapsed());
            if since.elapsed() > PATIENCE {
                return Err(format!("{} requests never completed", self.in_flight.len()));
            }
            if flush_after.is_some() {
                sleep(TICK).await;
            } else if !self.in_flight.is_empty() {
                self.rest().await;
            }
        }
        Ok(outcome)
    }
}
