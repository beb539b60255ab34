//! One running virtqueue, with its journal and its notifications.
//!
//! A guest that corrupts the rings themselves leaves no way to answer it. The queue then takes no
//! more requests, and nothing else is affected.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::{QueueOwnedT, QueueT};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use super::chain::Table;
use super::config::{Features, MAX_QUEUE_SIZE};
use super::dirty_log::DirtyLog;
use super::journal::Journal;
use super::memory::Memory;
use super::problem::UNSHARED_MEMORY;

/// Where a queue's three parts are, in the front end's process.
#[derive(Debug, Clone, Copy, Default)]
pub struct Addresses {
    pub descriptors: u64,
    pub available: u64,
    pub used: u64,
}

/// What the front end has said about a queue.
#[derive(Clone, Default)]
pub struct Settings {
    pub size: u16,
    pub addresses: Addresses,
    /// The index of the first request to take, where the journal does not know better.
    pub base: u16,
    /// A queue that is not enabled takes no new requests.
    pub enabled: bool,
    pub kick: Option<Arc<File>>,
    pub call: Option<Arc<File>>,
    pub error: Option<Arc<File>>,
}

pub struct Queue {
    index: usize,
    rings: virtio_queue::Queue,
    settings: Settings,
    journal: Journal,
    /// Requests that were taken before this worker started, oldest first.
    inherited: VecDeque<u16>,
    next_order: u64,
    /// Whether answers have been published since the guest was last told.
    untold: bool,
    /// Present during a migration.
    dirty_log: Option<DirtyLog>,
}

impl Queue {
    /// Picks the queue up from where its journal says that it was left.
    pub fn resume(
        index: usize,
        settings: Settings,
        journal: Journal,
        features: Features,
        memory: &Memory,
        dirty_log: Option<DirtyLog>,
    ) -> io::Result<Self> {
        if memory.translate(settings.addresses.descriptors).is_none() {
            return Err(io::Error::other(UNSHARED_MEMORY));
        }
        let mut rings = locate_rings(&settings, memory)
            .ok_or_else(|| io::Error::other("its size or its addresses are invalid"))?;
        if settings.size > journal.capacity() {
            return Err(io::Error::other("it is longer than its in-flight region"));
        }
        let used = rings.used_idx(memory.mapped(), Ordering::Acquire);
        let used = used.map_err(io::Error::other)?.0;
        let inherited = journal.recover(used)?;
        rings.set_event_idx(features.event_index());
        rings.set_next_used(used);
        rings.set_next_avail(match &inherited {
            Some(heads) => used.wrapping_add(u16::try_from(heads.len()).map_err(io::Error::other)?),
            None => settings.base,
        });
        let inherited = VecDeque::from(inherited.unwrap_or_default());
        let newest = inherited.back().map(|&head| journal.order(head));
        // Our predecessor may have died between an answer and its interrupt.
        signal(&settings.call);
        let queue = Self {
            index,
            rings,
            settings,
            journal,
            inherited,
            next_order: newest.map_or(0, |order| order.saturating_add(1)),
            untold: false,
            dirty_log,
        };
        // Or between an answer and its mark in the log.
        queue.mark_used_ring();
        Ok(queue)
    }

    fn mark_used_ring(&self) {
        if let Some(log) = &self.dirty_log {
            // The flags, the index, the elements and the event index.
            let bytes = 2 + 2 + 8 * u64::from(self.settings.size) + 2;
            log.mark(self.rings.used_ring(), bytes);
        }
    }

    pub fn index(&self) -> usize {
        self.index
    }

    pub fn kick(&self) -> Option<&File> {
        self.settings.kick.as_deref()
    }

    pub fn table(&self) -> Table {
        Table {
            address: GuestAddress(self.rings.desc_table()),
            size: self.settings.size.into(),
        }
    }

    /// The index of the next request that would be taken.
    pub fn base(&self) -> u16 {
        self.rings.next_avail()
    }

    /// Whether every request taken has been answered.
    pub fn is_drained(&self) -> bool {
        self.rings.next_avail() == self.rings.next_used()
    }

    /// Takes no new requests from now on.
    pub fn disable(&mut self) {
        self.settings.enabled = false;
    }

