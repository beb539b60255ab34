//! One attachment: its record, its open disk, and the task that runs its [`Lifecycle`].
//!
//! The lifecycle decides. This file does what it asks of the socket and of the state directory.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use parking_lot::Mutex;
use tokio::task::JoinHandle;

use super::explain::explain;
use super::protocol::Refusal;
use super::served::Served;
use super::services::Services;
use super::socket::{self, Bound, Permissions};
use crate::catalog::SourceHold;
use crate::format::attachment::{AttachmentRecord, DiskName, Unclaimed};
use crate::format::limits::Limits;
use crate::uring::blocking;
use crate::volume::{self, Ending, Event, Lifecycle, Site, State, Volume};

const NOT_ALL_STORED: &str = "it is detached, but its last writes here may not be in the store";

/// A host's attachments. The lock is never held across an await.
pub type Table = Mutex<BTreeMap<DiskName, Arc<Attachment>>>;

pub struct Attachment {
    pub lifecycle: Arc<Lifecycle>,
    services: Arc<Services>,
    table: Arc<Table>,
    record: Mutex<AttachmentRecord>,
    /// Held while the record's file is changed.
    recording: tokio::sync::Mutex<()>,
    served: Mutex<Option<Arc<Served>>>,
    task: Mutex<Option<JoinHandle<()>>>,
}

impl Attachment {
    /// Nothing knows of it until [`Self::start`].
    pub fn new(
        services: &Arc<Services>,
        table: &Arc<Table>,
        record: AttachmentRecord,
    ) -> Arc<Self> {
        Arc::new(Self {
            lifecycle: Lifecycle::new(),
            services: Arc::clone(services),
            table: Arc::clone(table),
            record: Mutex::new(record),
            recording: Default::default(),
            served: Mutex::default(),
            task: Mutex::default(),
        })
    }

    /// Enters the table, in place of any attachment that has failed, and starts the task.
    pub fn start(self: &Arc<Self>) {
        let disk = self.record().disk;
        let replaced = self.table.lock().insert(disk, Arc::clone(self));
        if let Some(task) = replaced.and_then(|replaced| replaced.task.lock().take()) {
            task.abort();
        }
        let this = Arc::clone(self);
        *self.task.lock() = Some(tokio::spawn(
            async move { this.lifecycle.run(&*this).await },
        ));
    }

    /// Ends the task as a crash would, and leaves the disk to the next daemon.
    pub async fn stop(&self) {
        let task = self.task.lock().take();
        if let Some(task) = task {
            task.abort();
            // It ends as cancelled.
            let _ = task.await;
        }
        if let Some(served) = self.served() {
            served.suspend().await;
        }
    }

    pub fn record(&self) -> AttachmentRecord {
        self.record.lock().clone()
    }

    pub fn served(&self) -> Option<Arc<Served>> {
        self.served.lock().clone()
    }

    /// Takes the disk that a command has opened.
    pub fn set_open(&self, served: Arc<Served>, unclaimed: Option<Unclaimed>) {
        *self.served.lock() = Some(served);
        self.lifecycle.apply(Event::Attached(unclaimed));
    }

    /// The open disk, once any try at opening or closing it has ended.
    pub async fn require_served(&self) -> Result<Arc<Served>> {
        let state = self.lifecycle.settled().await;
        let disk = self.record().disk;
        match (state, self.served()) {
            (_, Some(served)) => Ok(served),
            (State::Waiting { .. }, _) => bail!("{disk} cannot be opened yet: {}", self.problem()),
            _ => bail!(Refusal::NotAttached(disk)),
        }
    }

    /// Why the disk is not open.
    pub fn problem(&self) -> String {
        match self.lifecycle.state() {
            State::Suspending(cause) | State::Failed(cause) => {
                format!("{cause} (stop any guest that had it here, then attach or detach it)")
            }
            _ => (self.lifecycle.problem()).unwrap_or_else(|| "it is being opened".to_owned()),
        }
    }

