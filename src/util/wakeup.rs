//! How a thread sleeps until a socket is ready, or until another thread has news for it.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};

pub struct Wakeup(EventFd);

impl Wakeup {
    pub fn new() -> io::Result<Self> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        Ok(Self(EventFd::from_flags(flags)?))
    }

    /// Ends the current sleep, or else the next.
    pub fn wake(&self) {
        // An eventfd refuses a write only when it is already signalled.
        let _ = self.0.write(1);
    }

    /// Sleeps until a wake, the timeout, or an event in `watched`. Returns whether there was a
    /// wake, and the events of each, if it has any.
    pub fn sleep<'a, const N: usize>(
        &'a self,
        watched: [Option<PollFd<'a>>; N],
        timeout: Option<Duration>,
    ) -> io::Result<(bool, [Option<PollFlags>; N])> {
        let present = watched.each_ref().map(Option::is_some);
        let own = readable(self.0.as_fd());
        let mut polled: Vec<_> = [own].into_iter().chain(watched).flatten().collect();
        match ppoll(&mut polled, timeout.map(Into::into), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let mut polled = polled.iter();
        let mut next = || polled.next()?.revents().filter(|events| !events.is_empty());
        let woken = next().is_some();
        if woken {
            self.0.read()?;
        }
        Ok((woken, present.map(|present| present.then(&mut next)?)))
    }
}

/// Watches for something to read.
pub fn readable(fd: BorrowedFd<'_>) -> Option<PollFd<'_>> {
    Some(PollFd::new(fd, PollFlags::POLLIN))
}