    /// The head of the next request.
    pub fn take(&mut self, memory: &GuestMemoryMmap) -> Option<u16> {
        if let Some(head) = self.inherited.pop_front() {
            return Some(head);
        }
        if !self.settings.enabled {
            return None;
        }
        let Ok(mut offered) = self.rings.iter(memory) else {
            self.give_up("it offers more requests than the queue holds");
            return None;
        };
        let head = offered.next()?.head_index();
        if head >= self.settings.size || self.journal.holds(head) {
            self.rings.go_to_previous_position();
            self.give_up("it offers a descriptor that does not exist or is in use");
            return None;
        }
        self.journal.begin(head, self.next_order);
        self.next_order = self.next_order.saturating_add(1);
        Some(head)
    }

    /// Publishes an answer. `written` is how many bytes the request's buffers were given.
    pub fn answer(&mut self, memory: &GuestMemoryMmap, head: u16, written: u32) {
        self.journal.answering(head);
        if self.rings.add_used(memory, head, written).is_err() {
            return self.give_up("its used ring cannot be written");
        }
        self.journal.answered(head, self.rings.next_used());
        self.untold = true;
        self.mark_used_ring();
    }

    /// Interrupts the guest, once for all answers since the last call, if it wants that.
    pub fn tell_guest(&mut self, memory: &GuestMemoryMmap) {
        if std::mem::take(&mut self.untold)
            && self.rings.needs_notification(memory).unwrap_or(true)
            && (self.rings.event_idx_enabled() || !self.interrupts_are_off(memory))
        {
            signal(&self.settings.call);
        }
    }

    fn interrupts_are_off(&self, memory: &GuestMemoryMmap) -> bool {
        let flags = memory.load(GuestAddress(self.rings.avail_ring()), Ordering::Relaxed);
        flags.is_ok_and(|flags| u32::from(u16::from_le(flags)) & VRING_AVAIL_F_NO_INTERRUPT != 0)
    }

    /// Asks the guest to kick. True if a request came before it could have seen that.
    pub fn want_kicks(&mut self, memory: &GuestMemoryMmap) -> bool {
        let offered =
            self.settings.enabled && self.rings.enable_notification(memory).unwrap_or(false);
        self.mark_used_ring();
        offered || !self.inherited.is_empty()
    }

    /// Tells the guest that it need not kick, because the queue is being watched.
    pub fn spare_kicks(&mut self, memory: &GuestMemoryMmap) {
        if self.settings.enabled && self.rings.disable_notification(memory).is_err() {
            self.give_up("its used ring cannot be written");
        }
        self.mark_used_ring();
    }

    fn give_up(&mut self, reason: &str) {
        if std::mem::take(&mut self.settings.enabled) {
            tracing::warn!(queue = self.index, "the guest broke a queue: {reason}");
            signal(&self.settings.error);
        }
    }
}

/// The used ring's address in the guest, and its index.
pub fn used_ring(settings: &Settings, memory: &Memory) -> Option<(u64, u16)> {
    let rings = locate_rings(settings, memory)?;
    let index = rings.used_idx(memory.mapped(), Ordering::Acquire).ok()?;
    Some((rings.used_ring(), index.0))
}

fn locate_rings(settings: &Settings, memory: &Memory) -> Option<virtio_queue::Queue> {
    let addresses = settings.addresses;
    let descriptors = memory.translate(addresses.descriptors)?;
    let available = memory.translate(addresses.available)?;
    let used = memory.translate(addresses.used)?;
    let mut rings = virtio_queue::Queue::new(MAX_QUEUE_SIZE).ok()?;
    rings.try_set_size(settings.size).ok()?;
    rings.try_set_desc_table_address(descriptors).ok()?;
    rings.try_set_avail_ring_address(available).ok()?;
    rings.try_set_used_ring_address(used).ok()?;
    rings.set_ready(true);
    rings.is_valid(memory.mapped()).then_some(rings)
}

fn signal(event: &Option<Arc<File>>) {
    if let Some(mut event) = event.as_deref() {
        // An eventfd refuses a write only when it is already signalled.
        let _ = event.write(&1u64.to_ne_bytes());
    }
}