    /// Changes the record, first in its file, so that a restart keeps the change.
    pub async fn update(&self, change: impl FnOnce(&mut AttachmentRecord)) -> Result<()> {
        let _recording = self.recording.lock().await;
        let mut record = self.record();
        ensure!(!record.leaving, "{} is being detached", record.disk);
        change(&mut record);
        let state_dir = self.services.options.state_dir.clone();
        let record = blocking(move || state_dir.remember(&record).map(|()| record)).await?;
        if let Some(served) = self.served() {
            served.volume.set_limits(record.options.limits);
            served.client.set_background(record.options.standby);
        }
        *self.record.lock() = record;
        Ok(())
    }

    pub async fn rename(self: &Arc<Self>, to: DiskName) -> Result<()> {
        let _recording = self.recording.lock().await;
        let from = std::mem::replace(&mut self.record.lock().disk, to.clone());
        self.table.lock().insert(to.clone(), Arc::clone(self));
        self.table.lock().remove(&from);
        tracing::info!(volume = %to, %from, "renamed");
        let state_dir = self.services.options.state_dir.clone();
        blocking(move || state_dir.rename(&from, &to)).await
    }

    /// Once begun, a detach is carried through, by the next daemon if this one stops.
    pub async fn detach(&self, ending: Ending) -> Result<()> {
        let record = self.record();
        // Detaching frees space, so a full disk must not prevent it.
        if !record.leaving
            && let Err(error) = self.update(|record| record.leaving = true).await
        {
            tracing::warn!(volume = %record.disk, "{error:#}");
        }
        self.record.lock().leaving = true;
        match self.lifecycle.request(Event::Detach(ending)).await {
            State::Closed(outcome) => outcome.map_err(anyhow::Error::msg),
            _ => Err(anyhow!(self.problem())),
        }
    }

    /// Opens the disk of an earlier daemon, to serve it, or to detach it if it is `leaving`.
    async fn open_again(&self, leaving: bool) -> volume::Result<(Arc<Served>, Option<Unclaimed>)> {
        let services = &self.services;
        let mut record = AttachmentRecord {
            leaving,
            ..self.record()
        };
        let client = services.fetcher.client();
        let opened = services.host.reopen(&record, Arc::clone(&client)).await?;
        let volume = opened.volume.record().clone();
        let opening = std::future::ready(Ok(opened));
        Served::open(services, &mut record, &volume, client, false, opening).await
    }

    async fn serve_again(&self) -> Result<Option<Unclaimed>> {
        let record = self.record();
        let socket = bind(&self.services, &self.table, &record).await?;
        let (served, unclaimed) = self.open_again(false).await?;
        if let Err(error) = served.listen(&self.services, &record, &self.lifecycle, socket) {
            served.suspend().await;
            return Err(error);
        }
        // A command may have changed these while the disk was being opened.
        let _recording = self.recording.lock().await;
        let options = self.record().options;
        served.volume.set_limits(options.limits);
        served.client.set_background(options.standby);
        *self.served.lock() = Some(served);
        Ok(unclaimed)
    }

    /// Stores the disk's last writes. The outer error says that the disk cannot be opened yet.
    async fn store_and_release(&self) -> volume::Result<Result<()>> {
        if let Some(served) = self.served() {
            return Ok(served.close().await.map_err(Into::into));
        }
        let served = match self.open_again(true).await {
            Ok((served, _)) => served,
            Err(error) if error.may_pass() => return Err(error),
            Err(error) => return Ok(Err(error.into())),
        };
        *self.served.lock() = Some(Arc::clone(&served));
        let set_aside = served.volume.set_aside();
        Ok(match (served.close().await, set_aside.first()) {
            (Ok(()), Some(path)) => Err(anyhow!(
                "another host has served it since, so they are in {}; `foreblk repair` may take \
                 them back",
                path.display()
            )),
            (closed, _) => closed.map_err(Into::into),
        })
    }

    async fn discard(&self, record: &AttachmentRecord) -> Result<()> {
        if let Some(served) = self.served() {
            served.discard().await;
        }
        let Some(ephemeral) = &record.ephemeral else {
            return Ok(());
        };
        let Services { host, catalog, .. } = &*self.services;
        let id = record.id;
        let removed = host.remove_ephemeral(move |other| other == id).await;
        let removed = removed.and(host.erase_cached(id).await);
        if let Some(hold) = SourceHold::of(catalog, &ephemeral.volume) {
            hold.end().await;
        }
        removed.context("it is detached, but some of its files stay until the daemon starts again")
    }

