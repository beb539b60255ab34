//! The replies that are ready. As many as the socket takes go out in one system call, and a read's
//! data goes straight from its buffer.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Write};
use std::ops::Range;
use std::os::unix::net::UnixStream;

use super::buffers::{Buffer, Buffers};
use super::wire::reply::{self, Failure};
use super::wire::request::{Cookie, Request};

const REPLIES_AT_ONCE: usize = 64;

struct Reply {
    head: Vec<u8>,
    data: Option<(Buffer, Range<usize>)>,
}

impl Reply {
    fn parts(&self) -> [&[u8]; 2] {
        let data = self.data.as_ref();
        let data = data.map(|(buffer, range)| &buffer[range.clone()]);
        [&self.head, data.unwrap_or_default()]
    }

    fn len(&self) -> usize {
        self.parts().iter().map(|part| part.len()).sum()
    }
}

pub struct Outbox {
    structured: bool,
    replies: VecDeque<Reply>,
    /// How much of the first reply the socket has taken.
    sent: usize,
    unsent_bytes: usize,
}

impl Outbox {
    pub fn new(structured: bool) -> Self {
        Self {
            structured,
            replies: VecDeque::new(),
            sent: 0,
            unsent_bytes: 0,
        }
    }

    pub fn replies(&self) -> usize {
        self.replies.len()
    }

    pub fn unsent_bytes(&self) -> usize {
        self.unsent_bytes
    }

    pub fn succeed(&mut self, request: &Request, data: Option<(Buffer, Range<usize>)>) {
        let length = data.as_ref().map_or(0, |(_, range)| range.len());
        let head = reply::success(request, self.structured, length);
        self.push(Reply { head, data });
    }

    pub fn fail(&mut self, cookie: Cookie, failure: Failure) {
        tracing::debug!(%failure, "a request failed");
        self.push_encoded(reply::failure(cookie, self.structured, failure));
    }

    pub fn push_encoded(&mut self, head: Vec<u8>) {
        self.push(Reply { head, data: None });
    }

    fn push(&mut self, reply: Reply) {
        self.unsent_bytes += reply.len();
        self.replies.push_back(reply);
    }

    /// Sends what it can without waiting. True if that was anything.
    pub fn send(&mut self, mut socket: &UnixStream, buffers: &mut Buffers) -> io::Result<bool> {
        if self.replies.is_empty() {
            return Ok(false);
        }
        let (mut slices, mut count) = ([IoSlice::new(&[]); 2 * REPLIES_AT_ONCE], 0);
        let parts = self.replies.iter().flat_map(Reply::parts);
        for (slice, part) in slices.iter_mut().zip(parts.filter(|part| !part.is_empty())) {
            *slice = IoSlice::new(part);
            count += 1;
        }
        let mut unsent = &mut slices[..count];
        IoSlice::advance_slices(&mut unsent, self.sent);
        let taken = match socket.write_vectored(unsent) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            taken => taken?,
        };
        self.sent += taken;
        self.unsent_bytes -= taken;
        while let Some(reply) = self.replies.pop_front_if(|reply| reply.len() <= self.sent) {
            self.sent -= reply.len();
            if let Some((buffer, _)) = reply.data {
                buffers.give_back(buffer);
            }
        }
        Ok(true)
    }
}
