//! The two exceptions to when a write is taken and a flush is answered: a volume that is still
//! being created takes neither, and an ephemeral one never syncs.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::Log;
use crate::format::LogSeq;

#[derive(Default)]
pub struct Gate {
    closed: AtomicBool,
    skips_syncs: AtomicBool,
}

impl Log {
    /// While the gate is closed, writes and flushes wait.
    pub fn set_gate_closed(&self, closed: bool) {
        self.gate.closed.store(closed, SeqCst);
        self.state.lock().ring_doorbells(None);
    }

    pub fn is_gate_closed(&self) -> bool {
        self.gate.closed.load(SeqCst)
    }

    /// From now on, a flush promises only that the daemon may die.
    pub fn skip_syncs(&self) {
        self.gate.skips_syncs.store(true, SeqCst);
    }

    pub(super) fn skips_syncs(&self) -> bool {
        self.gate.skips_syncs.load(SeqCst)
    }

    /// The last record for which a flush may be answered.
    pub fn flushed(&self) -> Option<LogSeq> {
        (!self.is_gate_closed()).then(|| match self.skips_syncs() {
            true => self.written(),
            false => self.durable(),
        })
    }
}
