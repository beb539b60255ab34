//! The thread behind a volume's socket. It serves one front end at a time.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use vhost::vhost_user::{BackendReqHandler, Error as ProtocolError};

use super::channel::Channel;
use super::device::Device;
use super::options::Options;
use super::problem::{NO_HANDSHAKE, Problem};
use crate::util::wakeup::{Wakeup, readable};
use crate::volume::Volume;

/// How long a second front end waits for the first to go, before it is turned away.
const HANDOVER: Duration = Duration::from_secs(1);
/// The pause after a failure that may come straight back, such as a lack of descriptors.
const FAILURE_PAUSE: Duration = Duration::from_millis(100);

/// Serves a volume until it is dropped. That disconnects the guest, and returns when nothing more will
/// reach the volume. It never waits for the store: QEMU brings unanswered requests to the next server.
pub struct Server {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    volume: Arc<Volume>,
    options: Options,
    stopping: AtomicBool,
    /// Brings the thread to look at `stopping` and at the volume's size.
    wakeup: Wakeup,
    connection: Mutex<Option<Arc<UnixStream>>>,
    /// Whether the connected front end has sent anything.
    handshaken: AtomicBool,
    problem: Arc<Problem>,
}

impl Server {
    pub fn start(
        listener: UnixListener,
        volume: Arc<Volume>,
        options: Options,
    ) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        let span = tracing::info_span!("vhost", volume = options.name);
        let shared = Arc::new(Shared {
            volume,
            options,
            stopping: AtomicBool::new(false),
            wakeup: Wakeup::new()?,
            connection: Mutex::new(None),
            handshaken: AtomicBool::new(false),
            problem: Arc::default(),
        });
        let thread = thread::Builder::new().name("vhost".into()).spawn({
            let shared = Arc::clone(&shared);
            move || span.in_scope(|| shared.run(&listener))
        })?;
        Ok(Self {
            shared,
            thread: Some(thread),
        })
    }

    /// Whether a front end is connected.
    pub fn connected(&self) -> bool {
        self.shared.connection.lock().is_some()
    }

    /// Whether a front end is connected, and has begun the handshake.
    pub fn handshaken(&self) -> bool {
        self.shared.handshaken.load(Ordering::SeqCst)
    }

    /// Why the last guest was not served, until one is.
    pub fn problem(&self) -> Option<String> {
        self.shared.problem.current()
    }

    /// Tells a running guest that the volume has grown.
    pub fn size_changed(&self) {
        self.shared.wakeup.wake();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.stopping.store(true, Ordering::SeqCst);
        self.shared.wakeup.wake();
        if let Some(socket) = &*self.shared.connection.lock() {
            // This frees the thread even from a message that never ends.
            let _ = socket.shutdown(Shutdown::Both);
        }
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    fn run(&self, listener: &UnixListener) {
        while !self.is_stopping() {
            let served = catch_unwind(AssertUnwindSafe(|| self.serve_next(listener)));
            if let Some(socket) = self.connection.lock().take() {
                let _ = socket.shutdown(Shutdown::Both);
            }
            self.handshaken.store(false, Ordering::SeqCst);
            match served {
                Ok(Ok(())) => continue,
                Ok(Err(error)) => self
                    .problem
                    .report(format_args!("dropped a connection: {error}")),
                Err(_) => tracing::error!("dropped the connection to the guest after a panic"),
            }
            thread::sleep(FAILURE_PAUSE);
        }
    }

    fn serve_next(&self, listener: &UnixListener) -> io::Result<()> {
        self.wakeup.sleep([readable(listener.as_fd())], None)?;
        let socket = match listener.accept() {
            Ok((socket, _)) => Arc::new(socket),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            Err(error) => return Err(error),
        };
        *self.connection.lock() = Some(Arc::clone(&socket));
        tracing::debug!("a front end connected");
        self.converse(listener, &socket)
    }

    /// Answers one front end until it goes.
    fn converse(&self, listener: &UnixListener, socket: &Arc<UnixStream>) -> io::Result<()> {
        let device = Device::new(
            Arc::clone(&self.volume),
            self.options.clone(),
            Arc::clone(socket),
            Arc::clone(&self.problem),
        )?;
        let device = Arc::new(std::sync::Mutex::new(device));
        let mut handler = BackendReqHandler::from_stream(socket.try_clone()?, Arc::clone(&device));
        let mut refuse_at = None;
        while !self.is_stopping() {
            let resume_at = lock(&device).resume_at();
            let door = readable(listener.as_fd()).filter(|_| refuse_at.is_none());
            let deadline: Option<Instant> = resume_at.into_iter().chain(refuse_at).min();
            let timeout = deadline.map(|due| due.saturating_duration_since(Instant::now()));
            let watched = [readable(socket.as_fd()), door];
            let (woken, [message, knock]) = self.wakeup.sleep(watched, timeout)?;
            let now = Instant::now();
            if woken {
                lock(&device).announce_size();
            }
            if message.is_some() {
                self.handshaken.store(true, Ordering::SeqCst);
                if let Some(channel) = Channel::peek(socket) {
                    lock(&device).set_channel(channel);
                }
                match handler.handle_request() {
                    Ok(()) => {}
                    Err(ProtocolError::Disconnected | ProtocolError::SocketBroken(_)) => break,
                    Err(ProtocolError::InactiveOperation(_)) => {
                        return Err(io::Error::other(NO_HANDSHAKE));
                    }
                    Err(error) => return Err(io::Error::other(error)),
                }
            } else if resume_at.is_some_and(|due| due <= now) {
                lock(&device).resume()?;
            } else if knock.is_some() {
                refuse_at = Some(now + HANDOVER);
            } else if refuse_at.take_if(|due| *due <= now).is_some() && listener.accept().is_ok() {
                tracing::warn!("turned a second guest away: this volume is already in use");
            }
        }
        tracing::debug!("the front end disconnected");
        Ok(())
    }
}

/// Only the server's thread takes this lock, which the `vhost` crate asks for.
fn lock(device: &std::sync::Mutex<Device>) -> MutexGuard<'_, Device> {
    device.lock().unwrap_or_else(PoisonError::into_inner)
}
