//! One attempt at one request: signed afresh, and abandoned when it stops making progress.
//!
//! A refusal can teach the client the bucket's region, the server's time, or that its credentials
//! are stale. It then puts that right for all later requests, and asks for another try.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use jiff::Timestamp;
use parking_lot::Mutex;
use reqwest::{RequestBuilder, Response};
use rusty_s3::{Bucket, Method};
use tokio::time::{Instant, timeout, timeout_at};

use super::credentials::Credentials;
use super::dns::Resolver;
use super::environment::Environment;
use super::failure::{
    ErrorDocument, Failure, MAX_RETRY_AFTER, Outlook, Patience, Tries, root_cause,
};
use super::http::http_client;
use super::settings::{Settings, is_region};
use super::signature::{canonical_query, signed_headers};
use super::sources::Credential;
use super::throttle::Throttle;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Below the 20 s after which Amazon S3 closes an idle connection.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(18);
/// Servers allow 15 minutes. A refusal with less skew than this has another cause.
const SKEW_SECONDS: i64 = 120;
const UPLOAD_SLICE_BYTES: usize = 128 << 10;
/// A page of 1,000 keys, each of the longest, fits several times over.
const MAX_DOCUMENT_BYTES: usize = 16 << 20;

pub struct Request {
    pub method: Method,
    /// The key in the bucket. Empty for a request on the bucket itself.
    pub object: String,
    pub query: Vec<(&'static str, String)>,
    /// Names are in lower case.
    pub headers: Vec<(&'static str, String)>,
    pub body: Bytes,
}

impl Request {
    pub fn new(method: Method, object: String) -> Self {
        Self {
            method,
            object,
            query: Vec::new(),
            headers: Vec::new(),
            body: Bytes::new(),
        }
    }

    fn has_body(&self) -> bool {
        matches!(self.method, Method::Put | Method::Post)
    }
}

pub struct Client {
    pub settings: Arc<Settings>,
    pub credentials: Arc<Credentials>,
    pub patience: Patience,
    /// Servers limit the two apart, and a guest's read must not queue behind uploads.
    pub reads: Throttle,
    pub writes: Throttle,
    http: reqwest::Client,
    bucket: Mutex<Arc<Bucket>>,
    /// The server's clock less ours, in seconds.
    skew: AtomicI64,
    /// The date of the last success, and when it arrived.
    last_date: Mutex<Option<(Timestamp, Instant)>>,
}

impl Client {
    pub fn new(
        bucket: String,
        environment: Environment,
        patience: Patience,
    ) -> Result<Self, String> {
        let settings = Arc::new(Settings::load(bucket, &environment)?);
        let bucket = settings.bucket_in(&settings.region)?;
        let http = http_client(bucket.base_url(), &settings.trusted)?
            .dns_resolver(Resolver::default())
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(POOL_IDLE_TIMEOUT)
            .build();
        Ok(Self {
            http: http.map_err(|error| format!("cannot set up TLS: {}", root_cause(error)))?,
            credentials: Credentials::new(environment, Arc::clone(&settings)),
            settings,
            patience,
            reads: Throttle::default(),
            writes: Throttle::default(),
            bucket: Mutex::new(Arc::new(bucket)),
            skew: AtomicI64::new(0),
            last_date: Mutex::new(None),
        })
    }

    pub fn bucket(&self) -> Arc<Bucket> {
        Arc::clone(&self.bucket.lock())
    }

    pub fn skew_seconds(&self) -> i64 {
        self.skew.load(Relaxed)
    }

    pub fn server_time(&self) -> Option<Timestamp> {
        let (date, arrived) = (*self.last_date.lock())?;
        date.checked_add(arrived.elapsed()).ok()
    }

    pub fn tries(&self) -> Tries {
        Tries::new(self.patience)
    }

    /// Repeats `attempt`, which is given its idle limit, until it succeeds or the tries run out.
    pub async fn retry<T, F>(&self, attempt: impl Fn(Duration) -> F) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let mut tries = self.tries();
        loop {
            let failure = match attempt(tries.idle_limit()).await {
                Ok(answer) => return Ok(answer),
                Err(failure) => failure,
            };
            tries.pause(failure).await?;
        }
    }

    /// Returns an answer whose status is a success, with its body unread.
    pub async fn send(&self, request: &Request, idle: Duration) -> Result<Response, Failure> {
        let throttle = match request.method {
            Method::Get | Method::Head => &self.reads,
            Method::Put | Method::Post | Method::Delete => &self.writes,
        };
        let permit = throttle.admit().await;
        let mut outcome = self.attempt(request, idle).await;
        match &mut outcome {
            Err(failure) if let Outlook::Transient(wait) = failure.outlook => {
                if failure.is_busy() {
                    permit.turned_away(&failure.detail, wait.unwrap_or_default());
                }
                // A busy server also drops connections, so any fault in its run of refusals counts.
                // After a run that has outlasted one call, the next calls do not wait again.
                if (throttle.refusing()).is_some_and(|(lasted, _)| lasted < self.patience.busy) {
                    failure.outlook = Outlook::Busy(wait);
                }
            }
            _ => permit.served(),
        }
        outcome
    }

    async fn attempt(&self, request: &Request, idle: Duration) -> Result<Response, Failure> {
        let (bucket, skew) = (self.bucket(), self.skew_seconds());
        let credential = self.credentials.get(shifted_now(skew)).await?;
        let now = Timestamp::try_from(shifted_now(skew)).unwrap_or_else(|_| Timestamp::now());
        let builder = self.sign(request, &bucket, &credential, now)?;
        let mut response = transfer(builder, request, idle).await?;
        if response.status().is_success() {
            if let Some(date) = date(response.headers()) {
                *self.last_date.lock() = Some((date, Instant::now()));
            }
            return Ok(response);
        }

        let body = read_document(&mut response, idle).await?;
        let error = ErrorDocument::parse(&body).unwrap_or_default();
        let mut failure = Failure::answer(response.status().as_u16(), &error);
        let headers = response.headers();
        if let Outlook::Transient(wait) = &mut failure.outlook {
            let seconds = header(headers, "retry-after").and_then(|text| text.parse().ok());
            *wait = seconds.map(|seconds| Duration::from_secs(seconds).min(MAX_RETRY_AFTER));
        }
        if matches!(failure.status, 301 | 307 | 400 | 401 | 403)
            && (self.correct_region(&bucket, headers, &error)
                || self.correct_clock(skew, headers)
                || (failure.is_about_credentials() && self.correct_credentials(credential).await))
        {
            failure.outlook = Outlook::Corrected;
        }
        if failure.is_about_credentials()
            && let Some(source) = self.credentials.source()
        {
            failure.detail += &format!(" (they come from {source})");
        }
        Err(failure)
    }

    /// Signs every header but `User-Agent`, which proxies rewrite.
    fn sign(
        &self,
        request: &Request,
        bucket: &Bucket,
        credential: &Credential,
        now: Timestamp,
    ) -> Result<RequestBuilder, Failure> {
        let mut url = bucket.object_url(&request.object);
        url.set_query(canonical_query(&request.query).as_deref());
        let mut headers = [&request.headers[..], &self.settings.request_headers].concat();
        // reqwest would add it after the signing.
        headers.push(("accept", "*/*".to_owned()));
        if request.has_body() {
            headers.push(("content-length", request.body.len().to_string()));
        }
        let method = request.method.to_str();
        let headers = signed_headers(method, &url, headers, credential, bucket.region(), now);
        let method = method.parse().map_err(Failure::refused)?;
        Ok((self.http.request(method, url)).headers(headers.map_err(Failure::refused)?))
    }

    fn correct_region(&self, used: &Bucket, headers: &HeaderMap, error: &ErrorDocument) -> bool {
        let expected = error.message.split_once("expecting '");
        let in_message = expected.and_then(|(_, rest)| rest.split('\'').next());
        let region = header(headers, "x-amz-bucket-region")
            .or(error.region.as_deref())
            .or(in_message)
            .filter(|region| is_region(region) && *region != used.region());
        let Some(Ok(bucket)) = region.map(|region| self.settings.bucket_in(region)) else {
            return false;
        };
        let (name, region) = (bucket.name(), bucket.region());
        tracing::info!("the bucket {name} is in {region}; set AWS_REGION to save a round trip");
        *self.bucket.lock() = Arc::new(bucket);
        true
    }

    fn correct_clock(&self, used: i64, headers: &HeaderMap) -> bool {
        let Some(server) = date(headers) else {
            return false;
        };
        let skew = server.as_second() - Timestamp::now().as_second();
        let wrong = (skew - used).abs() > SKEW_SECONDS;
        if wrong {
            tracing::warn!("the store's clock differs from this host's by {skew} s");
            self.skew.store(skew, Relaxed);
        }
        wrong
    }

    async fn correct_credentials(&self, used: Arc<Credential>) -> bool {
        let now = shifted_now(self.skew_seconds());
        let renewed = self.credentials.renew(Some(Arc::clone(&used)), now).await;
        renewed.is_ok_and(|new| new != used)
    }
}

fn date(headers: &HeaderMap) -> Option<Timestamp> {
    let time = httpdate::parse_http_date(header(headers, "date")?).ok()?;
    time.try_into().ok()
}

fn shifted_now(seconds: i64) -> SystemTime {
    let shift = Duration::from_secs(seconds.unsigned_abs());
    if seconds < 0 {
        SystemTime::now() - shift
    } else {
        SystemTime::now() + shift
    }
}

/// Sends the request, and waits for the head of its answer while the upload makes progress.
async fn transfer(
    mut builder: RequestBuilder,
    request: &Request,
    mut idle: Duration,
) -> Result<Response, Failure> {
    let progress = Arc::new(Mutex::new(Instant::now()));
    if request.has_body() {
        builder = builder.body(watched_body(request.body.clone(), Arc::clone(&progress)));
        // The socket's buffer drains unseen, and then the server has to sync.
        idle *= 3;
    }
    let mut answer = std::pin::pin!(builder.send());
    loop {
        let last = *progress.lock();
        match timeout_at(last + idle, &mut answer).await {
            Ok(answer) => return answer.map_err(Failure::transport),
            Err(_) if *progress.lock() == last => return Err(stalled(idle)),
            Err(_) => {}
        }
    }
}

/// A body that notes the time whenever the connection takes more of it.
fn watched_body(data: Bytes, progress: Arc<Mutex<Instant>>) -> reqwest::Body {
    if data.len() <= UPLOAD_SLICE_BYTES {
        return data.into();
    }
    let slices = crate::store::slices(data, UPLOAD_SLICE_BYTES).map(move |slice| {
        *progress.lock() = Instant::now();
        Ok::<_, Infallible>(slice)
    });
    reqwest::Body::wrap_stream(futures::stream::iter(slices))
}

fn stalled(idle: Duration) -> Failure {
    Failure::transient(format!("the server was silent for {idle:?}"))
}

pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

pub async fn next_chunk(response: &mut Response, idle: Duration) -> Result<Option<Bytes>, Failure> {
    let chunk = timeout(idle, response.chunk()).await;
    (chunk.map_err(|_| stalled(idle))?).map_err(Failure::transport)
}

/// Reads a body that is not an object's data.
pub async fn read_document(response: &mut Response, idle: Duration) -> Result<Bytes, Failure> {
    let mut body = BytesMut::new();
    while let Some(chunk) = next_chunk(response, idle).await? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_DOCUMENT_BYTES {
            return Err(Failure::unexpected(response.status().as_u16(), &[]));
        }
    }
    Ok(body.freeze())
}
