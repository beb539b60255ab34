//! Answers `NBD_CMD_BLOCK_STATUS`. Allocation is in memory. A dirty bitmap may need the store, so
//! a request that involves one is answered on the async runtime, and holds up no other command.

use std::ops::Range;
use std::sync::{Arc, mpsc};

use tokio::runtime::Handle;
use tokio::sync::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::outbox::Outbox;
use super::wire::reply::{self, Extent, Failure, STATE_DIRTY, STATE_HOLE_ZERO};
use super::wire::request::{Cookie, Request};
use crate::util::wakeup::Wakeup;
use crate::volume::{Changes, Survey, Volume};

/// A reply may cover less than was asked for, and the client then asks for the rest.
const MAX_EXTENTS: usize = 1024;

type Outcome = (Cookie, Result<Vec<u8>, Failure>);

/// The source of a selected context.
pub enum Source {
    Allocation,
    DirtyBitmap(Box<Changes>),
}

pub struct BlockStatus {
    volume: Arc<Volume>,
    /// Absent if allocation is the only context. Requests take turns, which bounds their memory.
    sources: Option<Arc<Mutex<Vec<Source>>>>,
    runtime: Handle,
    wakeup: Arc<Wakeup>,
    outcomes: (mpsc::Sender<Outcome>, mpsc::Receiver<Outcome>),
    unanswered: usize,
    closed: CancellationToken,
    _close_on_drop: DropGuard,
}

impl BlockStatus {
    pub fn new(
        volume: Arc<Volume>,
        sources: Vec<Source>,
        runtime: Handle,
        wakeup: Arc<Wakeup>,
    ) -> Self {
        let needs_store = (sources.iter()).any(|source| matches!(source, Source::DirtyBitmap(_)));
        let closed = CancellationToken::new();
        Self {
            volume,
            sources: needs_store.then(|| Arc::new(Mutex::new(sources))),
            runtime,
            wakeup,
            outcomes: mpsc::channel(),
            unanswered: 0,
            _close_on_drop: closed.clone().drop_guard(),
            closed,
        }
    }

    pub fn unanswered(&self) -> usize {
        self.unanswered
    }

    pub fn start(&mut self, request: Request, one_extent: bool, outbox: &mut Outbox) {
        let query = Query {
            bytes: request.bytes,
            most: if one_extent { 1 } else { MAX_EXTENTS },
        };
        let cookie = request.cookie;
        let Some(sources) = self.sources.clone() else {
            let extents = query.allocation(&self.volume);
            return outbox.push_encoded(reply::block_status(cookie, &[extents]));
        };
        self.unanswered += 1;
        let (volume, wakeup) = (Arc::clone(&self.volume), Arc::clone(&self.wakeup));
        let outcomes = self.outcomes.0.clone();
        let answer = async move {
            let contexts = query.all(&volume, &mut sources.lock().await).await;
            let encoded = contexts.map(|contexts| reply::block_status(cookie, &contexts));
            if outcomes.send((cookie, encoded)).is_ok() {
                wakeup.wake();
            }
        };
        (self.runtime).spawn(self.closed.clone().run_until_cancelled_owned(answer));
    }

    /// Puts the replies that are ready in the outbox.
    pub fn poll(&mut self, outbox: &mut Outbox) {
        while self.unanswered > 0
            && let Ok((cookie, outcome)) = self.outcomes.1.try_recv()
        {
            self.unanswered -= 1;
            match outcome {
                Ok(encoded) => outbox.push_encoded(encoded),
                Err(failure) => outbox.fail(cookie, failure),
            }
        }
    }
}

struct Query {
    bytes: Range<u64>,
    /// How many extents each context may give.
    most: usize,
}

impl Query {
    async fn all(
        &self,
        volume: &Volume,
        sources: &mut [Source],
    ) -> Result<Vec<Vec<Extent>>, Failure> {
        let mut contexts = Vec::new();
        for source in sources {
            contexts.push(match source {
                Source::Allocation => self.allocation(volume),
                Source::DirtyBitmap(changes) => self.dirty(changes).await?,
            });
        }
        Ok(contexts)
    }

    fn allocation(&self, volume: &Volume) -> Vec<Extent> {
        let survey = volume.allocation(self.bytes.clone(), self.most);
        self.extents(survey, 0, STATE_HOLE_ZERO)
    }

    async fn dirty(&self, changes: &mut Changes) -> Result<Vec<Extent>, Failure> {
        match changes.survey(self.bytes.clone(), self.most).await {
            Ok(survey) => Ok(self.extents(survey, STATE_DIRTY, 0)),
            Err(error) => {
                tracing::warn!(%error, "cannot compare two snapshots");
                Err(Failure::Unreadable)
            }
        }
    }

    fn extents(&self, survey: Survey, inside: u32, outside: u32) -> Vec<Extent> {
        let known = self.bytes.start..self.bytes.end.min(survey.end);
        let extents = reply::extents(known, survey.marked.into_iter(), inside, outside);
        extents.take(self.most).collect()
    }
}
