//! A loopback proxy before an S3 server. It records every request, and can stall chosen ones, go
//! down, and misbehave in the ways that real stores do.
#![allow(dead_code, clippy::unwrap_used)]

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, RwLock};

use super::http::{Message, Server, exchange};
use super::s3::{BUCKET, S3Server, env_for, presigned};

/// What the proxy saw of one request.
#[derive(Debug, Clone)]
pub struct Request {
    pub method: String,
    /// The key in the bucket, as the URL spells it. Empty for a list or a multi-delete.
    pub key: String,
    /// The request's line and headers.
    pub head: Message,
    pub bytes_up: usize,
    /// The length of the answer's body, once there is one.
    pub bytes_down: usize,
}

impl Request {
    /// Whether it reads an object. A list does not.
    pub fn is_get(&self) -> bool {
        self.method == "GET" && !self.key.is_empty()
    }

    pub fn is_list(&self) -> bool {
        self.method == "GET" && self.key.is_empty()
    }

    pub fn is_put(&self) -> bool {
        self.method == "PUT"
    }

    pub fn is_create_only(&self) -> bool {
        self.is_put() && self.head.header("if-none-match").is_some()
    }

    /// Whether it writes a manifest. The write of a manifest's mirror does not count.
    pub fn is_manifest_put(&self) -> bool {
        self.is_put() && self.key.contains("/manifests/") && !self.key.ends_with(".mirror")
    }

    /// Whether it lists a prefix that ends like this.
    pub fn lists(&self, ending: &str) -> bool {
        let (_, query) = self.head.target().split_once('?').unwrap_or_default();
        let mut fields = url::form_urlencoded::parse(query.as_bytes());
        self.is_list() && fields.any(|(name, value)| name == "prefix" && value.ends_with(ending))
    }

    /// Whether its signature was made for this region.
    pub fn is_for_region(&self, region: &str) -> bool {
        let authorization = self.head.header("authorization").unwrap();
        authorization.contains(&format!("/{region}/s3/"))
    }

    pub fn is_delete(&self) -> bool {
        self.method == "DELETE" || self.method == "POST"
    }
}

#[derive(Debug, Clone)]
pub enum Fault {
    /// Passes the request on, which shields it from newer rules.
    Exempt,
    /// Holds the request until the rule is dropped, then passes it on.
    Stall,
    /// Closes the connection, and passes nothing on.
    Disconnect,
    /// Passes the request on, then closes the connection without its answer.
    LoseReply,
    /// Refuses the request, and keeps it for [`Proxy::land_deferred`].
    Defer,
    /// Answers in the server's place.
    Reply(Message),
    /// Drops a request header, as a server that ignores it would: `range`, `if-none-match`.
    IgnoreHeader(&'static str),
    /// Drops a response header.
    HideHeader(&'static str),
    /// Adds a response header.
    AddHeader(&'static str, &'static str),
    /// Flips a bit of the request's body.
    CorruptUpload,
    /// Closes the connection after so many bytes of the answer's body.
    CutBody(usize),
    /// Holds the answer after so many bytes of its body, until the rule is dropped.
    StallBody(usize),
    /// Sends the answer's body in this many pieces, with a pause before each.
    Trickle(usize, Duration),
}

impl Fault {
    /// An S3 error document, under any status.
    pub fn error(status: u16, code: &str) -> Self {
        Self::Reply(error_reply(status, code))
    }
}

pub fn error_reply(status: u16, code: &str) -> Message {
    let body = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <Error><Code>{code}</Code><Message>Injected.</Message></Error>"
    );
    Message::response(status, body).with("content-type", "application/xml")
}

struct Injection {
    id: u64,
    applies: Box<dyn Fn(&Request) -> bool + Send>,
    fault: Fault,
    times_left: usize,
    hits: usize,
}

#[derive(Default)]
struct State {
    injections: Vec<Injection>,
    next_id: u64,
    log: Vec<Request>,
    /// Each with its place in the log.
    deferred: Vec<(usize, SocketAddr, Message)>,
    /// How much of the log [`Proxy::clear_log`] has hidden.
    cleared: usize,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    /// Makes create-only PUTs atomic, which those of s3s-fs are not.
    creating: Mutex<()>,
    /// The server fails a list that meets a delete, and the retry would upset counts of requests.
    deleting: RwLock<()>,
}

pub struct Proxy {
    server: Server,
    shared: Arc<Shared>,
    scheme: &'static str,
}

/// A fault in force. Dropping it ends the fault, and releases what it stalled.
#[must_use = "the fault ends when this is dropped"]
pub struct Rule {
    id: u64,
    shared: Arc<Shared>,
}

impl Proxy {
    pub fn start(upstream: &S3Server) -> Self {
        Self::start_with_tls(upstream, None)
    }

