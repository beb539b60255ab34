//! Streams a URL to a blocking reader. A broken connection is resumed where it stopped, if the
//! server can promise the same file. Requests are retried until the download has made no progress
//! for a set time. No message holds the URL, which may be signed.

mod failure;

use std::io::{self, Read};
use std::time::Duration;

use bytes::Bytes;
use reqwest::header::{
    ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_RANGE, ETAG, HeaderMap, HeaderValue, IF_RANGE,
    LAST_MODIFIED, RANGE,
};
use reqwest::{Client, Response, StatusCode};
use tokio::sync::mpsc;
use tokio::time::Instant;
use url::Url;

use super::{Error, Result};
use crate::util::retry::{Backoff, TimedRetries};
pub use failure::Failure;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
const SHORTEST_READ_TIMEOUT: Duration = Duration::from_secs(2);
const LONGEST_READ_TIMEOUT: Duration = Duration::from_secs(60);
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
const QUEUED_PIECES: usize = 16;

pub struct Download {
    pub body: Body,
    pub length: Option<u64>,
    pub encoding: Encoding,
}

/// What the server has done to the file, although it was asked not to.
pub enum Encoding {
    Identity,
    Deflate,
    /// In a format that its first bytes show.
    Compressed,
}

/// Blocks until the first bytes have come. Each outage is retried for `retry_time`.
pub fn start(url: &Url, retry_time: Duration) -> Result<Download> {
    let identity = (ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    let client = crate::store::download_client()
        .map_err(io::Error::other)?
        .connect_timeout(CONNECT_TIMEOUT)
        .read_timeout(read_timeout(retry_time))
        .https_only(url.scheme() == "https")
        .referer(false)
        .default_headers(HeaderMap::from_iter([identity]))
        .build()
        .map_err(|error| io::Error::other(error.without_url()))?;
    let retries = BACKOFF.for_at_most(retry_time);
    let runtime = tokio::runtime::Handle::current();
    let begun = runtime.spawn(Transfer::begin(client, url.clone(), retries));
    let (transfer, piece) = futures::executor::block_on(begun)??;
    let length = transfer.length;
    let encoding = encoding_of(&transfer.response)?;
    let (sender, pieces) = mpsc::channel(QUEUED_PIECES);
    runtime.spawn(transfer.forward(sender));
    Ok(Download {
        body: Body { pieces, piece },
        length,
        encoding,
    })
}

/// How long a server may be silent. Half the retry time leaves room for another connection.
fn read_timeout(retry_time: Duration) -> Duration {
    if retry_time.is_zero() {
        return LONGEST_READ_TIMEOUT;
    }
    (retry_time / 2).clamp(SHORTEST_READ_TIMEOUT, LONGEST_READ_TIMEOUT)
}

/// Buckets repeat whatever an upload put in this header, such as `aws-chunked`. That is no encoding.
fn encoding_of(response: &Response) -> Result<Encoding> {
    let mut encoding = Encoding::Identity;
    for header in response.headers().get_all(CONTENT_ENCODING) {
        let names = String::from_utf8_lossy(header.as_bytes()).to_lowercase();
        for name in names.split(',').map(str::trim) {
            match name {
                "gzip" | "x-gzip" | "zstd" => encoding = Encoding::Compressed,
                "deflate" => encoding = Encoding::Deflate,
                "br" | "compress" | "x-compress" => {
                    return Err(Error::Refused(format!(
                        "the server sends it with Content-Encoding {name}; \
                         pipe it in through `curl --compressed`"
                    )));
                }
                _ => {}
            }
        }
    }
    Ok(encoding)
}

/// A piece of the body, or `None` for its proper end.
type Piece = Result<Option<Bytes>>;

/// A download that has begun.
struct Transfer {
    client: Client,
    /// The URL that the user gave.
    url: Url,
    /// Where to ask for the rest.
    mirror: Url,
    retries: TimedRetries,
    response: Response,
    /// What the first response said of the file.
    version: Option<HeaderValue>,
    length: Option<u64>,
    received: u64,
}

impl Transfer {
    /// Returns the first piece too. Until that has come, the file can be asked for from its start
    /// again, even from a server that cannot resume.
    async fn begin(
        client: Client,
        url: Url,
        mut retries: TimedRetries,
    ) -> Result<(Self, Option<Bytes>)> {
        let mut server_seen = false;
        let (response, length, piece) = loop {
            match request_whole(&client, &url).await {
                Ok(first) => break first,
                // A wrong host or port is reported at once.
                Err(failure) if failure.is_unreachable() && !server_seen => {
                    return Err(Error::Download(failure));
                }
                Err(failure) => wait(&mut retries, failure).await.map_err(Error::Download)?,
            }
            server_seen = true;
        };
        retries.reset();
        let transfer = Self {
            mirror: mirror_of(&response, &url),
            version: version_of(&response),
            received: piece.as_ref().map_or(0, |piece| piece.len() as u64),
            client,
            url,
            retries,
            response,
            length,
        };
        Ok((transfer, piece))
    }

    /// Sends pieces until the body ends, the download fails, or the reader has gone.
    async fn forward(mut self, pieces: mpsc::Sender<Piece>) {
        loop {
            let piece = self.next_piece().await;
            let is_last = !matches!(piece, Ok(Some(_)));
            if pieces.send(piece).await.is_err() || is_last {
                return;
            }
        }
    }

    async fn next_piece(&mut self) -> Piece {
        loop {
            let received = self.received;
            let waiting_since = Instant::now();
            let failure = match self.response.chunk().await {
                Ok(Some(piece)) => {
                    self.received += piece.len() as u64;
                    self.retries.reset();
                    return Ok(Some(piece));
                }
                Ok(None) if self.length.is_none_or(|length| length == received) => return Ok(None),
                Ok(None) => Failure::Short,
                Err(error) => error.into(),
            };
            self.retries.failing_since(waiting_since);
            self.resume(failure).await.map_err(|cause| {
                Error::CutOff(format!(
                    "the download stopped after {received} bytes ({cause})"
                ))
            })?;
        }
    }

    /// Replaces the broken response with one that holds the rest of the file.
    async fn resume(&mut self, mut failure: Failure) -> Result<(), Failure> {
        let Some(version) = self.version.clone() else {
            return Err(failure);
        };
        loop {
            wait(&mut self.retries, failure).await?;
            match self.request_rest(&version).await {
                Ok(rest) => {
                    self.mirror = mirror_of(&rest, &self.mirror);
                    self.response = rest;
                    return Ok(());
                }
                // A signed URL has expired, and the redirector can sign another.
                Err(Failure::Status(_)) if self.mirror != self.url => {
                    self.mirror = self.url.clone();
                    failure = Failure::MirrorRefused;
                }
                Err(next) => failure = next,
            }
        }
    }

    async fn request_rest(&self, version: &HeaderValue) -> Result<Response, Failure> {
        let request = (self.client.get(self.mirror.clone()))
            .header(IF_RANGE, version)
            .header(RANGE, format!("bytes={}-", self.received));
        let rest = request.send().await?;
        let encoding = self.response.headers().get(CONTENT_ENCODING);
        if !rest.status().is_success() {
            Err(Failure::of(&rest))
        } else if continues(&rest, version, self.received)
            && rest.headers().get(CONTENT_ENCODING) == encoding
        {
            Ok(rest)
        } else {
            Err(Failure::CannotResume)
        }
    }
}

/// Returns the response, the length that it announced, and its first piece.
async fn request_whole(
    client: &Client,
    url: &Url,
) -> Result<(Response, Option<u64>, Option<Bytes>), Failure> {
    let mut response = client.get(url.clone()).send().await?;
    if response.status() != StatusCode::OK {
        return Err(Failure::of(&response));
    }
    let length = response.content_length();
    let piece = response.chunk().await?;
    Ok((response, length, piece))
}

/// Waits until the next try is due, or gives the failure back if there is to be none.
async fn wait(retries: &mut TimedRetries, failure: Failure) -> Result<(), Failure> {
    let delay = retries.next_delay(failure.retry_after());
    let Some(delay) = delay.filter(|_| failure.is_transient()) else {
        return Err(failure.into_final());
    };
    tracing::warn!("{failure}; trying again in {delay:.1?}");
    tokio::time::sleep(delay).await;
    Ok(())
}

/// Where redirects led. Asked again, a redirector may choose a mirror that tags the file otherwise.
fn mirror_of(response: &Response, asked: &Url) -> Url {
    let mut mirror = response.url().clone();
    if mirror.origin() == asked.origin() {
        // These fail only for a URL without a host.
        let _ = mirror.set_username(asked.username());
        let _ = mirror.set_password(asked.password());
    }
    mirror
}

/// What names this version of the file. `If-Range` does not take a weak tag.
fn version_of(response: &Response) -> Option<HeaderValue> {
    let headers = response.headers();
    let tag = headers
        .get(ETAG)
        .filter(|tag| !tag.as_bytes().starts_with(b"W/"));
    tag.or(headers.get(LAST_MODIFIED)).cloned()
}

fn continues(response: &Response, version: &HeaderValue, offset: u64) -> bool {
    let range = response
        .headers()
        .get(CONTENT_RANGE)
        .map(HeaderValue::as_bytes);
    response.status() == StatusCode::PARTIAL_CONTENT
        && version_of(response).is_none_or(|now| now == version)
        && range.is_some_and(|range| range.starts_with(format!("bytes {offset}-").as_bytes()))
}

pub struct Body {
    pieces: mpsc::Receiver<Piece>,
    /// What is unread of the latest piece.
    piece: Option<Bytes>,
}

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(piece) = &mut self.piece {
            if !piece.is_empty() {
                let part = piece.split_to(piece.len().min(buffer.len()));
                buffer[..part.len()].copy_from_slice(&part);
                return Ok(part.len());
            }
            let next = self
                .pieces
                .blocking_recv()
                .unwrap_or(Err(Error::Interrupted));
            self.piece = next.map_err(Error::into_io)?;
        }
        Ok(0)
    }
}
