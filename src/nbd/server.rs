//! The thread behind a volume's socket. It gives each client a thread of its own.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, JoinHandle, Scope};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::connection;
use super::guest::Seat;
use super::range_lock::RangeLocks;
use crate::util::control::ACCEPT_PAUSE;
use crate::util::problem::Problem;
use crate::util::wakeup::{Wakeup, readable};
use crate::volume::{DiskId, History, Peers, Volume};

const MAX_CONNECTIONS: usize = 32;

pub struct Options {
    /// The export's name. The empty name means the same export.
    pub name: String,
    pub disk: DiskId,
    pub peers: Arc<Peers>,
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
    pub seat: Seat,
    /// Why the last guest was refused, until one is served.
    pub refusal: Problem,
    pub runtime: Handle,
    pub stopping: CancellationToken,
    /// Its only wake is to stop.
    wakeup: Wakeup,
    sockets: Mutex<Vec<Arc<UnixStream>>>,
    problem: Problem,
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
            seat: Seat::default(),
            refusal: Problem::default(),
            runtime: Handle::current(),
            stopping: CancellationToken::new(),
            wakeup: Wakeup::new()?,
            sockets: Mutex::default(),
            problem: Problem::default(),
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

    /// Why the last guest was not served, until one is.
    pub fn problem(&self) -> Option<String> {
        self.shared.refusal.current()
    }

    /// Whether any client is connected.
    pub fn connected(&self) -> bool {
        !self.shared.sockets.lock().is_empty()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.wakeup.wake();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn run(&self, listener: UnixListener) {
        thread::scope(|scope| {
            loop {
                let accepted = match self.wakeup.sleep([readable(listener.as_fd())], None) {
                    Ok((true, _)) => break,
                    slept => slept.and_then(|_| self.accept(&listener, scope)),
                };
                if let Err(error) = accepted {
                    (self.problem).report(format_args!("cannot accept a client: {error}"));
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
        let socket = match listener.accept() {
            Ok((socket, _)) => Arc::new(socket),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            Err(error) => return Err(error),
        };
        let mut sockets = self.sockets.lock();
        if sockets.len() >= MAX_CONNECTIONS {
            self.problem.report(format_args!(
                "turned a client away: a disk takes at most {MAX_CONNECTIONS} connections"
            ));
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
        let dropped = |cause: &str| self.problem.report(format!("dropped a client: {cause}"));
        tracing::debug!("a client connected");
        match catch_unwind(AssertUnwindSafe(|| connection::serve(self, socket))) {
            Ok(Ok(())) => {}
            Ok(Err(error)) => match error.kind() {
                BrokenPipe | ConnectionReset | UnexpectedEof => {}
                WouldBlock => dropped("it stopped in the middle of the handshake"),
                _ => dropped(&error.to_string()),
            },
            Err(_) => tracing::error!("dropped a client after a panic"),
        }
        (self.sockets.lock()).retain(|other| !Arc::ptr_eq(other, socket));
        tracing::debug!("a client disconnected");
    }
}
