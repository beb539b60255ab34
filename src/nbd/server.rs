//! The thread behind a volume's socket. It gives each client a thread of its own.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle, Scope};

use nix::poll::{PollFd, PollFlags};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::connection;
use super::range_lock::RangeLocks;
use super::wakeup::Wakeup;
use crate::util::control::ACCEPT_PAUSE;
use crate::volume::{History, Volume};

const MAX_CONNECTIONS: usize = 32;

pub struct Options {
    /// The export's name. The empty name means the same export.
    pub name: String,
    /// For a snapshot.
    pub history: Option<History>,
}

/// Serves a volume until it is dropped. That disconnects every client, and returns when nothing
/// more will reach the volume. It never waits for the store.
pub struct Server {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

pub(super) struct Shared {
    pub volume: Arc<Volume>,
    pub options: Options,
    pub locks: RangeLocks,
    pub runtime: Handle,
    pub stopping: CancellationToken,
    /// The same as `stopping`, which takes a lock to read.
    stopped: AtomicBool,
    wakeup: Wakeup,
    sockets: Mutex<Vec<Arc<UnixStream>>>,
    complaints: AtomicU64,
}

impl Server {
    /// Call it on the async runtime, which dirty bitmaps need.
    pub fn start(
        listener: UnixListener,
        volume: Arc<Volume>,
        options: Options,
    ) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        let span = tracing::info_span!("nbd", volume = options.name);
        let shared = Arc::new(Shared {
            volume,
            options,
            locks: RangeLocks::default(),
            runtime: Handle::current(),
            stopping: CancellationToken::new(),
            stopped: AtomicBool::new(false),
            wakeup: Wakeup::new()?,
            sockets: Mutex::default(),
            complaints: AtomicU64::new(0),
        });
        let thread = thread::Builder::new().name("nbd".into()).spawn({
            let shared = Arc::clone(&shared);
            move || span.in_scope(|| shared.run(listener))
        })?;
        Ok(Self {
            shared,
            thread: Some(thread),
        })
    }

    /// Whether any client is connected.
    pub fn connected(&self) -> bool {
        !self.shared.sockets.lock().is_empty()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::SeqCst);
        self.shared.wakeup.wake();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

impl Shared {
    pub fn is_stopping(&self) -> bool {
        self.stopped.load(Ordering::SeqCst)
    }

    fn run(&self, listener: UnixListener) {
        thread::scope(|scope| {
            while !self.is_stopping() {
                if let Err(error) = self.accept(&listener, scope) {
                    self.complain("cannot accept a client", &error);
                    thread::sleep(ACCEPT_PAUSE);
                }
            }
            drop(listener);
            for socket in self.sockets.lock().iter() {
                let _ = socket.shutdown(Shutdown::Both);
            }
            // Only now, so that no client hears of an error in place of reconnecting.
            self.stopping.cancel();
        });
    }

    fn accept<'scope>(
        &'scope self,
        listener: &UnixListener,
        scope: &'scope Scope<'scope, '_>,
    ) -> io::Result<()> {
        let knock = PollFd::new(listener.as_fd(), PollFlags::POLLIN);
        self.wakeup.sleep([knock], None)?;
        let socket = match listener.accept() {
            Ok((socket, _)) => Arc::new(socket),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            Err(error) => return Err(error),
        };
        let mut sockets = self.sockets.lock();
        if sockets.len() >= MAX_CONNECTIONS {
            let cause = format!("a disk takes at most {MAX_CONNECTIONS} connections");
            self.complain("turned a client away", &cause);
            return Ok(());
        }
        let (span, own) = (tracing::Span::current(), Arc::clone(&socket));
        let builder = thread::Builder::new().name("nbd-client".into());
        builder.spawn_scoped(scope, move || span.in_scope(|| self.converse(&own)))?;
        sockets.push(socket);
        Ok(())
    }

    fn converse(&self, socket: &Arc<UnixStream>) {
        use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof, WouldBlock};
        const DROPPED: &str = "dropped a client";
        tracing::debug!("a client connected");
        match catch_unwind(AssertUnwindSafe(|| connection::serve(self, socket))) {
            Ok(Ok(())) => {}
            Ok(Err(error)) => match error.kind() {
                BrokenPipe | ConnectionReset | UnexpectedEof => {}
                WouldBlock => self.complain(DROPPED, &"it stopped in the middle of the handshake"),
                _ => self.complain(DROPPED, &error),
            },
            Err(_) => tracing::error!("dropped a client after a panic"),
        }
        (self.sockets.lock()).retain(|other| !Arc::ptr_eq(other, socket));
        tracing::debug!("a client disconnected");
    }

    /// A client can misbehave for ever, so the log hears of ever fewer of its faults.
    fn complain(&self, what: &str, cause: &dyn std::fmt::Display) {
        let count = self.complaints.fetch_add(1, Ordering::Relaxed) + 1;
        if count <= 16 || count.is_power_of_two() {
            tracing::warn!("{what}: {cause}");
        }
    }
}
