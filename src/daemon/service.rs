//! The daemon's life: starting, becoming ready, and stopping so that guests ride through.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::capacity::Capacity;
use super::job::open_host;
use super::socket::{Bound, Permissions};
use super::{AttachOptions, Daemon, DiskName, Options, State, control, http, stop_requested};
use crate::cache::Cache;
use crate::catalog::{self, Catalog};
use crate::prefetch::Prefetcher;
use crate::store::StoreError;
use crate::uring::{Disk, SystemDisk, blocking};
use crate::vhost::Peers;
use crate::volume::ephemeral_folder;

/// The daemon calls itself ready without the store, or without the disks that are still opening,
/// once it has waited this long for any of them.
const READY_PATIENCE: Duration = Duration::from_secs(10);
/// How long a stop waits for data to reach the store. The rest is safe in the logs.
const LAST_UPLOAD: Duration = Duration::from_secs(5);
const FIRST_SWEEP: Duration = Duration::from_secs(5 * 60);
const SWEEP_EVERY: Duration = Duration::from_secs(60 * 60);

/// Runs the daemon until a signal stops it. `disks` are attached before it is ready.
pub async fn serve(catalog: Catalog, options: Options, disks: Vec<DiskName>) -> Result<()> {
    serve_until(catalog, options, disks, stop_requested()?).await
}

pub async fn serve_until(
    catalog: Catalog,
    mut options: Options,
    disks: Vec<DiskName>,
    stopped: impl Future<Output = ()>,
) -> Result<()> {
    let state_dir = options.state_dir.clone();
    let _lock = state_dir.lock()?;
    let capacity = Capacity::raise()?;
    drop(SystemDisk.ring()?);
    Permissions::resolve(&options.socket_access, &options.socket_access)?;
    raise_file_limit();
    let scrapes = bind_metrics(&mut options).await?;
    let daemon = blocking(move || Daemon::open(catalog, options, capacity)).await?;

    let commands = state_dir.with_control_socket(|path| {
        let (listener, file) = Bound::new(path, Permissions::PRIVATE)?.listen()?;
        // The path means something only during this call. A dead socket reads as no daemon.
        file.keep();
        listener.set_nonblocking(true)?;
        anyhow::Ok(UnixListener::from_std(listener)?)
    })??;
    let records = state_dir.recall_all()?;
    daemon.remove_ephemeral_leftovers(&records).await;
    let records = records.into_iter();
    let restoring = records.map(|record| daemon.restore(record)).collect();
    let control = tokio::spawn(control::serve(commands, Arc::clone(&daemon)));
    if let Some(listener) = scrapes {
        tokio::spawn(http::serve(listener, Arc::clone(&daemon)));
    }

    let outcome = tokio::select! {
        failed = daemon.run(restoring, disks) => failed,
        () = stopped => Ok(()),
    };
    control.abort();
    daemon.stop().await;
    outcome
}

/// Each volume takes a few descriptors, and each of a guest's queues two more.
fn raise_file_limit() {
    let raised = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    if let Err(error) = raised {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}

/// Notes the port that was given, in case any was asked for.
async fn bind_metrics(options: &mut Options) -> Result<Option<TcpListener>> {
    let Some(address) = &mut options.metrics else {
        return Ok(None);
    };
    let listener = TcpListener::bind(*address).await;
    let listener = listener.with_context(|| format!("cannot serve metrics on {address}"))?;
    *address = listener.local_addr()?;
    Ok(Some(listener))
}

fn notify_systemd(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}

/// glibc makes up to eight heaps a core, and each keeps the buffers of the objects that it once
/// held. With few heaps they are reused instead, and memory does not grow with the host's cores.
///
/// It also returns any large buffer to the kernel at once, until it has seen one of an object's size.
/// A download would then fault in new pages for each batch of frames.
fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    for (parameter, value) in [
        (libc::M_ARENA_MAX, 2),
        (libc::M_MMAP_THRESHOLD, 32 << 20),
        (libc::M_TRIM_THRESHOLD, 48 << 20),
    ] {
        // SAFETY: this sets one of the allocator's parameters, under the allocator's own lock.
        unsafe { libc::mallopt(parameter, value) };
    }
}

