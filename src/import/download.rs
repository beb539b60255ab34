//! Streams a URL to a blocking reader. A broken connection is resumed where it stopped, if the
//! server can promise the same file. No message holds the URL, which may be signed.

use std::io::{self, Read};
use std::time::Duration;

use bytes::Bytes;
use reqwest::header::{CONTENT_RANGE, ETAG, HeaderValue, IF_RANGE, LAST_MODIFIED, RANGE};
use reqwest::{Client, Response, StatusCode};
use tokio::sync::mpsc;
use url::Url;

use super::input::Stream;
use super::{Error, Result};
use crate::util::retry::Backoff;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// How many times in a row a download is resumed without getting any further.
const RESUMES: u32 = 7;
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
const QUEUED_PIECES: usize = 16;

/// Returns the body and, if the server gives it, its length.
pub fn start(url: &Url) -> Result<(Stream, Option<u64>)> {
    // This fails only if the store has already installed it.
    let _ = crate::store::tls_provider().install_default();
    let client = Client::builder()
        .user_agent(concat!("foreblk/", env!("CARGO_PKG_VERSION")))
        .connect_timeout(CONNECT_TIMEOUT)
        .read_timeout(READ_TIMEOUT)
        .https_only(url.scheme() == "https")
        .referer(false)
        .build()
        .map_err(|error| io::Error::other(describe(error)))?;
    let (runtime, url) = (tokio::runtime::Handle::current(), url.clone());
    let request = client.get(url.clone());
    let response = futures::executor::block_on(runtime.spawn(async { request.send().await }))?
        .map_err(|error| io::Error::other(describe(error)))?;
    if response.status() != StatusCode::OK {
        let problem = format!("the server answered {}", response.status());
        return Err(io::Error::other(problem).into());
    }
    let length = response.content_length();
    let (sender, pieces) = mpsc::channel(QUEUED_PIECES);
    runtime.spawn(async move {
        let end = forward(&client, &url, response, &sender).await;
        // The reader may have given up.
        let _ = sender.send(end.map(|()| None)).await;
    });
    let piece = Some(Bytes::new());
    Ok((Box::new(Body { pieces, piece }), length))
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
            let Some(version) = version.as_ref().filter(|_| failures < RESUMES) else {
                let problem = format!("the download stopped after {received} bytes ({cause})");
                return Err(Error::CutOff(problem));
            };
            BACKOFF.sleep(failures).await;
            failures += 1;
            let request = client.get(url.clone()).header(IF_RANGE, version);
            match request
                .header(RANGE, format!("bytes={received}-"))
                .send()
                .await
            {
                Ok(rest) if continues(&rest, version, received) => break rest,
                // The file has changed, or the server serves no ranges.
                Ok(other) if other.status().is_success() => failures = RESUMES,
                _ => {}
            }
        };
    }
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

struct Body {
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
