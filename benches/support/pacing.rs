//! The link emulator of `--emulate-link`, for servers that have a thread for each connection.
#![allow(dead_code)]

#[path = "../../src/store/link/emulator.rs"]
mod emulator;
#[path = "../../src/util/random.rs"]
mod random;

use std::io::{self, Write};

use tokio::time::Instant;

use crate::common::http::Message;
use emulator::{Access, Transfer};
pub use emulator::{Emulator, Link};
use random::log_normal;

fn sleep_until(arrival: Instant) {
    std::thread::sleep(arrival.saturating_duration_since(Instant::now()));
}

/// A list is a read too.
pub fn is_read(request: &Message) -> bool {
    matches!(request.method(), "GET" | "HEAD")
}

/// The answer to one request, on its way across a link.
pub struct Reply {
    starts: Instant,
    download: Transfer,
}

impl Reply {
    /// Waits until the request's body would have arrived. The server's own time then counts toward
    /// the latency.
    pub fn to(request: &Message, emulator: &Emulator) -> Self {
        let mut upload = emulator.upload(Instant::now());
        for slice in request.body.chunks(upload.slice_bytes()) {
            sleep_until(upload.send(slice.len()));
        }
        let access = if is_read(request) {
            Access::Read
        } else {
            Access::Write
        };
        let starts = Instant::now() + emulator.latency(access);
        Self {
            starts,
            download: emulator.download(starts),
        }
    }

    /// `read` fills each slice of the body, and is given its offset.
    pub fn send(
        mut self,
        head: &[u8],
        length: u64,
        to: &mut dyn Write,
        read: impl Fn(&mut [u8], u64) -> io::Result<()>,
    ) -> io::Result<()> {
        sleep_until(self.starts);
        to.write_all(head)?;
        let slice_bytes = self.download.slice_bytes();
        let mut buffer = vec![0; slice_bytes.min(length as usize)];
        for at in (0..length).step_by(slice_bytes) {
            let slice = &mut buffer[..slice_bytes.min((length - at) as usize)];
            read(slice, at)?;
            sleep_until(self.download.send(slice.len()));
            to.write_all(slice)?;
        }
        Ok(())
    }

    pub fn send_message(self, message: &Message, to: &mut dyn Write) -> io::Result<()> {
        let length = message.body.len() as u64;
        self.send(&message.head(), length, to, |slice, at| {
            slice.copy_from_slice(&message.body[at as usize..][..slice.len()]);
            Ok(())
        })
    }
}
