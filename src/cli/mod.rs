//! The command line: a file for each group of commands, which only parses and prints.
//!
//! Results go to standard output. Progress, logs and errors go to standard error.

mod attach;
mod check;
mod config;
mod context;
mod doctor;
mod export;
mod hotplug;
mod hypervisor;
mod image;
mod import;
mod key;
mod lenient_toml;
mod limit;
mod listing;
mod logging;
mod manual;
mod new_volume;
mod output;
mod pool;
mod pretrain;
mod progress;
mod repair;
mod replicate;
mod serve;
mod simulate;
mod simulate_after_boot;
mod snapshot;
mod status;
mod train;
mod upgrade;
mod virsh;
mod volume;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use clap::{Args, Parser, Subcommand};

use config::Config;
use context::Context;
use logging::{LogFormat, LogLevel};

/// Serves QEMU disks from S3 over vhost-user-blk, and preloads what they read as they boot
#[derive(Parser)]
#[command(name = "foreblk", version)]
struct Cli {
    #[command(flatten)]
    global: GlobalArgs,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
struct GlobalArgs {
    /// Where images and volumes are kept: s3://BUCKET/PREFIX, or a directory [env: FOREBLK_STORE]
    #[arg(long, global = true)]
    store: Option<String>,
    /// This host's cache, write logs and sockets [env: FOREBLK_STATE_DIR]
    #[arg(long, global = true, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// The TOML configuration file [env: FOREBLK_CONFIG]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The file with an encrypted store's key [env: FOREBLK_KEY_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Write to a store that lacks create-only PUT. Nothing then stops two hosts from corrupting
    /// a volume
    #[arg(long, global = true)]
    assume_single_writer: bool,
    /// Make a directory store act as if it were across a network, such as 20ms,100MB/s
    #[arg(long, global = true, value_name = "LINK", env = "FOREBLK_EMULATE_LINK")]
    emulate_link: Option<crate::store::Link>,
    /// The least severe messages to log [default: info for a daemon, otherwise warn]
    #[arg(long, global = true, value_name = "LEVEL", ignore_case = true)]
    log_level: Option<LogLevel>,
    /// How to write log messages [default: text]
    #[arg(long, global = true, value_name = "FORMAT", ignore_case = true)]
    log_format: Option<LogFormat>,
}

#[derive(Subcommand)]
enum Command {
    /// Import, list, train and remove images
    #[command(subcommand)]
    Image(image::Command),
    /// Create, list, grow and remove volumes
    #[command(subcommand)]
    Volume(volume::Command),
    /// Write an image, a volume or a snapshot as a sparse raw file
    Export(export::Command),
    /// Create, list and remove snapshots of a volume
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Verify every object that a source needs, and name the disk ranges that damage affects
    Check(check::Command),
    /// Mend damaged metadata, and say what is lost. It deletes no data
    Repair(repair::Command),
    /// Convert the store to this release's format. Stop the other hosts' daemons first
    Upgrade(upgrade::Command),
    /// Copy a source, and all that it depends on, to a second store
    Replicate(replicate::Command),
    /// Make keys, encrypt a store, and change its key
    #[command(subcommand)]
    Key(key::Command),
    /// Run this host's daemon, in the foreground
    Serve(serve::Command),
    /// Serve a volume on a socket, start its preload, and print the socket's path
    Attach(attach::Attach),
    /// Put all of a volume's data in the store, and release it
    Detach(attach::Detach),
    /// Show or change an attached volume's limits on IOPS and bandwidth
    Limit(limit::Command),
    /// Show the daemon and its volumes. Exits 0 only when the daemon is ready
    Status(status::StatusArgs),
    /// Print the QEMU arguments for a volume, quoted for a shell
    QemuArgs(hypervisor::QemuArgs),
    /// Print the libvirt elements for a volume
    LibvirtXml(hypervisor::LibvirtXml),
    /// Attach a volume, and add it to a running libvirt guest
    LibvirtPlug(hotplug::Plug),
    /// Remove a volume from a running libvirt guest, and detach it
    LibvirtUnplug(hotplug::Unplug),
    /// Compare preloading policies on recorded boots, offline
    Simulate(Box<simulate::Simulate>),
    /// Check the store, io_uring, the state directory and QEMU, and say what to fix
    Doctor(doctor::Command),
    /// Keep VMs booted and paused, and hand one over at once
    #[command(subcommand)]
    Pool(pool::Command),
    /// Print a completion script for a shell
    Completions(manual::Completions),
    /// Print the manual page
    Man(manual::Man),
}

impl Command {
    async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Image(command) => command.run(context).await,
            Self::Volume(command) => command.run(context).await,
            Self::Export(command) => command.run(context).await,
            Self::Snapshot(command) => command.run(context).await,
            Self::Serve(command) => command.run(context).await,
            Self::Attach(command) => command.run(context).await,
            Self::Detach(command) => command.run(context).await,
            Self::Limit(command) => command.run(context).await,
            Self::Status(args) => status::run(context, args).await,
            Self::QemuArgs(command) => command.run(context).await,
            Self::LibvirtXml(command) => command.run(context).await,
            Self::LibvirtPlug(command) => command.run(context).await,
            Self::LibvirtUnplug(command) => command.run(context).await,
            Self::Check(command) => command.run(context).await,
            Self::Repair(command) => command.run(context).await,
            Self::Upgrade(command) => command.run(context).await,
            Self::Replicate(command) => command.run(context).await,
            Self::Key(command) => command.run(context).await,
            Self::Simulate(command) => command.run(context).await,
            Self::Doctor(command) => command.run(context).await,
            Self::Pool(command) => command.run(context).await,
            Self::Completions(command) => command.run(),
            Self::Man(command) => command.run(),
        }
    }

    /// Whether it runs until it is stopped, and so logs what it does.
    fn is_service(&self) -> bool {
        matches!(self, Self::Serve(_))
            || matches!(self, Self::Replicate(command) if command.follow)
            || matches!(self, Self::Pool(pool::Command::Run))
    }
}

/// Runs the command that the process was started with.
pub fn run() -> ExitCode {
    match try_run(Cli::try_parse().unwrap_or_else(|error| output::usage(&error))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<output::ReaderLeft>() => ExitCode::SUCCESS,
        Err(error) => {
            output::error(&error);
            ExitCode::FAILURE
        }
    }
}

fn try_run(Cli { global, command }: Cli) -> Result<()> {
    let config = Config::load(global.config.as_deref())?;
    let usual_level = match command.is_service() {
        true => LogLevel::Info,
        false => LogLevel::Warn,
    };
    logging::start(
        global.log_level.or(config.log_level).unwrap_or(usual_level),
        global.log_format.or(config.log_format).unwrap_or_default(),
    );
    let context = Context::new(global, config)?;
    // Without optimisation, opening a volume takes all of a thread's usual 2 MiB of stack.
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.enable_all().thread_stack_size(8 << 20).build();
    let runtime = runtime.context("cannot start the async runtime")?;
    let result = runtime.block_on(command.run(&context));
    // The command has waited for all that matters. A blocked read must not delay the exit.
    runtime.shutdown_background();
    result
}