    pub fn start_with_tls(upstream: &S3Server, tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let (shared, upstream) = (Arc::<Shared>::default(), upstream.address);
        Self {
            shared: shared.clone(),
            scheme: if tls.is_some() { "https" } else { "http" },
            server: Server::start(tls, move |request: Message, client: &mut dyn Write| {
                shared.relay(upstream, request, client)
            }),
        }
    }

    pub fn endpoint(&self) -> String {
        format!("{}://{}", self.scheme, self.server.address)
    }

    /// The variables that point foreblk at this proxy. A hedged read would get round a stall, and
    /// spoil a count.
    pub fn env(&self) -> Vec<(&'static str, String)> {
        let mut env = env_for(&self.endpoint());
        env.push(("FOREBLK_HEDGE_READS", "false".into()));
        env
    }

    pub fn connections(&self) -> usize {
        self.server.connections()
    }

    /// Every request since the start or the last `clear_log`, in order of arrival.
    pub fn requests(&self) -> Vec<Request> {
        let state = self.shared.state.lock();
        state.log[state.cleared..].to_vec()
    }

    pub fn count(&self, which: impl Fn(&Request) -> bool) -> usize {
        self.requests().iter().filter(|r| which(r)).count()
    }

    pub fn bytes_down(&self, which: impl Fn(&Request) -> bool) -> usize {
        let requests = self.requests().into_iter().filter(which);
        requests.map(|request| request.bytes_down).sum()
    }

    /// Passes on some deferred requests, long after their senders gave up on them.
    pub fn land_deferred(&self, which: impl Fn(&Request) -> bool) {
        let State { log, deferred, .. } = &mut *self.shared.state.lock();
        let chosen = deferred.extract_if(.., |(index, ..)| which(&log[*index]));
        let replies = chosen.map(|(_, server, request)| exchange(server, request).unwrap());
        let statuses: Vec<u16> = replies.map(|reply| reply.status()).collect();
        assert!(statuses.contains(&200), "{statuses:?}");
    }

    pub fn clear_log(&self) {
        let mut state = self.shared.state.lock();
        state.cleared = state.log.len();
    }

    /// Applies a fault to the next `times` requests that match. The oldest rule that matches wins.
    pub fn inject_times(
        &self,
        times: usize,
        fault: Fault,
        applies: impl Fn(&Request) -> bool + Send + 'static,
    ) -> Rule {
        let mut state = self.shared.state.lock();
        state.next_id += 1;
        let id = state.next_id;
        state.injections.push(Injection {
            id,
            applies: Box::new(applies),
            fault,
            times_left: times,
            hits: 0,
        });
        let shared = self.shared.clone();
        Rule { id, shared }
    }

    pub fn inject(
        &self,
        fault: Fault,
        applies: impl Fn(&Request) -> bool + Send + 'static,
    ) -> Rule {
        self.inject_times(usize::MAX, fault, applies)
    }

    pub fn stall(&self, applies: impl Fn(&Request) -> bool + Send + 'static) -> Rule {
        self.inject(Fault::Stall, applies)
    }

    /// Drops every request.
    pub fn outage(&self) -> Rule {
        self.inject(Fault::Disconnect, |_| true)
    }
}

impl Rule {
    /// How many requests the fault has met.
    pub fn hits(&self) -> usize {
        self.shared.state.lock().hits(self.id).unwrap()
    }

