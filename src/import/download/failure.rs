//! Why one request of a download failed, and whether another may succeed.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::time::{Duration, SystemTime};

use reqwest::header::RETRY_AFTER;
use reqwest::{Response, StatusCode};

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The name did not resolve, or the connection was refused or timed out.
    #[error("{0}")]
    Unreachable(String),
    /// A connection was made, and then closed, reset or silent.
    #[error("{0}")]
    Dropped(String),
    /// An untrusted certificate, a forbidden redirect, or an answer that is not HTTP.
    #[error("{0}")]
    Protocol(String),
    #[error("the server answered {status}")]
    Busy {
        status: StatusCode,
        retry_after: Option<Duration>,
    },
    #[error(
        "the server answered {status}, and asks for a wait of {seconds} s, which is more than \
         --retry-seconds leaves"
    )]
    BusyTooLong { status: StatusCode, seconds: u64 },
    #[error("the server answered {0}")]
    Status(StatusCode),
    #[error("the server sent a part of the file")]
    Short,
    #[error("the URL that the server redirected to no longer works")]
    MirrorRefused,
    #[error("the file has changed, or the server cannot send the rest of it")]
    CannotResume,
}

impl Failure {
    /// Classifies a response that does not hold the file.
    pub(super) fn of(response: &Response) -> Self {
        let status = response.status();
        if matches!(status.as_u16(), 408 | 429 | 499 | 500 | 502..=504 | 520..=524) {
            Self::Busy {
                status,
                retry_after: retry_after(response),
            }
        } else {
            Self::Status(status)
        }
    }

    pub(super) fn is_unreachable(&self) -> bool {
        matches!(self, Self::Unreachable(_))
    }

    pub(super) fn is_transient(&self) -> bool {
        !matches!(
            self,
            Self::Protocol(_) | Self::Status(_) | Self::CannotResume
        )
    }

    /// The failure to report when no retry follows.
    pub(super) fn into_final(self) -> Self {
        match self {
            Self::Busy {
                status,
                retry_after: Some(wait),
            } if !wait.is_zero() => Self::BusyTooLong {
                status,
                seconds: wait.as_secs().max(1),
            },
            other => other,
        }
    }

    pub(super) fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Busy { retry_after, .. } => *retry_after,
            _ => None,
        }
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        let variant = if error.is_redirect() || error.is_builder() || causes(&error).any(is_invalid)
        {
            Self::Protocol
        } else if error.is_connect() && !causes(&error).any(is_hangup) {
            Self::Unreachable
        } else {
            Self::Dropped
        };
        variant(format!("{:#}", anyhow::Error::from(error.without_url())))
    }
}

/// The header holds a number of seconds, or a date.
fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.headers().get(RETRY_AFTER)?.to_str().ok()?;
    text.parse().map(Duration::from_secs).ok().or_else(|| {
        let date = httpdate::parse_http_date(text).ok()?;
        date.duration_since(SystemTime::now()).ok()
    })
}

type Cause = dyn Error + 'static;

/// `io::Error::source` skips the error that it wraps, so that one is taken with `get_ref`.
fn causes(error: &Cause) -> impl Iterator<Item = &Cause> {
    std::iter::successors(Some(error), |&cause| {
        match cause.downcast_ref::<io::Error>() {
            Some(wrapper) => wrapper.get_ref().map(|inner| inner as &Cause),
            None => cause.source(),
        }
    })
}

fn is_invalid(cause: &Cause) -> bool {
    let is_bad_certificate = matches!(
        cause.downcast_ref(),
        Some(rustls::Error::InvalidCertificate(_))
    );
    is_bad_certificate || cause.downcast_ref().is_some_and(hyper::Error::is_parse)
}

/// A hangup during the TLS handshake counts among reqwest's errors of connecting.
fn is_hangup(cause: &Cause) -> bool {
    matches!(
        cause.downcast_ref().map(io::Error::kind),
        Some(
            ErrorKind::UnexpectedEof
                | ErrorKind::ConnectionReset
                | ErrorKind::ConnectionAborted
                | ErrorKind::BrokenPipe
        )
    )
}