    fn defer(&self, problem: String) -> Event {
        if self.lifecycle.problem().as_ref() != Some(&problem) {
            let disk = self.record().disk;
            tracing::warn!(volume = %disk, reason = problem, "cannot be opened yet; will keep trying");
        }
        Event::Deferred(problem)
    }
}

impl Site for Attachment {
    fn volume(&self) -> Option<Arc<Volume>> {
        self.served().map(|served| Arc::clone(&served.volume))
    }

    fn has_guest(&self) -> bool {
        self.served().is_some_and(|served| served.is_connected())
    }

    fn is_standby(&self) -> bool {
        self.record.lock().options.standby
    }

    /// Limits that were given on this host stand.
    async fn inherit_limits(&self, limits: Limits) {
        let inherit = |record: &mut AttachmentRecord| {
            if record.options.limits.is_unlimited() {
                record.options.limits = limits;
            }
        };
        if let Err(error) = self.update(inherit).await {
            tracing::warn!(volume = %self.record().disk, "cannot keep its guest's limits: {error:#}");
        }
    }

    async fn reopen(&self) -> Event {
        let disk = self.record().disk;
        let error = match self.serve_again().await {
            Ok(unclaimed) => {
                tracing::info!(volume = %disk, "serving again");
                return Event::Reopened(unclaimed);
            }
            Err(error) => error,
        };
        match error.downcast_ref::<volume::Error>() {
            Some(cause) if !cause.may_pass() => {
                tracing::error!(volume = %disk, reason = %cause, "will not be served again");
                Event::Failed(cause.clone())
            }
            // A fault of the socket's is not the volume's, and someone may yet mend it.
            _ => self.defer(explain(&error)),
        }
    }

    async fn suspend(&self) {
        if let Some(served) = self.served() {
            served.suspend().await;
        }
        *self.served.lock() = None;
        let record = self.record();
        let snapshot = record.disk.snapshot.as_ref();
        (self.services.host.remove_local_map(record.id, snapshot)).await;
    }

    async fn close(&self, ending: Ending) -> Event {
        let record = self.record();
        let is_frozen = record.disk.snapshot.is_some() || record.replica.is_some();
        let closed = match ending {
            _ if record.ephemeral.is_some() => self.discard(&record).await,
            Ending::Discard if !is_frozen => self.discard(&record).await,
            Ending::Leave(cause) => Err(cause).context(NOT_ALL_STORED),
            Ending::Store | Ending::Discard => match self.store_and_release().await {
                Ok(closed) => closed.context(NOT_ALL_STORED),
                Err(passing) => return self.defer(passing.to_string()),
            },
        };
        *self.served.lock() = None;
        let state_dir = self.services.options.state_dir.clone();
        let disk = record.disk.clone();
        let forgotten = blocking(move || state_dir.forget(&disk)).await;
        self.table.lock().remove(&record.disk);
        let outcome = closed.and(forgotten).map_err(|error| explain(&error));
        match &outcome {
            Ok(()) => tracing::info!(volume = %record.disk, "detached"),
            Err(problem) => tracing::warn!(volume = %record.disk, "{problem}"),
        }
        Event::Closed(outcome)
    }
}

/// Makes an attachment's socket, which refuses connections until it listens.
pub async fn bind(
    services: &Arc<Services>,
    table: &Table,
    record: &AttachmentRecord,
) -> Result<Bound> {
    let path = record.socket.clone();
    socket::check_length(&path)?;
    // A waiting attachment has no live socket, but its guest keeps trying that path.
    let rival = table.lock().iter().find_map(|(disk, other)| {
        (*disk != record.disk && other.record.lock().socket == path).then(|| disk.clone())
    });
    if let Some(rival) = rival {
        bail!(
            "the socket {} is in use by {rival}; choose another path",
            path.display()
        );
    }
    let services = Arc::clone(services);
    let access = record.options.access.clone();
    blocking(move || {
        let options = &services.options;
        let permissions = Permissions::resolve(&access, &options.socket_access)?;
        let folder = &options.socket_dir;
        if path.parent() == Some(folder) {
            let prepared = (options.state_dir).prepare_socket_dir(folder, permissions.is_shared());
            prepared.with_context(|| format!("cannot create {}", folder.display()))?;
        }
        Bound::new(&path, permissions)
    })
    .await
}