    pub fn wait_for_hits(&self, hits: usize) {
        let deadline = Instant::now() + Duration::from_secs(120);
        let mut state = self.shared.state.lock();
        while state.hits(self.id) < Some(hits) {
            let waited = self.shared.changed.wait_until(&mut state, deadline);
            assert!(!waited.timed_out(), "fewer than {hits} requests matched");
        }
    }
}

impl Drop for Rule {
    fn drop(&mut self) {
        (self.shared.state.lock().injections).retain(|injection| injection.id != self.id);
        self.shared.changed.notify_all();
    }
}

impl State {
    fn hits(&self, id: u64) -> Option<usize> {
        let injection = self.injections.iter().find(|injection| injection.id == id);
        injection.map(|injection| injection.hits)
    }
}

impl Shared {
    /// Logs a request. Returns its place in the log, and the rule that it meets.
    fn admit(&self, message: &Message) -> (usize, u64, Option<Fault>) {
        let path = message.target().split('?').next().unwrap();
        let key = path.strip_prefix(&format!("/{BUCKET}")).unwrap_or(path);
        let request = Request {
            method: message.method().to_owned(),
            key: key.trim_start_matches('/').to_owned(),
            head: Message {
                first_line: message.first_line.clone(),
                headers: message.headers.clone(),
                body: Vec::new(),
            },
            bytes_up: message.body.len(),
            bytes_down: 0,
        };
        let mut state = self.state.lock();
        let mut injections = state.injections.iter_mut();
        let met = injections.find(|rule| rule.times_left > 0 && (rule.applies)(&request));
        let (id, fault) = met.map_or((0, None), |rule| {
            rule.times_left -= 1;
            rule.hits += 1;
            (rule.id, Some(rule.fault.clone()))
        });
        state.log.push(request);
        self.changed.notify_all();
        (state.log.len() - 1, id, fault)
    }

    fn wait_until_dropped(&self, rule: u64) {
        (self.changed).wait_while(&mut self.state.lock(), |state| state.hits(rule).is_some());
    }

    fn relay(
        &self,
        upstream: SocketAddr,
        mut request: Message,
        client: &mut dyn Write,
    ) -> io::Result<()> {
        let hang_up = || Err(io::ErrorKind::ConnectionAborted.into());
        let (index, rule, fault) = self.admit(&request);
        match &fault {
            Some(Fault::Stall) => self.wait_until_dropped(rule),
            Some(Fault::Disconnect) => return hang_up(),
            Some(Fault::Defer) => {
                self.state.lock().deferred.push((index, upstream, request));
                return error_reply(403, "AccessDenied").send(client);
            }
            Some(Fault::Reply(reply)) => return reply.send(client),
            Some(Fault::IgnoreHeader(name)) => request = presigned(request.without(name)),
            Some(Fault::CorruptUpload) => request.body[0] ^= 1,
            _ => {}
        }
        let creating = (request.header("if-none-match")).map(|_| self.creating.lock());
        let logged = self.state.lock().log[index].clone();
        let deleting = logged.is_delete().then(|| self.deleting.write());
        let listing = logged.is_list().then(|| self.deleting.read());
        let reply = exchange(upstream, request)?;
        drop((creating, deleting, listing));
        self.state.lock().log[index].bytes_down = reply.body.len();

        let split = |at: usize| reply.body.split_at(at.min(reply.body.len()));
        match fault {
            Some(Fault::LoseReply) => hang_up(),
            Some(Fault::HideHeader(name)) => reply.without(name).send(client),
            Some(Fault::AddHeader(name, value)) => reply.with(name, value).send(client),
            Some(Fault::CutBody(at)) => {
                client.write_all(&[&reply.head(), split(at).0].concat())?;
                hang_up()
            }
            Some(Fault::StallBody(at)) => {
                client.write_all(&[&reply.head(), split(at).0].concat())?;
                self.wait_until_dropped(rule);
                client.write_all(split(at).1)
            }
            Some(Fault::Trickle(pieces, pause)) => {
                client.write_all(&reply.head())?;
                let mut pieces = reply.body.chunks(reply.body.len().div_ceil(pieces).max(1));
                pieces.try_for_each(|piece| {
                    std::thread::sleep(pause);
                    client.write_all(piece)
                })
            }
            _ => reply.send(client),
        }
    }
}
