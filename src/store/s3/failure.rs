//! What went wrong with one attempt, and whether to make another.
//!
//! A failure's text never holds a signature or a session token, nor a body that is not an S3 error
//! document, since a gateway's error page may quote the request.

use std::error::Error;
use std::fmt;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::util::retry::Backoff;

const MAX_TRIES: u32 = 6;
const MAX_TEXT_CHARS: usize = 400;
const MAX_PAUSE: Duration = Duration::from_secs(10);
/// The longest wait that a busy server is granted.
pub const MAX_RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outlook {
    /// It may pass. The server may have said how long to wait.
    Transient(Option<Duration>),
    /// Like `Transient`, but the server is turning requests away, which can last minutes.
    Busy(Option<Duration>),
    /// Its cause is put right, so the next try need not wait.
    Corrected,
    Final,
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("{detail}")]
pub struct Failure {
    pub outlook: Outlook,
    /// Zero if the server did not answer.
    pub status: u16,
    /// S3's name for the error, or empty.
    pub code: String,
    pub detail: String,
}

/// The body of an S3 error.
#[derive(Debug, Default, serde::Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct ErrorDocument {
    pub code: String,
    pub message: String,
    pub region: Option<String>,
}

impl ErrorDocument {
    pub fn parse(body: &[u8]) -> Option<Self> {
        let text = std::str::from_utf8(body).ok()?;
        quick_xml::de::from_str(root_element(text, "Error")?).ok()
    }
}

/// The document from its root's start tag on, if the root is called `name`.
pub fn root_element<'a>(document: &'a str, name: &str) -> Option<&'a str> {
    let mut text = document.trim_start_matches('\u{feff}').trim_start();
    if text.starts_with("<?") {
        text = text.split_once("?>")?.1.trim_start();
    }
    let after_name = text.strip_prefix('<')?.strip_prefix(name)?;
    (after_name.starts_with(|c: char| c.is_whitespace() || c == '>' || c == '/')).then_some(text)
}

impl Failure {
    pub fn transient(detail: impl fmt::Display) -> Self {
        Self {
            outlook: Outlook::Transient(None),
            ..Self::refused(detail)
        }
    }

    pub fn refused(detail: impl fmt::Display) -> Self {
        Self {
            outlook: Outlook::Final,
            status: 0,
            code: String::new(),
            detail: detail.to_string(),
        }
    }

    pub fn transport(error: reqwest::Error) -> Self {
        let cause = root_cause(error);
        if cause.contains("invalid peer certificate: UnknownIssuer") {
            Self::refused(format!(
                "{cause}; name a PEM file with the server's certificate, or that of its CA, in \
                 AWS_CA_BUNDLE"
            ))
        } else if cause.contains("invalid peer certificate") {
            Self::refused(format!(
                "{cause}; the server's certificate must be in date, and have the endpoint's host \
                 among its subject alternative names"
            ))
        } else if cause.contains("received corrupt message") {
            Self::refused("the server does not speak TLS; should AWS_ENDPOINT_URL start http://?")
        } else {
            Self::transient(cause)
        }
    }

    /// An answer that is an error, or that claims success and is not what was asked for.
    pub fn answer(status: u16, error: &ErrorDocument) -> Self {
        let detail = match (error.code.as_str(), error.message.trim_end_matches('.')) {
            ("", _) => format!("HTTP {status}, with a body that is not S3's"),
            (code, "") => format!("{code} (HTTP {status})"),
            (code, message) => format!("{code} (HTTP {status}): {message}"),
        };
        let mut failure = Self::refused(printable(&detail));
        (failure.status, failure.code) = (status, error.code.clone());
        if failure.may_pass() {
            failure.outlook = Outlook::Transient(None);
        }
        if let Some(advice) = failure.advice() {
            failure.detail += &format!("; {advice}");
        }
        failure
    }

    /// Like [`Self::answer`], from the raw body.
    pub fn unexpected(status: u16, body: &[u8]) -> Self {
        Self::answer(status, &ErrorDocument::parse(body).unwrap_or_default())
    }

    /// A bare 404 does not count: it may come from a gateway that has lost its backend.
    pub fn is_no_such_key(&self) -> bool {
        self.status == 404 && self.code == "NoSuchKey"
    }

    pub fn is_about_credentials(&self) -> bool {
        matches!(
            self.code.as_str(),
            "InvalidAccessKeyId"
                | "SignatureDoesNotMatch"
                | "NotSignedUp"
                | "ExpiredToken"
                | "InvalidToken"
                | "TokenRefreshRequired"
        )
    }

    /// The codes are Ceph's and MinIO's for a quota.
    pub fn is_full(&self) -> bool {
        let code = self.code.as_str();
        self.status == 507 || matches!(code, "QuotaExceeded" | "XMinioAdminBucketQuotaExceeded")
    }

    /// Whether the server asks for fewer requests. With SSE-KMS, S3 passes on the key service's own
    /// throttling, as a 400.
    pub fn is_busy(&self) -> bool {
        let (status, code) = (self.status, self.code.as_str());
        matches!(status, 429 | 503) || code == "SlowDown" || code.ends_with("ThrottlingException")
    }

    pub fn is_not_implemented(&self) -> bool {
        self.status == 501 || self.code == "NotImplemented"
    }

    /// Whether the server lacks the whole request, and not just one of its headers.
    pub fn is_not_offered(&self) -> bool {
        self.is_not_implemented() || self.status == 405
    }

    fn may_pass(&self) -> bool {
        match self.code.as_str() {
            "InternalError"
            | "ServiceUnavailable"
            | "RequestTimeout"
            | "IncompleteBody"
            | "BadDigest"
            | "XAmzContentChecksumMismatch" => true,
            "AccessDenied" | "NoSuchBucket" | "NotImplemented" => false,
            _ if self.is_full() => false,
            _ if self.is_busy() => true,
            // 499 is how Cloudflare and nginx report a connection that closed early.
            _ => matches!(self.status, 200..300 | 307 | 408 | 409 | 499 | 500 | 502..),
        }
    }

