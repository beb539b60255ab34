//! The daemon's life: starting, becoming ready, and stopping so that guests ride through.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::net::{TcpListener, UnixListener};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::attachment::Attachment;
use super::capacity::Capacity;
use super::protocol::Detach;
use super::registry::Daemon;
use super::services::{Options, Services};
use super::signals::stop_requested;
use super::socket::{Bound, Permissions};
use super::{control, http};
use crate::catalog::{self, Catalog};
use crate::format::StreamId;
use crate::format::attachment::{AttachOptions, AttachmentRecord, DiskName};
use crate::store::StoreError;
use crate::uring::{Disk, SystemDisk, blocking};
use crate::volume::{Ending, Event};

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

/// It fails if a task that all disks need has died. Whatever supervises the daemon then starts it
/// again, and guests only pause.
pub async fn serve_until(
    catalog: Catalog,
    mut options: Options,
    disks: Vec<DiskName>,
    stopped: impl Future<Output = ()>,
) -> Result<()> {
    let _lock = options.state_dir.lock()?;
    let capacity = Capacity::raise(options.workers)?;
    drop(SystemDisk.ring()?);
    Permissions::resolve(&options.socket_access, &options.socket_access)?;
    raise_file_limit();
    tune_allocator();
    let scrapes = bind_metrics(&mut options).await?;
    let services = blocking(move || Services::open(catalog, options)).await?;
    (Daemon::new(services, capacity).serve(scrapes, disks, stopped)).await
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
    async fn serve(
        self: Arc<Self>,
        scrapes: Option<TcpListener>,
        disks: Vec<DiskName>,
        stopped: impl Future<Output = ()>,
    ) -> Result<()> {
        let state_dir = &self.services.options.state_dir;
        let commands = state_dir.with_control_socket(|path| {
            let (listener, file) = Bound::new(path, Permissions::PRIVATE)?.listen()?;
            // The path means something only during this call. A dead socket reads as no daemon.
            file.keep();
            listener.set_nonblocking(true)?;
            anyhow::Ok(UnixListener::from_std(listener)?)
        })??;
        self.restore(state_dir.recall_all()?).await;
        let mut servers = JoinSet::new();
        servers.spawn(control::serve(commands, Arc::clone(&self)));
        if let Some(listener) = scrapes {
            servers.spawn(http::serve(listener, Arc::clone(&self)));
        }

        let died = |task| {
            Err(anyhow!(
                "{task} has died; start the daemon again, which loses nothing"
            ))
        };
        let outcome = tokio::select! {
            biased;
            () = self.services.fetcher.ended() => died("the download scheduler"),
            _ = servers.join_next() => died("the server of commands or of metrics"),
            () = stopped => Ok(()),
            failed = self.run(disks) => failed,
        };
        servers.abort_all();
        self.stop().await;
        outcome
    }

    /// Takes up the attachments of the last daemon.
    async fn restore(&self, records: Vec<AttachmentRecord>) {
        let kept: Vec<StreamId> = records.iter().map(|record| record.id).collect();
        let removed = (self.services.host).remove_ephemeral(move |id| !kept.contains(&id));
        if let Err(error) = removed.await {
            tracing::warn!(%error, "cannot remove what is left of an ephemeral volume");
        }
        for record in records {
            // An ephemeral volume's flushes were never synced, so it ends with the machine's boot.
            let ephemeral = record.ephemeral.as_ref();
            let has_ended = ephemeral.is_some_and(|it| it.boot != SystemDisk.boot_id());
            let first = if record.leaving || has_ended {
                Event::Detach(Ending::Store)
            } else {
                Event::Retry
            };
            let attachment = Attachment::new(&self.services, &self.attachments, record);
            attachment.lifecycle.apply(first);
            attachment.start();
        }
    }

    /// Returns only if the daemon cannot become ready.
    async fn run(&self, disks: Vec<DiskName>) -> Result<()> {
        let mut restoring: FuturesUnordered<_> = (self.all_attachments().into_iter())
            .map(|restored| async move { restored.lifecycle.settled().await })
            .collect();
        // With guests to serve, the daemon stays up whatever the store says.
        if restoring.is_empty() {
            self.probe_store().await?;
        }
        while let Ok(Some(_)) = timeout(READY_PATIENCE, restoring.next()).await {}
        self.attach_all(disks).await?;

        self.ready.store(true, SeqCst);
        notify_systemd(NotifyState::Ready);
        let state_dir = self.services.options.state_dir.path().display();
        tracing::info!(store = self.services.catalog.store().describe(), %state_dir, "ready");

        sleep(FIRST_SWEEP).await;
        loop {
            match catalog::sweep(&self.services.catalog).await {
                Ok(0) => {}
                Ok(streams) => tracing::info!(streams, "removed what interrupted commands left"),
                Err(error) => tracing::warn!(%error, "cannot sweep the store now"),
            }
            if let Err(error) = self.sweep_host().await {
                tracing::warn!(%error, "cannot erase the data of removed volumes now");
            }
            sleep(SWEEP_EVERY).await;
        }
    }

    /// Finds a mistake in the settings at once, and spares the first attach the probe.
    async fn probe_store(&self) -> Result<()> {
        match timeout(READY_PATIENCE, self.services.catalog.require_create_only()).await {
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
    async fn attach_all(&self, mut disks: Vec<DiskName>) -> Result<()> {
        disks.retain(|disk| {
            self.attachment(disk)
                .is_none_or(|known| known.record().leaving)
        });
        let attach = |disk: &DiskName| self.attach(disk.clone(), AttachOptions::default());
        let outcomes = join_all(disks.iter().map(attach)).await;
        let Some(error) = outcomes.into_iter().find_map(Result::err) else {
            return Ok(());
        };
        let undo = |disk| self.detach(disk, Detach::Always);
        join_all(disks.into_iter().map(undo)).await;
        Err(error)
    }

    /// Operations still under way end as they would in a crash, which each of them survives.
    async fn stop(&self) {
        self.ready.store(false, SeqCst);
        notify_systemd(NotifyState::Stopping);
        let attachments = self.all_attachments();
        let open: Vec<_> = attachments.iter().filter_map(|it| it.served()).collect();
        // Guests are served meanwhile, so an upgrade costs them no more than the restart itself.
        let uploads = join_all(open.iter().map(|served| served.volume.sync()));
        let traces = join_all(open.iter().map(|served| served.prefetch.finish()));
        let (uploads, _) =
            tokio::join!(timeout(LAST_UPLOAD, uploads), timeout(LAST_UPLOAD, traces));
        if uploads.is_err() {
            tracing::warn!("some writes are only on this host, until the daemon runs again");
        }
        join_all(attachments.iter().map(|attachment| attachment.stop())).await;
        self.attachments.lock().clear();
        let cache = Arc::clone(self.services.fetcher.cache());
        blocking(move || cache.save()).await;
        match open.len() {
            0 => tracing::info!("stopped"),
            volumes => tracing::info!(volumes, "stopped; the next daemon serves these again"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::StateDir;
    use crate::store::{self, Overrides};
    use crate::volume::Tuning;

    #[tokio::test]
    async fn the_daemon_fails_when_its_download_scheduler_dies() {
        let folder = tempfile::tempdir().unwrap();
        let location = folder.path().join("store").display().to_string();
        let state_dir = StateDir::new(&folder.path().join("state"));
        let _lock = state_dir.lock().unwrap();
        let options = Options {
            store: location.clone(),
            endpoint: None,
            cache_bytes: 1 << 20,
            eviction: Default::default(),
            preload: Default::default(),
            predict: Default::default(),
            tuning: Tuning::new(0, Default::default()),
            io_mode: Default::default(),
            workers: 1,
            socket_dir: state_dir.sockets(),
            socket_access: Default::default(),
            metrics: None,
            state_dir,
        };
        let catalog = Catalog::new(
            store::open(&location, &Overrides::default()).unwrap(),
            false,
        );
        // The scheduler is spawned on this other runtime, and dies with it.
        let doomed = tokio::runtime::Runtime::new().unwrap();
        let opening = doomed.spawn_blocking(|| Services::open(catalog, options));
        let daemon = Daemon::new(opening.await.unwrap().unwrap(), Capacity::raise(1).unwrap());
        let kill_when_ready = async {
            while !daemon.ready.load(SeqCst) {
                sleep(Duration::from_millis(5)).await;
            }
            doomed.shutdown_background();
            sleep(Duration::from_secs(60)).await;
        };
        let outcome = Arc::clone(&daemon)
            .serve(None, vec![], kill_when_ready)
            .await;
        assert!(
            outcome
                .unwrap_err()
                .to_string()
                .contains("download scheduler")
        );
    }
}
