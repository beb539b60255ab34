//! `serve`

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use clap::Args;

use super::Context;
use super::attach::AccessArgs;
use super::context::{require_at_least, set_map_size, variable};
use crate::daemon::{self, DEFAULT_CACHE_BYTES, DiskName, SocketAccess, StateDir};
use crate::uring::IoMode;
use crate::util::size::Size;
use crate::volume::{MIN_LOG_BYTES, Tuning};

const MIN_CACHE_BYTES: u64 = 1 << 20;
const MOST_UPLOAD_SECONDS: u32 = 3600;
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
    /// How long a write waits for others before it is uploaded [default: 5] [env: FOREBLK_UPLOAD_SECONDS]
    #[arg(long, value_name = "SECONDS")]
    upload_seconds: Option<u32>,
    /// The most memory that a volume's extent map takes, for each GiB of its size [default: 8M]
    #[arg(long, value_name = "SIZE")]
    map_size_per_gib: Option<Size>,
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
        let io_mode = match config.direct_io {
            true => IoMode::Direct,
            false => IoMode::Buffered,
        };
        let mut tuning = Tuning::new(log_bytes, io_mode);
        tuning.batch_age = upload_wait(self.upload_seconds, context)?.unwrap_or(tuning.batch_age);
        set_map_size(
            &mut tuning,
            self.map_size_per_gib.or(config.map_size_per_gib),
        )?;
        let access = SocketAccess::from(self.access);
        let options = daemon::Options {
            state_dir: StateDir::new(&context.state_dir),
            store: daemon::store_identity(&context.store_location),
            endpoint: crate::store::endpoint(&context.store_location),
            cache_bytes,
            eviction: config.eviction,
            preload: config.preload(),
            predict: config.predict,
            tuning,
            io_mode,
            workers: workers(context),
            socket_dir: std::path::absolute(self.socket_dir.unwrap_or(context.socket_dir()))?,
            socket_access: SocketAccess {
                owner: access.owner.or(config.socket_owner.clone()),
                group: access.group.or(config.socket_group.clone()),
                mode: access.mode.or(config.socket_mode),
            },
            metrics: self.metrics.or(config.metrics),
        };
        daemon::serve(context.daemons_catalog()?, options, self.volumes).await
    }
}

/// From the flag, or else the variable, or else the file.
fn upload_wait(flag: Option<u32>, context: &Context) -> Result<Option<Duration>> {
    let from_environment = variable("FOREBLK_UPLOAD_SECONDS")
        .filter(|_| flag.is_none())
        .map(|text| text.to_string_lossy().parse())
        .transpose()
        .context("FOREBLK_UPLOAD_SECONDS is not a whole number of seconds")?;
    let Some(seconds) = flag.or(from_environment).or(context.config.upload_seconds) else {
        return Ok(None);
    };
    ensure!(
        (1..=MOST_UPLOAD_SECONDS).contains(&seconds),
        "upload-seconds is {seconds}; it must be from 1 to {MOST_UPLOAD_SECONDS}"
    );
    Ok(Some(Duration::from_secs(seconds.into())))
}

/// The most I/O threads that one volume has.
pub fn workers(context: &Context) -> usize {
    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    (context.config.workers).map_or(cores.min(MOST_USUAL_WORKERS), NonZeroUsize::get)
}
