//! Damage to one thing in the state directory, and a log whose writeback fails.
//!
//! Only a damaged record or a lost log may cost writes, and then only after a refusal. A damaged
//! identity may be refused too, but costs nothing. All else must not even be refused.

use std::ops::Range;
use std::time::Duration;

use tokio::time::sleep;

use super::audit::{VOLUME, name};
use super::daemon::{ATTACH, Daemon, FORCE};
use super::machine::{Inode, PAGE};
use super::model::Promise;
use super::store::SimStore;
use super::world::World;
use super::{Check, chance, some_time};
use crate::catalog::{self, Source, View};
use crate::format::LogSeq;
use crate::format::log::{Nonce, RecordHeader, record_len, starts_like_a_record};
use crate::volume::{Error, RequestError};

/// Marks are saved within a second.
const MARKS_LAG: Duration = Duration::from_millis(1100);
/// A header, a label or the marks fill little more than this of their page.
const USED_BYTES: usize = 64;

/// True for a bad sector, and false for a flipped bit.
fn harm(inode: &mut Inode, bytes: Range<usize>) -> bool {
    let (at, bad_sector) = (fastrand::usize(bytes), chance(0.4));
    if bad_sector {
        inode.spoil_sector(at);
    } else {
        inode.flip_bit(at);
    }
    bad_sector
}

/// The number and the place of each intact record in a segment.
fn records(inode: &Inode) -> Vec<(LogSeq, Range<usize>)> {
    let mut bytes = vec![0; inode.len()];
    let Some(nonce) = inode
        .read(&mut bytes, 0)
        .ok()
        .and_then(|()| Nonce::decode(&bytes).ok())
    else {
        return Vec::new();
    };
    let record = |at: usize| {
        let header = RecordHeader::open(nonce, &bytes[at..]).ok()?;
        Some((header.seq, at..at + record_len(header.data_bytes())))
    };
    (PAGE..bytes.len())
        .step_by(PAGE)
        .filter_map(record)
        .collect()
}

/// A power cut may leave it so, if the store has it. The segment's nonce is then in its header alone.
fn first_record_is_torn(inode: &Inode) -> bool {
    let mut bytes = vec![0; inode.len().saturating_sub(PAGE)];
    inode.read(&mut bytes, PAGE).is_ok()
        && bytes.chunks(PAGE).any(starts_like_a_record)
        && Nonce::from_record(&bytes).is_none()
}

impl World {
    /// Ends the faults, has the guest write and flush, and lets the marks catch up. False if an
    /// earlier fault has left the log without marks, so that losses cannot be noticed.
    pub async fn settle(&mut self, daemon: &mut Daemon) -> Check<bool> {
        self.calm();
        self.work(daemon, 1..4).await?;
        daemon.guest.flush_all(&mut self.ledger.history).await?;
        sleep(MARKS_LAG).await;
        let manifest = SimStore::of_copy(&self.bucket)
            .names()
            .manifest(&self.record)
            .await;
        let manifest = manifest.map_err(|error| error.to_string())?;
        let marks = format!("/state/marks/{}-{}", self.record.id, manifest.log.unwrap());
        Ok(manifest.opening.is_some() && daemon.disk.machine.lock().find(&marks).is_some())
    }

    /// False if there is no such file.
    pub fn damage_some_file(&self, machine: usize, top: &str) -> bool {
        let mut machine = self.machines[machine].lock();
        let Some(file) = fastrand::choice(machine.files(top)) else {
            return false;
        };
        let inode = machine.inode(file);
        let len = inode.len();
        if len > 0 {
            harm(inode, 0..len);
        }
        len > 0
    }

    pub async fn damage_state_directory(&mut self, mut daemon: Daemon) -> Check<Daemon> {
        if !self.settle(&mut daemon).await? {
            return Ok(daemon);
        }
        if chance(0.2) {
            return self.fail_writeback_of_log(daemon).await;
        }
        let machine = daemon.kill();
        let (auditor, source) = (
            SimStore::of_copy(&self.bucket),
            Source::Volume(name(VOLUME)),
        );
        let view = View::open(&auditor, &source)
            .await
            .map_err(|error| error.to_string())?;
        let (stored, token) = (
            view.state.log_seq,
            auditor
                .names()
                .manifest(&self.record)
                .await
                .unwrap()
                .log
                .unwrap(),
        );
        let log = format!("/state/logs/{}-{token}", self.record.id);
        let marks = format!("/state/marks/{}-{token}", self.record.id);

        let set_aside = |world: &Self| {
            world.machines[machine]
                .lock()
                .list("/state/set-aside")
                .len()
        };
        let aside_before = set_aside(self);
        let (when, may_refuse) = self.damage_one_item(machine, &log, &marks, stored);
        let refusal = match self.open(machine, ATTACH).await? {
            Ok(mut daemon) => {
                self.verify(&mut daemon, Promise::Acknowledged, when)
                    .await?;
                return Ok(daemon);
            }
            Err(refusal) => refusal,
        };
        if !may_refuse(&refusal) {
            return Err(format!("{when}: {refusal}"));
        }
        let (kept, when) = match refusal {
            Error::LogDamaged { .. } => (Promise::Stored, "forced past a damaged record"),
            Error::Diverged { .. } => (Promise::Stored, "forced past a lost log"),
            _ => (Promise::Acknowledged, "forced past a damaged host-id"),
        };
        let opened = self.open(machine, FORCE).await?;
        let mut daemon = opened.map_err(|error| format!("{when}: {error}"))?;
        // No copy is due if a late upload has brought the damaged record to the store.
        let (kept, when) = match refusal {
            Error::LogDamaged { .. } if set_aside(self) == aside_before => {
                (Promise::Acknowledged, "with no copy of a damaged log")
            }
            _ => (kept, when),
        };
        self.verify(&mut daemon, kept, when).await?;
        Ok(daemon)
    }

