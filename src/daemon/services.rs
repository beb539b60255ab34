//! What all of a daemon's attachments share: its settings, its store, its cache and its predictors.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::state_dir::StateDir;
use crate::cache::evict::Policy;
use crate::cache::{Cache, Fetcher};
use crate::catalog::Catalog;
use crate::format::attachment::SocketAccess;
use crate::prefetch::{Prefetcher, boot, runtime};
use crate::uring::{IoMode, SystemDisk};
use crate::volume::{Host, Peers, Tuning, ephemeral_folder};

pub const DEFAULT_CACHE_BYTES: u64 = 20 << 30;
pub const DEFAULT_LOG_BYTES: u64 = 4 << 30;

pub struct Options {
    pub state_dir: StateDir,
    /// As [`super::store_identity`] spells it.
    pub store: String,
    /// As [`crate::store::endpoint`] spells it.
    pub endpoint: Option<String>,
    pub cache_bytes: u64,
    pub eviction: Policy,
    pub preload: boot::Config,
    pub predict: runtime::Config,
    /// For each volume.
    pub tuning: Tuning,
    /// Whether the guests' I/O to the log and the cache goes through the page cache.
    pub io_mode: IoMode,
    /// The most I/O threads that one volume has.
    pub workers: usize,
    pub socket_dir: PathBuf,
    pub socket_access: SocketAccess,
    pub metrics: Option<SocketAddr>,
}

pub struct Services {
    pub options: Options,
    pub catalog: Catalog,
    pub fetcher: Arc<Fetcher>,
    pub host: Arc<Host>,
    pub prefetcher: Prefetcher,
    pub peers: Arc<Peers>,
}

impl Services {
    /// It blocks.
    pub fn open(catalog: Catalog, options: Options) -> Result<Self> {
        let catalog = catalog.with_ephemeral_streams(ephemeral_folder(options.state_dir.path()))?;
        let folder = options.state_dir.cache();
        let cache = Cache::open_with(
            &SystemDisk,
            &folder,
            options.cache_bytes,
            options.io_mode,
            options.eviction,
        )
        .with_context(|| format!("cannot open the cache in {}", folder.display()))?;
        let (fetcher, host) = open_host(&catalog, &options.state_dir, cache, options.tuning)?;
        Ok(Self {
            peers: Arc::new(Peers::open(options.state_dir.peers())),
            prefetcher: Prefetcher::new(&catalog, &fetcher, options.preload, options.predict)
                .context("cannot start the learning thread")?,
            options,
            catalog,
            fetcher,
            host,
        })
    }
}

/// Opens what the daemon and a lone command both need. It blocks.
pub fn open_host(
    catalog: &Catalog,
    state_dir: &StateDir,
    cache: Arc<Cache>,
    tuning: Tuning,
) -> Result<(Arc<Fetcher>, Arc<Host>)> {
    let fetcher = Fetcher::new(catalog.clone(), cache);
    let host = Host::new(
        catalog.clone(),
        Arc::new(SystemDisk),
        state_dir.path(),
        Arc::clone(&fetcher),
        tuning,
    )?;
    Ok((fetcher, host))
}
