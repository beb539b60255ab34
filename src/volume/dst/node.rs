//! A simulated daemon with one attachment, which the real [`Lifecycle`] runs.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::Check;
use super::daemon::{self, Daemon};
use super::disk::SimDisk;
use super::process::{PATIENCE, Process};
use super::world::World;
use crate::format::attachment::{AttachOptions, AttachmentRecord};
use crate::format::limits::Limits;
use crate::format::record::VolumeRecord;
use crate::volume::{Ending, Event, Guest, Host, Lifecycle, Site, Start, State, Volume};

struct SimSite {
    host: Arc<Host>,
    record: AttachmentRecord,
    volume: Mutex<Option<Arc<Volume>>>,
}

impl SimSite {
    async fn open(&self, leaving: bool) -> Event {
        let record = AttachmentRecord {
            leaving,
            ..self.record.clone()
        };
        match Box::pin(self.host.reopen(&record, self.host.fetcher.client())).await {
            Ok(opened) => {
                *self.volume.lock() = Some(opened.volume);
                Event::Reopened(opened.unclaimed)
            }
            Err(error) if error.may_pass() => Event::Deferred(error.to_string()),
            Err(error) => Event::Failed(error),
        }
    }
}

impl Site for SimSite {
    fn volume(&self) -> Option<Arc<Volume>> {
        self.volume.lock().clone()
    }

    fn has_guest(&self) -> bool {
        true
    }

    fn is_standby(&self) -> bool {
        false
    }

    async fn inherit_limits(&self, _: Limits) {}

    async fn reopen(&self) -> Event {
        self.open(false).await
    }

    async fn suspend(&self) {
        let volume = self.volume.lock().take();
        if let Some(volume) = volume {
            volume.suspend().await;
        }
    }

    async fn close(&self, ending: Ending) -> Event {
        if let Ending::Leave(cause) = ending {
            return Event::Closed(Err(cause.to_string()));
        }
        if self.volume().is_none() {
            match self.open(true).await {
                Event::Failed(error) => return Event::Closed(Err(error.to_string())),
                deferred @ Event::Deferred(_) => return deferred,
                _ => {}
            }
        }
        let volume = self.volume.lock().take().unwrap();
        Event::Closed(volume.detach().await.map_err(|error| error.to_string()))
    }
}

pub struct Node {
    pub lifecycle: Arc<Lifecycle>,
    pub machine: usize,
    site: Arc<SimSite>,
    disk: SimDisk,
    task: JoinHandle<()>,
    is_doomed: bool,
    is_leaving: bool,
}

impl Node {
    fn new(site: SimSite, disk: SimDisk, machine: usize, first: Event) -> Self {
        let site = Arc::new(site);
        let lifecycle = Lifecycle::new();
        let is_leaving = matches!(first, Event::Detach(_));
        lifecycle.apply(first);
        let task = tokio::spawn({
            let site = Arc::clone(&site);
            let lifecycle = Arc::clone(&lifecycle);
            let process = Arc::clone(&disk.process);
            async move { _ = process.run(Box::pin(lifecycle.run(&*site))).await }
        });
        Self {
            lifecycle,
            machine,
            site,
            disk,
            task,
            is_doomed: false,
            is_leaving,
        }
    }

    /// Puts a running daemon's volume under a lifecycle.
    pub fn around(daemon: &Daemon, record: &VolumeRecord) -> Self {
        let site = SimSite {
            host: Arc::clone(&daemon.volume.disk.host),
            record: daemon::attachment(record),
            volume: Mutex::new(Some(Arc::clone(&daemon.volume))),
        };
        Self::new(
            site,
            daemon.disk.clone(),
            daemon.machine,
            Event::Attached(None),
        )
    }

    pub fn die_after(&mut self, calls: u32) {
        self.is_doomed = true;
        self.disk.process.die_after(calls);
    }

    pub fn is_doomed(&self) -> bool {
        self.is_doomed
    }

    pub fn is_dead(&self) -> bool {
        self.disk.process.is_dead()
    }

    /// One try at running the guest's queues, as the vhost-user server makes it.
    pub fn start(&self, guest: &Guest) -> Start {
        let Some(volume) = self.site.volume() else {
            return match self.lifecycle.state() {
                State::Failed(cause) => Start::Never(cause.to_string()),
                _ => Start::Later,
            };
        };
        match volume.recognize(guest, None) {
            Ok(_) => self.lifecycle.start(guest.clone()),
            Err(refusal) => Start::Never(refusal.to_string()),
        }
    }

    /// Begins a detach, unless one is under way.
    pub fn detach(&mut self) -> State {
        self.is_leaving = true;
        self.lifecycle.apply(Event::Detach(Ending::Store));
        self.lifecycle.state()
    }

    /// Ends the lifecycle of a daemon that serves its guest, and leaves the volume running.
    pub fn into_parts(self) -> (Arc<Volume>, SimDisk) {
        self.task.abort();
        let volume = self.site.volume().unwrap();
        volume.set_eager(false);
        (volume, self.disk)
    }

    /// Returns its machine.
    pub fn kill(self) -> usize {
        self.end();
        self.machine
    }

    fn end(&self) {
        self.task.abort();
        self.disk.kill();
        *self.site.volume.lock() = None;
    }
}

impl World {
    /// Starts daemons until one is up, since a fault may stop any.
    async fn boot_site(&self, machine: usize) -> (SimSite, SimDisk) {
        let since = Instant::now();
        loop {
            let disk = SimDisk::new(&self.machines[machine], &Process::new(&self.weather));
            if let Ok(host) = daemon::boot(&disk, &self.bucket, self.tuning) {
                let site = SimSite {
                    host,
                    record: daemon::attachment(&self.record),
                    volume: Mutex::default(),
                };
                return (site, disk);
            }
            disk.kill();
            self.weather.relent(since.elapsed());
            sleep(Duration::from_secs(1)).await;
        }
    }

    /// `attach --incoming`
    pub async fn expect_guest(&self, machine: usize) -> Check<Node> {
        let (site, disk) = self.boot_site(machine).await;
        let options = AttachOptions {
            incoming: true,
            ..AttachOptions::default()
        };
        let since = Instant::now();
        let opened = loop {
            let client = site.host.fetcher.client();
            match Box::pin(site.host.attach(&self.record, None, &options, client)).await {
                Ok(opened) => break opened,
                Err(error) if error.may_pass() && since.elapsed() < PATIENCE => {}
                Err(error) => return Err(format!("an incoming attach failed: {error}")),
            }
            self.weather.relent(since.elapsed());
            sleep(Duration::from_secs(1)).await;
        };
        *site.volume.lock() = Some(opened.volume);
        Ok(Node::new(
            site,
            disk,
            machine,
            Event::Attached(opened.unclaimed),
        ))
    }

    /// Restarts a daemon that has died.
    pub async fn revive(&self, node: &mut Node) {
        if !node.is_dead() || matches!(node.lifecycle.state(), State::Closed(Ok(()))) {
            return;
        }
        node.end();
        let (site, disk) = self.boot_site(node.machine).await;
        let first = if node.is_leaving {
            Event::Detach(Ending::Store)
        } else {
            Event::Retry
        };
        *node = Node::new(site, disk, node.machine, first);
    }
}
