//! `serve`

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;

use super::Context;
use super::attach::AccessArgs;
use crate::daemon::{self, DEFAULT_CACHE_BYTES, DiskName, SocketAccess, StateDir};
use crate::prefetch::boot;
use crate::uring::IoMode;
use crate::util::size::Size;
use crate::volume::MIN_LOG_BYTES;

const MIN_CACHE_BYTES: u64 = 1 << 20;
const MOST_USUAL_WORKERS: usize = 4;

#[derive(Args)]
pub struct Command {
    /// Volumes to attach before the daemon is ready
    #[arg(value_name = "VOLUME")]
    volumes: Vec<DiskName>,
    /// The size of the read cache, which all volumes share [default: 20G]
    #[arg(long, value_name = "SIZE")]
    cache_size: Option<Size>,
    /// The most that each volume's write log may grow to [default: 4G]
    #[arg(long, value_name = "SIZE")]
    log_size: Option<Size>,
    /// Serve Prometheus metrics at this IP address and port, such as 127.0.0.1:9464
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<SocketAddr>,
    /// Where volumes' sockets go [default: sockets, in the state directory]
    #[arg(long, value_name = "DIR")]
    socket_dir: Option<PathBuf>,
    #[command(flatten)]
    access: AccessArgs,
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        let config = &context.config;
        let cache_size = self.cache_size.or(config.cache_size);
        let cache_bytes = cache_size.map_or(DEFAULT_CACHE_BYTES, |size| size.0);
        let log_bytes = self.log_size.map_or(context.log_bytes(), |size| size.0);
        require_at_least("cache", cache_bytes, MIN_CACHE_BYTES)?;
        require_at_least("log", log_bytes, MIN_LOG_BYTES)?;
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let access = SocketAccess::from(self.access);
        let usual = boot::Config::default();
        let trace_time = config
            .trace_seconds
            .map(|seconds| Duration::from_secs(seconds.into()));
        let options = daemon::Options {
            state_dir: StateDir::new(&context.state_dir),
            store: daemon::store_identity(&context.store_location),
            cache_bytes,
            eviction: config.eviction,
            preload: boot::Config {
                trace_time: trace_time.unwrap_or(usual.trace_time),
                auto_train: config.auto_train.unwrap_or(usual.auto_train),
            },
            predict: config.predict,
            log_bytes,
            io_mode: match config.direct_io {
                true => IoMode::Direct,
                false => IoMode::Buffered,
            },
            workers: config
                .workers
                .map_or(cores.min(MOST_USUAL_WORKERS), NonZeroUsize::get),
            socket_dir: std::path::absolute(self.socket_dir.unwrap_or(context.socket_dir()))?,
            socket_access: SocketAccess {
                owner: access.owner.or(config.socket_owner.clone()),
                group: access.group.or(config.socket_group.clone()),
                mode: access.mode.or(config.socket_mode),
            },
            metrics: self.metrics.or(config.metrics),
        };
        daemon::serve(context.catalog()?, options, self.volumes).await
    }
}

fn require_at_least(what: &str, bytes: u64, least: u64) -> Result<()> {
    let (size, least) = (Size(bytes), Size(least));
    ensure!(
        size >= least,
        "a {what} size of {size} is too small; the least is {least}"
    );
    Ok(())
}