impl Daemon {
    fn open(catalog: Catalog, options: Options, capacity: Capacity) -> Result<Arc<Self>> {
        tune_allocator();
        let catalog = catalog.with_ephemeral_streams(ephemeral_folder(options.state_dir.path()))?;
        let (folder, mode) = (options.state_dir.cache(), options.io_mode);
        let cache = Cache::open_with(
            &SystemDisk,
            &folder,
            options.cache_bytes,
            mode,
            options.eviction,
        )
        .with_context(|| format!("cannot open the cache in {}", folder.display()))?;
        let tuning = options.tuning;
        let (fetcher, host) = open_host(&catalog, &options.state_dir, cache, tuning)?;
        Ok(Arc::new(Self {
            peers: Arc::new(Peers::open(options.state_dir.peers())),
            prefetcher: Prefetcher::new(&catalog, &fetcher, options.preload, options.predict)
                .context("cannot start the learning thread")?,
            options,
            catalog,
            fetcher,
            host,
            attachments: Default::default(),
            locks: Default::default(),
            ready: false.into(),
            capacity,
        }))
    }

    /// Returns only if the daemon cannot become ready.
    async fn run(
        self: &Arc<Self>,
        mut restoring: FuturesUnordered<oneshot::Receiver<()>>,
        disks: Vec<DiskName>,
    ) -> Result<()> {
        // With guests to serve, the daemon stays up whatever the store says.
        if restoring.is_empty() {
            self.probe_store().await?;
        }
        while let Ok(Some(_)) = timeout(READY_PATIENCE, restoring.next()).await {}
        self.attach_all(disks).await?;

        self.ready.store(true, SeqCst);
        notify_systemd(NotifyState::Ready);
        let state_dir = self.options.state_dir.path().display();
        tracing::info!(store = self.catalog.store().describe(), %state_dir, "ready");

        sleep(FIRST_SWEEP).await;
        loop {
            match catalog::sweep(&self.catalog).await {
                Ok(0) => {}
                Ok(streams) => tracing::info!(streams, "removed what interrupted commands left"),
                Err(error) => tracing::warn!(%error, "cannot sweep the store now"),
            }
            sleep(SWEEP_EVERY).await;
        }
    }

    /// Finds a mistake in the settings at once, and spares the first attach the probe.
    async fn probe_store(&self) -> Result<()> {
        match timeout(READY_PATIENCE, self.catalog.require_create_only()).await {
            Ok(Err(catalog::Error::Store(StoreError::Unavailable(error)))) => {
                tracing::warn!(error, "the store cannot be reached");
            }
            Ok(Err(error)) if error.is_full() => tracing::warn!(%error, "the store is full"),
            Ok(probed) => probed?,
            Err(_) => tracing::warn!("the store does not answer"),
        }
        Ok(())
    }

    /// Attaches those that are not restored. If one fails, the others are detached again.
    async fn attach_all(self: &Arc<Self>, mut disks: Vec<DiskName>) -> Result<()> {
        disks.retain(|disk| {
            self.attachment(disk)
                .is_none_or(|known| known.record.leaving)
        });
        let attach = |disk: &DiskName| self.attach(disk.clone(), AttachOptions::default());
        let outcomes = join_all(disks.iter().map(attach)).await;
        let Some(error) = outcomes.into_iter().find_map(Result::err) else {
            return Ok(());
        };
        let undo = |disk| self.detach(disk, super::protocol::Detach::Always);
        join_all(disks.into_iter().map(undo)).await;
        Err(error)
    }

    /// Operations still under way end as they would in a crash, which each of them survives.
    async fn stop(&self) {
        self.ready.store(false, SeqCst);
        notify_systemd(NotifyState::Stopping);
        let states = self.all_attachments().into_iter().map(|known| known.state);
        let open: Vec<_> = states
            .filter_map(|state| match state {
                State::Open(served) => Some(served),
                _ => None,
            })
            .collect();
        // Guests are served meanwhile, so an upgrade costs them no more than the restart itself.
        let uploads = join_all(open.iter().map(|served| served.volume.sync()));
        let traces = join_all(open.iter().map(|served| served.prefetch.finish()));
        let (uploads, _) =
            tokio::join!(timeout(LAST_UPLOAD, uploads), timeout(LAST_UPLOAD, traces));
        if uploads.is_err() {
            tracing::warn!("some writes are only on this host, until the daemon runs again");
        }
        join_all(open.iter().map(|served| served.suspend())).await;
        let cache = Arc::clone(self.fetcher.cache());
        blocking(move || cache.save()).await;
        match open.len() {
            0 => tracing::info!("stopped"),
            volumes => tracing::info!(volumes, "stopped; the next daemon serves these again"),
        }
    }
}
