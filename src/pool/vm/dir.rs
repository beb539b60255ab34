//! A VM's directory: what the pool knows of it, and who owns it.
//!
//! The owner is told by the *name* of the record file, which changes only by `rename`:
//!
//! ```text
//! booting -> standby -> offered -> taken
//!    \__________\__________\_____-> discarded
//! ```
//!
//! `pool take` itself makes the step to `taken`, and a manager destroys nothing before it has made
//! the step to `discarded`. Both start from the same file, so exactly one succeeds, whoever is
//! killed and whenever. The record is on disk before the volume or the process exists, and is
//! removed after them.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::format::envelope::Record;
use crate::format::pool::VmRecord;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    Booting,
    /// Ready and paused.
    Standby,
    /// Being resumed for a caller who has not yet accepted it.
    Offered,
    Taken,
    Discarded,
}

impl Stage {
    /// In the order of a VM's life.
    const ALL: [Self; 5] = [
        Self::Booting,
        Self::Standby,
        Self::Offered,
        Self::Taken,
        Self::Discarded,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Booting => "booting",
            Self::Standby => "standby",
            Self::Offered => "offered",
            Self::Taken => "taken",
            Self::Discarded => "discarded",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct VmDir(PathBuf);

impl VmDir {
    pub fn at(path: PathBuf) -> Self {
        Self(path)
    }

    /// Makes the directory, which must be new, with `record` at [`Stage::Booting`].
    pub fn create(&self, record: &VmRecord) -> Result<()> {
        fs::create_dir(&self.0).with_context(|| format!("cannot create {}", self.0.display()))?;
        self.write(Stage::Booting, record)?;
        Ok(sync_dir(&self.0.join(".."))?)
    }

    /// The VM's id, which is the directory's name.
    pub fn id(&self) -> String {
        self.0
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    }

    /// A locally administered MAC address, made from the id.
    pub fn mac(&self) -> String {
        let id = self.id();
        let octets: Vec<&str> = (0..5).filter_map(|at| id.get(2 * at..2 * at + 2)).collect();
        format!("02:{}", octets.join(":"))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn qmp(&self) -> PathBuf {
        self.0.join("qmp.sock")
    }

    pub fn console(&self) -> PathBuf {
        self.0.join("console.sock")
    }

    /// Where a saved state's devices pass between the pool and QEMU.
    pub fn migration(&self) -> PathBuf {
        self.0.join("devices.sock")
    }

    pub fn qemu_log(&self) -> PathBuf {
        self.0.join("qemu.log")
    }

    pub fn process(&self) -> PathBuf {
        self.0.join("process")
    }

    fn record(&self, stage: Stage) -> PathBuf {
        self.0.join(stage.name())
    }

    /// Replaces the record of a VM that is at `stage`. No caller may hold an offer of it.
    pub fn write(&self, stage: Stage, record: &VmRecord) -> Result<()> {
        let write = || {
            let draft = self.0.join("draft");
            let mut file = File::create(&draft)?;
            file.write_all(&record.encode())?;
            file.sync_all()?;
            fs::rename(draft, self.record(stage))?;
            sync_dir(&self.0)
        };
        write().with_context(|| format!("cannot write {}", self.record(stage).display()))
    }

    /// The stage and the record, or `None` if no record was ever written or it is gone.
    pub fn read(&self) -> Result<Option<(Stage, VmRecord)>> {
        // Looking in the order of the steps cannot miss a record that takes one meanwhile.
        for stage in Stage::ALL {
            let path = self.record(stage);
            let record = match fs::read(&path) {
                Ok(bytes) => VmRecord::decode(&bytes).map_err(anyhow::Error::from),
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                Err(error) => Err(error.into()),
            };
            return Ok(Some((
                stage,
                record.with_context(|| format!("cannot read {}", path.display()))?,
            )));
        }
        Ok(None)
    }

    /// Makes one step. Returns false if the VM was not at `from`.
    pub fn advance(&self, from: Stage, to: Stage) -> Result<bool> {
        // A power cut ends every VM, and the pool then removes all volumes but those that were
        // taken. So only that step must be durable.
        let persist = |()| {
            if to == Stage::Taken {
                sync_dir(&self.0)
            } else {
                Ok(())
            }
        };
        match fs::rename(self.record(from), self.record(to)).and_then(persist) {
            Ok(()) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            Err(error) => {
                Err(error).with_context(|| format!("cannot write {}", self.record(to).display()))
            }
        }
    }

    /// Claims the VM for destruction. Returns its record, or `None` if it is not the pool's.
    pub fn condemn(&self) -> Result<Option<VmRecord>> {
        for stage in [Stage::Booting, Stage::Standby, Stage::Offered] {
            self.advance(stage, Stage::Discarded)?;
        }
        Ok(self
            .read()?
            .filter(|(stage, _)| *stage == Stage::Discarded)
            .map(|(_, record)| record))
    }

    pub fn remove(&self) -> Result<()> {
        match fs::remove_dir_all(&self.0) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(error).with_context(|| format!("cannot remove {}", self.0.display()))
            }
            _ => Ok(()),
        }
    }
}

fn sync_dir(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offered_vm_goes_to_the_caller_or_the_manager_and_never_to_both() {
        let root = tempfile::tempdir().unwrap();
        let name: crate::format::Name = "debian".parse().unwrap();
        let record = VmRecord {
            image: name.clone(),
            recipe: Default::default(),
            volume: name,
            renamed: None,
            restored_from: None,
        };
        for round in 0..50 {
            let dir = VmDir::at(root.path().join(round.to_string()));
            dir.create(&record).unwrap();
            assert!(dir.advance(Stage::Booting, Stage::Offered).unwrap());
            let (taken, condemned) = std::thread::scope(|scope| {
                let manager = scope.spawn(|| dir.condemn().unwrap().is_some());
                std::thread::sleep(std::time::Duration::from_micros(round * 4));
                (
                    dir.advance(Stage::Offered, Stage::Taken).unwrap(),
                    manager.join().unwrap(),
                )
            });
            assert_ne!(taken, condemned);
            assert_eq!(
                dir.condemn().unwrap().is_some(),
                condemned,
                "the outcome is final"
            );
        }
    }
}
