//! The options with which attaching a volume creates it.

use anyhow::{Result, ensure};
use clap::{ArgGroup, Args};

use crate::catalog::{Base, Source};
use crate::daemon::DiskName;
use crate::util::size::Size;

#[derive(Args)]
#[command(group(ArgGroup::new("base").args(["from", "size"]).multiple(true)))]
pub struct NewArgs {
    /// Attaching creates the volume, as a clone of IMAGE or of VOLUME@SNAPSHOT
    #[arg(long, value_name = "SOURCE")]
    from: Option<Source>,
    /// Attaching creates the volume, blank at this size, such as 10G. With --from, grow the clone to it
    #[arg(long)]
    size: Option<Size>,
    /// Keep the new volume's writes on this host, never sync them, and discard them at `detach`
    #[arg(long, requires = "base")]
    pub ephemeral: bool,
}

impl NewArgs {
    /// `None` if the volume is to exist already.
    pub fn base(&self, disk: &DiskName) -> Result<Option<Base>> {
        let base = Base::of(self.from.clone(), self.size.map(|size| size.0));
        ensure!(
            base.is_none() || disk.snapshot.is_none(),
            "{disk} cannot be a new volume's name; to clone it, pass --from {disk}"
        );
        Ok(base)
    }

    /// The disk's name and these options, as the libvirt hook passes them to `attach`.
    pub fn after(&self, disk: &DiskName) -> String {
        let mut words = vec![disk.to_string()];
        words.extend(self.from.as_ref().map(|from| format!("--from={from}")));
        words.extend(self.size.map(|size| format!("--size={}", size.0)));
        words.extend(self.ephemeral.then(|| "--ephemeral".to_owned()));
        words.join(" ")
    }
}