    fn advice(&self) -> Option<&'static str> {
        Some(match (self.status, self.code.as_str()) {
            (_, "NoSuchBucket") => "the bucket does not exist: create it, or correct --store",
            _ if self.is_full() => "the store is full: remove a volume, a snapshot or an image",
            _ if self.is_about_credentials() => "the credentials are wrong or have expired",
            (_, "InvalidStorageClass") => "check AWS_STORAGE_CLASS",
            (_, "InvalidObjectState") => {
                "it is archived: restore it, and remove the lifecycle rule"
            }
            (400, code) if code.starts_with("KMS.") => "check AWS_SSE_KMS_KEY_ID",
            (401 | 403, _) => {
                "the credentials need s3:GetObject, s3:PutObject, s3:DeleteObject and s3:ListBucket \
                 (without the last, a missing key is denied too), and the bucket may need \
                 AWS_REQUEST_PAYER or AWS_SSE_KMS_KEY_ID"
            }
            (413, _) | (_, "EntityTooLarge") => {
                "the server, or a proxy before it, limits the size of a request: raise that limit \
                 to 300 MiB"
            }
            (499, _) => return None,
            (300..400, _) => "check AWS_REGION and AWS_ENDPOINT_URL",
            (..500, "") => "check that AWS_ENDPOINT_URL is an S3 server",
            _ => return None,
        })
    }
}

/// The innermost cause, which is the one that says what happened.
pub fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source());
    let cause = causes.last().unwrap_or(&error);
    if error.is_connect() && error.is_timeout() {
        "cannot connect: timed out".to_owned()
    } else if error.is_connect() {
        format!("cannot connect: {cause}")
    } else {
        cause.to_string()
    }
}

/// An error and its causes in one line. It avoids `Debug`, which can show a whole HTTP exchange.
pub fn causes(error: &dyn Error) -> String {
    let causes = std::iter::successors(Some(error), |&cause| cause.source());
    let mut texts = Vec::from_iter(causes.map(|cause| cause.to_string()));
    texts.dedup();
    texts.join(": ")
}

/// A server's words as one short line, less any that quote a signature or a token.
pub fn printable(text: &str) -> String {
    const TOKEN_NAME: &str = "x-amz-security-token:";
    let mut follows_token_name = false;
    let words = text.split(|c: char| c.is_whitespace() || c.is_control());
    let words = words.filter(|word| !word.is_empty()).map(|word| {
        let lower = word.to_ascii_lowercase();
        let secret = follows_token_name
            || lower.contains("signature=")
            || lower.contains(TOKEN_NAME) && !lower.ends_with(TOKEN_NAME)
            || word.contains("X-Amz-") && word.contains(['=', '%']);
        follows_token_name = lower.ends_with(TOKEN_NAME);
        if secret { "[hidden]" } else { word }
    });
    let line = words.collect::<Vec<_>>().join(" ");
    line.chars().take(MAX_TEXT_CHARS).collect()
}

/// How long the store waits. No limit covers a whole transfer, which may be long on a slow link.
#[derive(Debug, Clone, Copy)]
pub struct Patience {
    /// How long a first try may go without progress. Later tries get up to three times as long.
    pub idle: Duration,
    /// The longest pause after a first try. It doubles with each.
    pub back_off: Duration,
    /// No new try starts after this long.
    pub give_up: Duration,
    /// How long a busy server is waited for, however many tries that takes.
    pub busy: Duration,
}

impl Default for Patience {
    fn default() -> Self {
        Self {
            idle: Duration::from_secs(10),
            back_off: Duration::from_millis(100),
            give_up: Duration::from_secs(30),
            busy: Duration::from_secs(600),
        }
    }
}

/// The retry budget of one call.
#[derive(Default)]
pub struct Tries {
    patience: Patience,
    failed: u32,
    first_failure: Option<Instant>,
    /// The same, of the tries that a busy server turned away.
    turned_away: u32,
    first_turned_away: Option<Instant>,
}

impl Tries {
    pub fn new(patience: Patience) -> Self {
        Self {
            patience,
            ..Self::default()
        }
    }

    pub fn idle_limit(&self) -> Duration {
        self.patience.idle * (self.failed + 1).min(3)
    }

    /// Waits until the next try is due, or gives the failure back if there is to be none.
    pub async fn pause(&mut self, failure: Failure) -> Result<(), Failure> {
        let since = |first: &mut Option<Instant>| first.get_or_insert_with(Instant::now).elapsed();
        let backoff = Backoff::new(self.patience.back_off, MAX_PAUSE);
        let pause = match failure.outlook {
            Outlook::Final => return Err(failure),
            Outlook::Busy(asked) if since(&mut self.first_turned_away) < self.patience.busy => {
                (self.failed, self.first_failure) = (0, None);
                self.turned_away += 1;
                (backoff.delay(self.turned_away - 1)).max(asked.unwrap_or_default())
            }
            outlook => {
                self.failed += 1;
                if since(&mut self.first_failure) > self.patience.give_up
                    || self.failed >= MAX_TRIES
                {
                    return Err(failure);
                }
                match outlook {
                    Outlook::Transient(asked) | Outlook::Busy(asked) => (backoff
                        .delay(self.failed - 1))
                    .max(asked.unwrap_or_default().min(MAX_PAUSE)),
                    _ => Duration::ZERO,
                }
            }
        };
        tracing::debug!(?pause, "trying the store again: {failure}");
        sleep(pause).await;
        Ok(())
    }
}
