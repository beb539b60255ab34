//! A limit on how many more writes and discards the log admits, which bounds the volume's maps.

use tokio::sync::oneshot;

use super::Log;

/// There is no limit until one is set.
#[derive(Default)]
pub struct Ration {
    granted: Option<u64>,
    spent: u64,
    half_spent: Option<oneshot::Sender<()>>,
}

impl Ration {
    pub fn is_spent(&self) -> bool {
        self.granted.is_some_and(|granted| self.spent >= granted)
    }

    pub fn spend(&mut self, entries: usize) {
        self.spent += entries as u64;
        let half = self.granted.is_some_and(|all| self.spent * 2 >= all);
        if let Some(granter) = self.half_spent.take_if(|_| half) {
            // The volume is closing if nobody listens.
            let _ = granter.send(());
        }
    }
}

impl Log {
    /// Admits this many writes and discards from now on, rounded up to a whole record. Later ones
    /// wait for the next call. The result is ready when half of them have been admitted.
    pub fn ration(&self, entries: u64) -> oneshot::Receiver<()> {
        let (sender, receiver) = oneshot::channel();
        let mut state = self.state.lock();
        let were_waiting = state.ration.is_spent();
        state.ration = Ration {
            granted: Some(entries),
            spent: 0,
            half_spent: Some(sender),
        };
        if were_waiting && entries > 0 {
            state.ring_doorbells(None);
        }
        receiver
    }
}
