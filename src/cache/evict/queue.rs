//! Doubly linked queues of slot numbers, threaded through one shared array.
//!
//! A slot is in at most one queue at a time, and the caller remembers which.

const NIL: u32 = u32::MAX;

#[derive(Clone, Copy, Debug)]
pub struct Link {
    older: u32,
    newer: u32,
}

impl Link {
    pub const UNLINKED: Self = Self {
        older: NIL,
        newer: NIL,
    };
}

#[derive(Clone, Copy, Debug)]
pub struct Queue {
    oldest: u32,
    newest: u32,
    len: usize,
}

impl Queue {
    pub const EMPTY: Self = Self {
        oldest: NIL,
        newest: NIL,
        len: 0,
    };

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn oldest(&self) -> Option<u32> {
        (self.oldest != NIL).then_some(self.oldest)
    }

    pub fn push(&mut self, links: &mut [Link], slot: u32) {
        links[slot as usize] = Link {
            older: self.newest,
            newer: NIL,
        };
        match self.newest {
            NIL => self.oldest = slot,
            newest => links[newest as usize].newer = slot,
        }
        self.newest = slot;
        self.len += 1;
    }

    pub fn unlink(&mut self, links: &mut [Link], slot: u32) {
        let Link { older, newer } = links[slot as usize];
        match older {
            NIL => self.oldest = newer,
            older => links[older as usize].newer = newer,
        }
        match newer {
            NIL => self.newest = older,
            newer => links[newer as usize].older = older,
        }
        self.len -= 1;
    }
}
