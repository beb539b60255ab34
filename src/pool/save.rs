//! `pool save`: boots one VM, and stores it as its image's saved state.
//!
//! The VM has a directory like any of the pool's, in a folder of its own, so it needs no manager.
//! Its QEMU dies with the command, and whoever next locks that folder removes its volume.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::config::Config;
use super::home::Home;
use super::vm::Backend;
use crate::daemon::explain;
use crate::format::Name;
use crate::format::record::ImageRecord;
use crate::format::saved::state_name;
use crate::util::progress::Progress;
use crate::{catalog, import};

/// If `stop` ends first, nothing is left, and any earlier state stays.
pub async fn save(
    config: &Config,
    image: &Name,
    state_dir: &Path,
    backend: &Backend,
    progress: Arc<dyn Progress>,
    stop: impl Future<Output = ()>,
) -> Result<ImageRecord> {
    let settings = config.to_save(image)?;
    let name = state_name(image)?;
    backend.daemon.status().await?;
    let names = backend.catalog.names();
    futures::try_join!(names.image(image), names.replaceable(&name))?;
    let home = Home::of_saves(state_dir);
    let _lock = home.lock().await?;
    remove_all(&home, backend).await?;

    let (dir, cancel) = (home.new_vm(), CancellationToken::new());
    let mut work = std::pin::pin!(async {
        progress.wait("booting");
        let stopped = backend.capture(&dir, image, settings, &cancel).await?;
        let (catalog, stop) = (&backend.catalog, cancel.cancelled());
        anyhow::Ok(import::save_state(catalog, &name, stopped, progress, stop).await?)
    });
    let saved = tokio::select! {
        saved = &mut work => saved,
        () = stop => {
            cancel.cancel();
            work.await
        }
    };
    if let Err(error) = backend.destroy(&dir).await {
        let reason = explain(&error);
        warn!(reason, "cannot remove the VM yet; `pool drain` will");
    }
    saved
}

/// Removes the VM of a `pool save` that was killed. `backend` is called only if there is one.
pub async fn remove_abandoned_save(state_dir: &Path, backend: impl FnOnce() -> Result<Backend>) {
    let home = Home::of_saves(state_dir);
    if home.vms().unwrap_or_default().is_empty() {
        return;
    }
    let Ok(_lock) = home.lock().await else {
        return;
    };
    if let Err(error) = async { remove_all(&home, &backend()?).await }.await {
        warn!("{}", explain(&error));
    }
}

async fn remove_all(home: &Home, backend: &Backend) -> Result<()> {
    for dir in home.vms()? {
        let destroyed = backend.destroy(&dir).await;
        destroyed.context("cannot remove the VM of an earlier `pool save`")?;
        catalog::sweep(&backend.catalog).await?;
    }
    Ok(())
}
