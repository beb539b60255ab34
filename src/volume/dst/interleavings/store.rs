//! A store whose contents are a plain value, and a client that parks each request to it.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use futures::channel::oneshot;
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;

use crate::catalog::{Catalog, LocalHost, keys};
use crate::store::{Body, Entry, Store, StoreError};
use crate::util::clock::Clock;

/// Stands for the store's clock in a request, so that the passing of time is ordered like a write.
const CLOCK: &str = "the clock";

/// Makes the store break a promise that the catalog relies on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sabotage {
    /// A create-only PUT replaces what is there.
    Overwrites,
    /// Only a create-only PUT that lands late does.
    OverwritesLate,
    /// A list leaves out the keys that have this in them.
    Hides(&'static str),
    /// A PUT to a key that has this in it succeeds and stores nothing.
    Forgets(&'static str),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Request {
    Get(String),
    List(String, Option<String>),
    Put(String, Bytes),
    PutNew(String, Bytes),
    Delete(Vec<String>),
    Now,
    /// Two hours pass, in which no lease is renewed.
    Lapse,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Reply {
    Done,
    Data(Bytes),
    /// Each key with its size, and the hour in which it was written.
    Keys(Vec<(String, u64, i64)>),
    Hour(i64),
    NotFound,
    AlreadyExists,
    TimedOut,
}

/// What a request touches. Requests whose footprints do not conflict have one result in any order.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Footprint {
    /// A folder ends in a slash.
    places: Vec<String>,
    writes: bool,
}

impl Footprint {
    pub fn conflicts_with(&self, other: &Self) -> bool {
        // A write records the time, so writes do not commute with a step of the clock.
        let is_clock = |footprint: &Self| footprint.places == [CLOCK];
        if self.writes && other.writes && (is_clock(self) || is_clock(other)) {
            return true;
        }
        let covers = |a: &String, b: &String| a == b || (a.ends_with('/') && b.starts_with(a));
        let overlaps = |a| other.places.iter().any(|b| covers(a, b) || covers(b, a));
        (self.writes || other.writes) && self.places.iter().any(overlaps)
    }
}

impl Request {
    /// Whether it is a PUT or a DELETE.
    pub fn is_write(&self) -> bool {
        matches!(self, Self::Put(..) | Self::PutNew(..) | Self::Delete(_))
    }

    pub fn footprint(&self) -> Footprint {
        let places = match self {
            Self::Get(key) | Self::List(key, _) | Self::Put(key, _) | Self::PutNew(key, _) => {
                vec![key.clone()]
            }
            Self::Delete(keys) => keys.clone(),
            Self::Now | Self::Lapse => vec![CLOCK.into()],
        };
        let writes = self.is_write() || *self == Self::Lapse;
        Footprint { places, writes }
    }

    /// No command changes the store's identity, so requests for it need not be parked.
    fn is_for_identity(&self) -> bool {
        let is_fixed = |key| [keys::STORE, keys::PROBE].contains(&keys::original(key));
        matches!(self, Self::Get(key) | Self::PutNew(key, _) if is_fixed(key))
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Get(key) => write!(f, "GET {key}"),
            Self::List(prefix, _) => write!(f, "LIST {prefix}"),
            Self::Put(key, _) => write!(f, "PUT {key}"),
            Self::PutNew(key, _) => write!(f, "PUT (create-only) {key}"),
            Self::Delete(keys) => write!(f, "DELETE {}", keys.join(" ")),
            Self::Now => write!(f, "read the clock"),
            Self::Lapse => write!(f, "two hours pass"),
        }
    }
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Contents {
    /// Each key's bytes, and the hour in which they were written.
    pub objects: BTreeMap<String, (Bytes, i64)>,
    hour: i64,
}

impl Contents {
    pub fn apply(&mut self, request: &Request, sabotage: Option<Sabotage>) -> Reply {
        match (request, sabotage) {
            (Request::Get(key), _) => {
                let found = self.objects.get(key);
                return found.map_or(Reply::NotFound, |(data, _)| Reply::Data(data.clone()));
            }
            (Request::List(prefix, after), _) => return self.list(prefix, after, sabotage),
            (Request::Now, _) => return Reply::Hour(self.hour),
            (Request::Lapse, _) => self.hour += 2,
            (Request::Put(key, _), Some(Sabotage::Forgets(part))) if key.contains(part) => {}
            (Request::PutNew(key, _), _)
                if self.objects.contains_key(key) && sabotage != Some(Sabotage::Overwrites) =>
            {
                return Reply::AlreadyExists;
            }
            (Request::Put(key, data) | Request::PutNew(key, data), _) => {
                self.objects.insert(key.clone(), (data.clone(), self.hour));
            }
            (Request::Delete(keys), _) => self.objects.retain(|key, _| !keys.contains(key)),
        }
        Reply::Done
    }

    fn list(&self, prefix: &str, after: &Option<String>, sabotage: Option<Sabotage>) -> Reply {
        let is_hidden =
            |key: &str| matches!(sabotage, Some(Sabotage::Hides(part)) if key.contains(part));
        let listed = (self.objects.range(prefix.to_owned()..))
            .take_while(|(key, _)| key.starts_with(prefix))
            .filter(|(key, _)| Some(*key) > after.as_ref() && !is_hidden(key))
            .map(|(key, (data, hour))| (key.clone(), data.len() as u64, *hour));
        Reply::Keys(listed.collect())
    }
}

pub fn time_at(hour: i64) -> Timestamp {
    Timestamp::from_second(1_800_000_000).unwrap() + SignedDuration::from_hours(hour)
}

/// A host's clock that stands still, so that no record depends on when it was made.
struct StoppedClock;

impl Clock for StoppedClock {
    fn wall(&self) -> Timestamp {
        time_at(0)
    }

    fn monotonic(&self) -> Duration {
        Duration::ZERO
    }
}

pub type Parked = (Request, oneshot::Sender<Reply>);

/// One process's way to the store. It answers from its own contents until [`Self::start_parking`].
pub struct Client {
    pub contents: Mutex<Contents>,
    parked: Mutex<Option<Vec<Parked>>>,
}

impl Client {
    pub fn new(contents: &Contents) -> Arc<Self> {
        Arc::new(Self {
            contents: Mutex::new(contents.clone()),
            parked: Mutex::default(),
        })
    }

    pub fn catalog(self: &Arc<Self>) -> Catalog {
        let catalog = Catalog::new(self.clone(), false).with_clock(Arc::new(StoppedClock));
        catalog.identified(LocalHost::default())
    }

    pub fn start_parking(&self) {
        *self.parked.lock() = Some(Vec::new());
    }

    /// The requests that have been sent since the last call.
    pub fn take_parked(&self) -> Vec<Parked> {
        let mut parked = self.parked.lock();
        parked.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub async fn send(&self, request: Request) -> Reply {
        let (sender, reply) = oneshot::channel();
        match &mut *self.parked.lock() {
            Some(parked) if !request.is_for_identity() => parked.push((request, sender)),
            _ => return self.contents.lock().apply(&request, None),
        }
        reply.await.unwrap_or(Reply::TimedOut)
    }

    async fn write(&self, key: &str, request: Request) -> Result<(), StoreError> {
        match self.send(request).await {
            Reply::Done => Ok(()),
            Reply::AlreadyExists => Err(StoreError::AlreadyExists(key.into())),
            _ => Err(StoreError::Unavailable("timed out".into())),
        }
    }
}

#[async_trait]
impl Store for Client {
    fn describe(&self) -> String {
        "the store".into()
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Body, StoreError> {
        let data = self.read(key, range).await?;
        Ok(futures::stream::iter([Ok(data)]).boxed())
    }

    async fn read(&self, key: &str, range: Option<Range<u64>>) -> Result<Bytes, StoreError> {
        let Reply::Data(whole) = self.send(Request::Get(key.into())).await else {
            return Err(StoreError::NotFound(key.into()));
        };
        let range = range.unwrap_or(0..u64::MAX);
        let clip = |at: u64| at.min(whole.len() as u64) as usize;
        Ok(whole.slice(clip(range.start)..clip(range.end)))
    }

    async fn put(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.write(key, Request::Put(key.into(), data)).await
    }

    async fn put_new(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.write(key, Request::PutNew(key.into(), data)).await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        self.write("", Request::Delete(keys.to_vec())).await
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Vec<Entry>, StoreError> {
        let request = Request::List(prefix.into(), after.map(Into::into));
        let Reply::Keys(listed) = self.send(request).await else {
            unreachable!("no list fails");
        };
        let entry = |(key, size, hour)| Entry {
            key,
            size,
            modified: Some(time_at(hour)),
        };
        Ok(listed.into_iter().map(entry).collect())
    }

    async fn now(&self) -> Result<Option<Timestamp>, StoreError> {
        let Reply::Hour(hour) = self.send(Request::Now).await else {
            unreachable!("the clock never fails");
        };
        Ok(Some(time_at(hour)))
    }
}

/// A runtime whose time passes only when all its tasks wait.
pub fn runtime() -> tokio::runtime::Runtime {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap()
}

/// Runs work alone on a copy of `contents`, and returns the copy as the work left it.
pub fn run_alone<T>(
    contents: &Contents,
    seed: u64,
    work: impl AsyncFnOnce(&Arc<Client>) -> T,
) -> (T, Contents) {
    fastrand::seed(seed);
    let client = Client::new(contents);
    let outcome = runtime().block_on(Box::pin(work(&client)));
    (outcome, std::mem::take(&mut *client.contents.lock()))
}
