//! Streams a URL to a blocking reader. A broken connection is resumed where it stopped, if the
//! server can promise the same file. A busy server is asked again. No message holds the URL, which
//! may be signed.

use std::io::{self, Read};
use std::time::Duration;

use bytes::Bytes;
use reqwest::header::{
    ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_RANGE, ETAG, HeaderMap, HeaderValue, IF_RANGE,
    LAST_MODIFIED, RANGE, RETRY_AFTER,
};
use reqwest::{Client, Response, StatusCode};
use tokio::sync::mpsc;
use url::Url;

use super::{Error, Result};
use crate::util::retry::Backoff;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// How many times in a row a request is repeated without getting any further.
const RETRIES: u32 = 7;
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60);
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

pub fn start(url: &Url) -> Result<Download> {
    let identity = (ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    let client = crate::store::client_builder()
        .connect_timeout(CONNECT_TIMEOUT)
        .read_timeout(READ_TIMEOUT)
        .https_only(url.scheme() == "https")
        .referer(false)
        .default_headers(HeaderMap::from_iter([identity]))
        .build()
        .map_err(|error| io::Error::other(describe(error)))?;
    let (runtime, url) = (tokio::runtime::Handle::current(), url.clone());
    let first = runtime.spawn(request_whole(client.clone(), url.clone()));
    let response = futures::executor::block_on(first)??;
    let (length, encoding) = (response.content_length(), encoding_of(&response)?);
    let (sender, pieces) = mpsc::channel(QUEUED_PIECES);
    runtime.spawn(async move {
        let end = forward(&client, &url, response, &sender).await;
        // The reader may have given up.
        let _ = sender.send(end.map(|()| None)).await;
    });
    let piece = Some(Bytes::new());
    Ok(Download {
        body: Body { pieces, piece },
        length,
        encoding,
    })
}

async fn request_whole(client: Client, url: Url) -> Result<Response> {
    let mut failures = 0;
    loop {
        let response = client.get(url.clone()).send().await;
        let response = response.map_err(|error| Error::Refused(describe(error)))?;
        let status = response.status();
        if status == StatusCode::OK {
            return Ok(response);
        } else if !is_busy(status) || failures == RETRIES {
            return Err(Error::Refused(format!("the server answered {status}")));
        }
        tracing::warn!("the server answered {status}; asking again");
        let delay = retry_after(&response).unwrap_or_else(|| BACKOFF.delay(failures));
        tokio::time::sleep(delay).await;
        failures += 1;
    }
}

fn is_busy(status: StatusCode) -> bool {
    matches!(status.as_u16(), 408 | 429 | 500 | 502..=504)
}

fn retry_after(response: &Response) -> Option<Duration> {
    let seconds = response.headers().get(RETRY_AFTER)?.to_str().ok()?;
    Some(Duration::from_secs(seconds.parse().ok()?).min(MAX_RETRY_AFTER))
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

async fn forward(
    client: &Client,
    url: &Url,
    mut response: Response,
    pieces: &mpsc::Sender<Piece>,
) -> Result<()> {
    let (version, length) = (version_of(&response), response.content_length());
    let encoding = response.headers().get(CONTENT_ENCODING).cloned();
    let mut mirror = mirror_of(&response, url);
    let (mut received, mut failures) = (0, 0);
    loop {
        let cause = match response.chunk().await {
            Ok(Some(piece)) => {
                (received, failures) = (received + piece.len() as u64, 0);
                let sent = pieces.send(Ok(Some(piece))).await;
                sent.map_err(|_| Error::Interrupted)?;
                continue;
            }
            Ok(None) if length.is_none_or(|length| length == received) => return Ok(()),
            Ok(None) => "the server sent a part of it".to_owned(),
            Err(error) => describe(error),
        };
        response = loop {
            let Some(version) = version.as_ref().filter(|_| failures < RETRIES) else {
                let problem = format!("the download stopped after {received} bytes ({cause})");
                return Err(Error::CutOff(problem));
            };
            BACKOFF.sleep(failures).await;
            failures += 1;
            let request = client.get(mirror.clone()).header(IF_RANGE, version);
            match request
                .header(RANGE, format!("bytes={received}-"))
                .send()
                .await
            {
                Ok(rest)
                    if continues(&rest, version, received)
                        && rest.headers().get(CONTENT_ENCODING) == encoding.as_ref() =>
                {
                    mirror = mirror_of(&rest, &mirror);
                    break rest;
                }
                // The file has changed, or the server serves no ranges.
                Ok(other) if other.status().is_success() => failures = RETRIES,
                // A signed URL has expired, and the redirector can sign another.
                Ok(other) if !is_busy(other.status()) => mirror = url.clone(),
                _ => {}
            }
        };
    }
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

fn describe(error: reqwest::Error) -> String {
    format!("{:#}", anyhow::Error::from(error.without_url()))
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
