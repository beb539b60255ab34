//! How a thread sleeps until a socket is ready, or until another thread has news for it.

use std::io;
use std::os::fd::AsFd;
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

    /// Sleeps until a wake, the timeout, or an event in `watched`. Returns the events of each.
    pub fn sleep<'a>(
        &'a self,
        watched: impl IntoIterator<Item = PollFd<'a>>,
        timeout: Option<Duration>,
    ) -> io::Result<Vec<PollFlags>> {
        let own = PollFd::new(self.0.as_fd(), PollFlags::POLLIN);
        let mut watched: Vec<_> = watched.into_iter().chain([own]).collect();
        match ppoll(&mut watched, timeout.map(Into::into), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        if watched.pop().and_then(|own| own.any()) == Some(true) {
            self.0.read()?;
        }
        let events = |fd: &PollFd| fd.revents().unwrap_or(PollFlags::empty());
        Ok(watched.iter().map(events).collect())
    }
}
