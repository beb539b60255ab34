//! Why a socket's guest is not being served, for the log and for `status`.

use std::fmt::Display;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A front end that is dropped comes back several times a second, and meets the same problem.
const REPEAT_AFTER: Duration = Duration::from_secs(60);

pub const UNSHARED_MEMORY: &str = "the guest uses memory that is not shared with the daemon; give \
    all of its memory backends share=on, as `foreblk qemu-args --memory` and `libvirt-xml` do";
pub const UNBACKED_MEMORY: &str = "the host cannot back a page of the guest's memory, so its disk \
    is stalled; add huge pages, or make room in the file system that holds that memory";
pub const NO_HANDSHAKE: &str = "the front end skipped the handshake, as QEMU before 9.1 does if the \
    daemon restarts while its VM is paused; restart that QEMU, or upgrade it";

#[derive(Default)]
pub struct Problem(Mutex<State>);

#[derive(Default)]
struct State {
    current: Option<String>,
    logged: Option<(String, Instant)>,
}

impl Problem {
    pub fn report(&self, problem: impl Display) {
        let (text, state) = (problem.to_string(), &mut *self.0.lock());
        let is_fresh = |(logged, at): &(_, Instant)| *logged == text && at.elapsed() < REPEAT_AFTER;
        if !state.logged.as_ref().is_some_and(is_fresh) {
            tracing::warn!("{text}");
            state.logged = Some((text.clone(), Instant::now()));
        }
        state.current = Some(text);
    }

    pub fn clear(&self) {
        self.0.lock().current = None;
    }

    pub fn current(&self) -> Option<String> {
        self.0.lock().current.clone()
    }
}
