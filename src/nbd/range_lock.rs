//! Keeps a read-modify-write apart from every other write to its sectors, on any connection.
//!
//! Every write locks its range: an aligned one shared, and an unaligned one exclusively. Locks that
//! conflict are granted in the order in which they were asked for, so none waits for ever.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::util::wakeup::Wakeup;

#[derive(Default)]
pub struct RangeLocks(Mutex<Table>);

#[derive(Default)]
struct Table {
    next_ticket: u64,
    /// Both the locks that are held and those that wait, by ticket.
    shared: BTreeMap<u64, Range<u64>>,
    exclusive: BTreeMap<u64, Range<u64>>,
    /// The connections to wake at the next release, each once.
    waiters: Vec<Arc<Wakeup>>,
}

/// A place in the queue for a range, and then the lock itself. Dropping it gives up either.
pub struct RangeLock<'a> {
    locks: &'a RangeLocks,
    ticket: u64,
    range: Range<u64>,
    exclusive: bool,
}

impl RangeLocks {
    pub fn request(&self, range: Range<u64>, exclusive: bool) -> RangeLock<'_> {
        let mut table = self.0.lock();
        let ticket = table.next_ticket;
        table.next_ticket += 1;
        table.of_kind(exclusive).insert(ticket, range.clone());
        RangeLock {
            locks: self,
            ticket,
            range,
            exclusive,
        }
    }
}

impl Table {
    fn of_kind(&mut self, exclusive: bool) -> &mut BTreeMap<u64, Range<u64>> {
        match exclusive {
            true => &mut self.exclusive,
            false => &mut self.shared,
        }
    }
}

impl RangeLock<'_> {
    /// If it is not, `waiter` is woken when it is worth asking again.
    pub fn is_granted(&self, waiter: &Arc<Wakeup>) -> bool {
        let mut table = self.locks.0.lock();
        let conflicts = |locks: &BTreeMap<u64, Range<u64>>| {
            let mut earlier = locks.range(..self.ticket).rev();
            earlier.any(|(_, other)| other.start < self.range.end && self.range.start < other.end)
        };
        let waits = conflicts(&table.exclusive) || self.exclusive && conflicts(&table.shared);
        if waits && !(table.waiters.iter()).any(|known| Arc::ptr_eq(known, waiter)) {
            table.waiters.push(Arc::clone(waiter));
        }
        !waits
    }
}

impl Drop for RangeLock<'_> {
    fn drop(&mut self) {
        let mut table = self.locks.0.lock();
        table.of_kind(self.exclusive).remove(&self.ticket);
        let waiters = std::mem::take(&mut table.waiters);
        drop(table);
        waiters.iter().for_each(|waiter| waiter.wake());
    }
}