    /// Writes that were not flushed are lost, as in a power cut, but the daemon goes on. A read of
    /// them must fail, and neither the guest nor the store may get other bytes in their place.
    async fn fail_writeback_of_log(&mut self, mut daemon: Daemon) -> Check<Daemon> {
        self.work(&mut daemon, 1..3).await?;
        let pages: u64 = {
            let mut machine = daemon.disk.machine.lock();
            let segments = machine.files("/state/logs").into_iter();
            segments
                .map(|file| machine.inode(file).fail_writeback())
                .sum()
        };
        match daemon.guest.read_everything().await {
            Ok(Some(found)) if found == self.ledger.history.current => {}
            Ok(_) => return Err("after a failed writeback, a read returned wrong data".into()),
            Err(error) if pages > 0 && error.ends_with(&RequestError::Lost.to_string()) => {
                let counted = daemon.volume.stats().guest.damaged_log_reads;
                self.weather.count("read of a damaged log failed", counted);
            }
            Err(error) => return Err(format!("after a failed writeback: {error}")),
        }
        // The uploader gets its chance to store the damaged records.
        sleep(some_time(Duration::from_secs(20))).await;
        let when = "forced past a failed writeback";
        let opened = self.open(daemon.kill(), FORCE).await?;
        let mut daemon = opened.map_err(|error| format!("{when}: {error}"))?;
        self.verify(&mut daemon, Promise::Flushed, when).await?;
        Ok(daemon)
    }

    /// Returns the event, and the refusals that it justifies.
    fn damage_one_item(
        &self,
        machine: usize,
        log: &str,
        marks: &str,
        stored: LogSeq,
    ) -> (&'static str, fn(&Error) -> bool) {
        let mut machine = self.machines[machine].lock();
        let segments = machine.files(log);
        let mut all = Vec::new();
        for &file in &segments {
            all.extend(
                records(machine.inode(file))
                    .into_iter()
                    .map(|record| (file, record)),
            );
        }
        let is_dirty = all.iter().any(|(_, (seq, _))| *seq > stored);
        match (
            fastrand::u32(..8),
            fastrand::choice(segments),
            fastrand::choice(all),
        ) {
            (0..2, Some(file), _) => {
                let is_second_fault = first_record_is_torn(machine.inode(file));
                harm(machine.inode(file), 0..USED_BYTES);
                if is_second_fault {
                    return ("after damage to a header and its first record", |error| {
                        matches!(error, Error::LogDamaged { .. })
                    });
                }
                ("after damage to a segment header", |_| false)
            }
            (2..5, _, Some((file, (seq, place)))) => {
                let place = if chance(0.5) {
                    place.start..place.start + USED_BYTES
                } else {
                    place
                };
                // A bad sector may hide a record that nothing else tells of.
                if harm(machine.inode(file), place) || seq > stored {
                    return ("after damage to a record", |error| {
                        matches!(error, Error::LogDamaged { .. })
                    });
                }
                ("after damage to a record", |_| false)
            }
            (5, ..) if is_dirty => {
                machine.remove(log);
                ("after the loss of the log", |error| {
                    matches!(error, Error::Diverged { .. })
                })
            }
            (6, ..) => {
                let file = machine.find("/state/host-id").unwrap();
                harm(machine.inode(file), 0..USED_BYTES);
                ("after damage to the host-id", |error| {
                    matches!(error, Error::Catalog(catalog::Error::Held { .. }))
                })
            }
            _ => {
                let (file, copy) = (machine.find(marks).unwrap(), PAGE * fastrand::usize(..2));
                harm(machine.inode(file), copy..copy + USED_BYTES);
                ("after damage to the marks", |_| false)
            }
        }
    }
}
