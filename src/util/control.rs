//! The control sockets of the daemon and the pool: a connection carries one request and one reply,
//! each a line of JSON. An open file may come with the request.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Interest};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

const MAX_REQUEST_BYTES: u64 = 1 << 20;
const MAX_REPLY_BYTES: u64 = 256 << 20;
/// How long a client may take to send its request, and to read the reply.
pub const CLIENT_TIMEOUT: Duration = Duration::from_secs(60);
/// `accept` fails at once for as long as the process is out of descriptors.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Answers each connection in a task of its own. Clients beyond `max_clients` wait in the backlog.
pub async fn serve<F>(listener: UnixListener, max_clients: usize, answer: impl Fn(Connection) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let clients = Arc::new(Semaphore::new(max_clients));
    while let Ok(permit) = Arc::clone(&clients).acquire_owned().await {
        match listener.accept().await {
            Ok((stream, _)) => {
                let answer = answer(Connection::of(stream));
                tokio::spawn(async move {
                    answer.await;
                    drop(permit);
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a command");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// Whether [`Connection::open`] failed because no server is there.
pub fn is_not_running(error: &io::Error) -> bool {
    use io::ErrorKind::{ConnectionRefused, NotFound};
    matches!(error.kind(), NotFound | ConnectionRefused)
}

pub struct Connection {
    stream: UnixStream,
    passed: Option<File>,
}

impl Connection {
    fn of(stream: UnixStream) -> Self {
        Self {
            stream,
            passed: None,
        }
    }

    pub fn open(socket: &Path) -> io::Result<Self> {
        // A non-blocking connect would fail when the backlog is full, where this one waits.
        let stream = std::os::unix::net::UnixStream::connect(socket)?;
        stream.set_nonblocking(true)?;
        UnixStream::from_std(stream).map(Self::of)
    }

    /// Sends a file ahead of the request, with a space to carry it.
    pub fn pass(&self, file: &File) -> io::Result<()> {
        let (socket, files) = (self.stream.as_raw_fd(), [file.as_raw_fd()]);
        let (space, rights) = (
            [io::IoSlice::new(b" ")],
            [ControlMessage::ScmRights(&files)],
        );
        sendmsg::<()>(socket, &space, &rights, MsgFlags::MSG_NOSIGNAL, None)?;
        Ok(())
    }

    /// The file that came with the request.
    pub fn passed(&mut self) -> Option<File> {
        self.passed.take()
    }

    /// The file on the next byte, which stays unread.
    fn peek_file(&self) -> io::Result<Option<File>> {
        let (mut byte, mut control) = ([0], nix::cmsg_space!(RawFd));
        let mut data = [IoSliceMut::new(&mut byte)];
        let flags = MsgFlags::MSG_PEEK | MsgFlags::MSG_CMSG_CLOEXEC;
        let message = recvmsg::<()>(
            self.stream.as_raw_fd(),
            &mut data,
            Some(&mut control),
            flags,
        )?;
        let mut files = Vec::new();
        for control in message.cmsgs()? {
            if let ControlMessageOwned::ScmRights(received) = control {
                // SAFETY: the kernel has just made these descriptors, and nothing else owns them.
                files.extend(
                    received
                        .into_iter()
                        .map(|fd| unsafe { File::from_raw_fd(fd) }),
                );
            }
        }
        Ok(files.pop())
    }

    /// Sends a request, and waits for the reply however long that takes.
    pub async fn call<T: DeserializeOwned>(&mut self, request: &impl Serialize) -> io::Result<T> {
        self.send(request).await?;
        match self.read_line(MAX_REPLY_BYTES).await?.as_slice() {
            [] => Err(io::Error::other("it stopped before it answered")),
            line => Ok(serde_json::from_slice(line)?),
        }
    }

    /// The server's side of [`Self::call`]. `server` is what an error calls it.
    pub async fn request<T: DeserializeOwned>(&mut self, server: &str) -> anyhow::Result<T> {
        let read = async {
            let file = (self
                .stream
                .async_io(Interest::READABLE, || self.peek_file()))
            .await?;
            self.passed = file;
            // A longer read would stop after this byte, which tokio takes for an empty socket.
            if self.passed.is_some() {
                self.stream.read_u8().await?;
            }
            self.read_line(MAX_REQUEST_BYTES).await
        };
        let line = timeout(CLIENT_TIMEOUT, read).await??;
        anyhow::Context::with_context(serde_json::from_slice(&line), || {
            let version = env!("CARGO_PKG_VERSION");
            format!(
                "the {server} (version {version}) does not understand the request; \
                 restart it if foreblk was upgraded"
            )
        })
    }

    pub async fn reply(&mut self, reply: &impl Serialize) -> io::Result<()> {
        timeout(CLIENT_TIMEOUT, self.send(reply)).await?
    }

    /// Returns when the client has gone, for it says nothing after its request.
    pub async fn closed(&mut self) {
        let _ = self.stream.read_u8().await;
    }

    async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.stream.write_all(&line).await
    }

    async fn read_line(&mut self, limit: u64) -> io::Result<Vec<u8>> {
        let (mut reader, mut line) = (BufReader::new((&mut self.stream).take(limit)), Vec::new());
        reader.read_until(b'\n', &mut line).await?;
        Ok(line)
    }
}
