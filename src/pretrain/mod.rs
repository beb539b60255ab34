//! Records an image's boots before anyone needs them, by booting throwaway clones under QEMU.
//!
//! It runs a daemon of its own in a temporary folder, so it needs none on the host and disturbs none.
//! However it ends, short of being killed, it leaves no volume behind.

mod guest;

use std::path::Path;
use std::pin::{Pin, pin};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

pub use guest::{Accelerator, Firmware, Machine};

use crate::catalog::{self, Base, Catalog, Source};
use crate::daemon::{self, AttachOptions, Client, Offline, StateDir, Status, stop_requested};
use crate::format::Name;
use crate::format::attachment::Fill;
use crate::prefetch::boot;
use crate::uring::IoMode;
use crate::util::scratch_folder;
use crate::volume::Tuning;

const CACHE_BYTES: u64 = 4 << 30;
const LOG_BYTES: u64 = 1 << 30;
const POLL: Duration = Duration::from_millis(20);
const DISCONNECTION_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Pretraining {
    pub catalog: Catalog,
    /// The catalog's store, as the user wrote it.
    pub store: String,
    pub image: Name,
    pub boots: u32,
    pub trace_time: Duration,
    pub machine: Machine,
}

fn tuning() -> Tuning {
    Tuning::new(LOG_BYTES, IoMode::default())
}

impl Pretraining {
    /// Adds the boots to the image's. `starting` is given the number of each, from 1.
    pub async fn record(&self, starting: impl Fn(u32)) -> Result<()> {
        let mut stop = pin!(stop_requested()?);
        let parent = scratch_folder();
        let folder = (tempfile::Builder::new().prefix("foreblk-pretrain."))
            .tempdir_in(std::path::absolute(&parent)?)
            .with_context(|| format!("cannot use {}; set TMPDIR", parent.display()))?;
        let (folder, done) = (folder.path(), CancellationToken::new());
        let state_dir = folder.join("state");
        let options = self.daemon_options(StateDir::new(&state_dir));
        let serve = daemon::serve_until(self.catalog.clone(), options, vec![], done.cancelled());
        let boots = async {
            let _done = done.clone().drop_guard();
            let daemon = Client::new(&state_dir, None);
            while !daemon.status().await.is_ok_and(|status| status.ready) {
                sleep(POLL).await;
            }
            let host = Offline::new(self.catalog.clone(), StateDir::new(&state_dir), tuning())?;
            for number in 1..=self.boots {
                starting(number);
                self.boot_clone(&daemon, &host, folder, stop.as_mut())
                    .await?;
            }
            anyhow::Ok(())
        };
        tokio::try_join!(serve, boots).map(drop)
    }

    fn daemon_options(&self, state_dir: StateDir) -> daemon::Options {
        daemon::Options {
            store: daemon::store_identity(&self.store),
            endpoint: crate::store::endpoint(&self.store),
            cache_bytes: CACHE_BYTES,
            eviction: Default::default(),
            preload: boot::Config {
                trace_time: self.trace_time,
                auto_train: false,
                fill: Fill::Auto,
            },
            predict: Default::default(),
            tuning: tuning(),
            io_mode: IoMode::default(),
            workers: 1,
            socket_dir: state_dir.sockets(),
            socket_access: Default::default(),
            metrics: None,
            state_dir,
        }
    }

    async fn boot_clone(
        &self,
        daemon: &Client,
        host: &Offline,
        folder: &Path,
        stop: Pin<&mut impl Future<Output = ()>>,
    ) -> Result<()> {
        let volume: Name = format!("pretrain-{:08x}", fastrand::u32(..)).parse()?;
        let base = Base::Clone {
            from: Source::Image(self.image.clone()),
            size: None,
        };
        catalog::create_volume(&self.catalog, &volume, &base).await?;
        let boot = async {
            let options = AttachOptions::default();
            let socket = daemon.attach(volume.clone().into(), options).await?.socket;
            let reads = async || {
                let volumes = daemon.status().await?.volumes;
                anyhow::Ok(volumes.iter().map(|disk| disk.activity.reads).sum::<u64>())
            };
            // Only the guest is cut short: a request to the store could land after the clean-up.
            let booted = tokio::select! {
                biased;
                () = stop => Err(anyhow!("interrupted")),
                booted = self.machine.boot(folder, &socket, reads) => booted,
            };
            wait_for_disconnection(daemon).await;
            let detached = daemon.detach(volume.clone().into(), true).await;
            booted.and(detached.map_err(anyhow::Error::from))
        };
        let booted = boot.await;
        let removed = host.remove(&volume, true).await;
        booted.and(removed.with_context(|| format!("cannot remove volume {volume}")))
    }
}

/// The daemon notices a moment late that QEMU has ended. A detach before that would warn of a guest.
async fn wait_for_disconnection(daemon: &Client) {
    let has_guest = |status: Status| status.volumes.iter().any(|disk| disk.activity.connected);
    let disconnected = async {
        while daemon.status().await.is_ok_and(has_guest) {
            sleep(POLL).await;
        }
    };
    // After a timeout, the detach's warning is true.
    let _ = timeout(DISCONNECTION_TIMEOUT, disconnected).await;
}
