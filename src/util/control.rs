//! The control sockets of the daemon and the pool: a connection carries one request and one reply,
//! each a line of JSON.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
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
                let answer = answer(Connection(stream));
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

pub struct Connection(UnixStream);

impl Connection {
    pub fn open(socket: &Path) -> io::Result<Self> {
        // A non-blocking connect would fail when the backlog is full, where this one waits.
        let stream = std::os::unix::net::UnixStream::connect(socket)?;
        stream.set_nonblocking(true)?;
        UnixStream::from_std(stream).map(Self)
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
        let line = timeout(CLIENT_TIMEOUT, self.read_line(MAX_REQUEST_BYTES)).await??;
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
        let _ = self.0.read_u8().await;
    }

    async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.0.write_all(&line).await
    }

    async fn read_line(&mut self, limit: u64) -> io::Result<Vec<u8>> {
        let (mut reader, mut line) = (BufReader::new((&mut self.0).take(limit)), Vec::new());
        reader.read_until(b'\n', &mut line).await?;
        Ok(line)
    }
}
