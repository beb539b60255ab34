//! `image pretrain`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result};
use clap::Args;

use super::hypervisor::require_guest_memory;
use super::train::Train;
use super::{Context, output};
use crate::daemon::unless_stopped;
use crate::pretrain::{Accelerator, Firmware, Machine, Pretraining};
use crate::util::size::Size;

#[derive(Args)]
pub struct Pretrain {
    #[command(flatten)]
    train: Train,
    /// How many times to boot. Two tell noise from need
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=9999))]
    boots: u32,
    /// cloud-init's user data, to train one role of the image
    #[arg(long, value_name = "FILE")]
    user_data: Option<PathBuf>,
    /// A boot is over when its disk has been idle this long [default: 15 after a login prompt on
    /// the serial console, or 120 without one]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(1..=9999))]
    idle: Option<u64>,
    /// The guest's memory
    #[arg(long, value_name = "SIZE", default_value = "1G")]
    memory: Size,
    /// The firmware that the image boots with
    #[arg(long, value_enum, default_value = "bios")]
    firmware: Firmware,
    /// How QEMU runs the guest [default: kvm, if it works]
    #[arg(long, value_enum)]
    accel: Option<Accelerator>,
    /// More arguments for QEMU. The guest has no network unless they give it one
    #[arg(last = true, value_name = "QEMU-ARGUMENT")]
    qemu_args: Vec<String>,
}

impl Pretrain {
    pub async fn run(self, context: &Context) -> Result<()> {
        let (catalog, memory, boots) = (context.catalog()?, self.memory, self.boots);
        let image = catalog.names().image(&self.train.name).await?;
        require_guest_memory(memory)?;
        let read = |path: PathBuf| {
            std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))
        };
        let accelerator = match self.accel {
            Some(chosen) => chosen,
            None => Accelerator::detect().await,
        };
        let pretraining = Pretraining {
            catalog,
            store: context.store_location.clone(),
            image: image.name,
            boots,
            trace_time: context.config.preload().trace_time,
            machine: Machine {
                accelerator,
                firmware: self.firmware,
                memory_bytes: memory.0,
                user_data: self.user_data.map(read).transpose()?,
                idle: self.idle.map(Duration::from_secs),
                qemu_args: self.qemu_args,
            },
        };
        let with = accelerator.name();
        let starting = |number| output::note(format_args!("Boot {number} of {boots} ({with})"));
        pretraining.record(starting).await?;
        // Recording has taken over the signals.
        unless_stopped(self.train.run(context)).await
    }
}
