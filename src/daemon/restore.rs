//! Serving again, after a restart, what was served before it.
//!
//! A guest may still be running on each socket. It gets the very disk that it had, unchanged by
//! any other host, or nothing. Each disk has its own task, so one that is stuck delays no other.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::oneshot;

use super::served::{Basis, Occasion, Outage, Served};
use super::{Attachment, Daemon, DiskName, State, explain};
use crate::format::attachment::AttachmentRecord;
use crate::format::record::VolumeRecord;
use crate::store::StoreError;
use crate::uring::blocking;
use crate::util::retry::Backoff;
use crate::{catalog, volume};

const BACKOFF: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(10));
/// How long a guest waits for a first word from the store before it is served without.
const STORE_PATIENCE: Duration = Duration::from_secs(3);

impl Daemon {
    /// Takes up an attachment. The receiver is woken when the first try has ended.
    pub(super) fn restore(self: &Arc<Self>, record: AttachmentRecord) -> oneshot::Receiver<()> {
        let (tried, receiver) = oneshot::channel();
        let (daemon, disk) = (Arc::clone(self), record.disk.clone());
        self.set(record, State::Waiting("it is being opened".to_owned()));
        tokio::spawn(async move {
            let mut waiting = daemon.retry(&disk).await;
            drop(tried);
            let mut retries = 0;
            while waiting {
                BACKOFF.sleep(retries).await;
                retries += 1;
                waiting = daemon.retry(&disk).await;
            }
        });
        receiver
    }

    /// False once the disk no longer waits.
    async fn retry(self: &Arc<Self>, disk: &DiskName) -> bool {
        let _lock = self.locks.lock(disk).await;
        let Some(Attachment {
            record,
            state: State::Waiting(before),
        }) = self.attachment(disk)
        else {
            return false;
        };
        let Err(error) = self.reopen(record).await else {
            return false;
        };
        let reason = explain(&error);
        let waiting = matches!(
            self.attachment(disk),
            Some(Attachment {
                state: State::Waiting(_),
                ..
            })
        );
        if !waiting {
            tracing::error!(volume = %disk, reason, "will not be served again");
        } else if reason != before {
            tracing::warn!(volume = %disk, reason, "cannot be opened yet; will keep trying");
        }
        waiting
    }

    /// One try at serving a waiting disk, or at finishing its detach. It needs the disk's lock.
    pub(super) async fn reopen(self: &Arc<Self>, record: AttachmentRecord) -> Result<()> {
        if super::create::has_ended(&record) {
            return self.discard_ephemeral(&record, None).await;
        }
        let disk = record.disk.clone();
        let opened = match record.leaving {
            true => self
                .open_again(&record, Occasion::Detach)
                .await
                .map_err(Into::into),
            false => self.resume(&record).await,
        };
        match opened {
            Ok(served) => {
                let leaving = record.leaving;
                self.set(record, State::Open(Arc::clone(&served)));
                if leaving {
                    return self.finish_detach_of_reopened(&disk, &served).await;
                }
                tracing::info!(volume = %disk, "serving again");
                Ok(())
            }
            Err(error) => {
                // A fault of the socket's is not the volume's, and someone may yet mend it.
                if error.downcast_ref().is_none_or(volume::Error::may_pass) {
                    self.set(record, State::Waiting(explain(&error)));
                } else if record.leaving {
                    self.finish_detach(&disk, None).await?;
                } else {
                    let snapshot = disk.snapshot.as_ref();
                    self.host.remove_local_map(record.id, snapshot).await;
                    let advice = "stop any guest that had it here, then attach or detach it";
                    self.set(
                        record,
                        State::Failed(format!("{} ({advice})", explain(&error))),
                    );
                }
                Err(error)
            }
        }
    }

    async fn resume(self: &Arc<Self>, record: &AttachmentRecord) -> Result<Arc<Served>> {
        let socket = self
            .bind(&record.disk, &record.socket, &record.options)
            .await?;
        let served = self.open_again(record, Occasion::Resume).await?;
        if let Err(error) = served.listen(self, &record.disk, socket) {
            served.suspend().await;
            return Err(error);
        }
        Ok(served)
    }

    async fn open_again(
        &self,
        record: &AttachmentRecord,
        occasion: Occasion,
    ) -> volume::Result<Arc<Served>> {
        let served = match occasion {
            Occasion::Resume => self.open_with_or_without_store(record).await?,
            _ => {
                let volume = self.same_volume(record).await?;
                if record.disk.snapshot.is_none() && !self.is_unclaimed(record).await {
                    self.host.require_served_from_here(&volume).await?;
                }
                self.open_recorded(record, &volume, occasion, None).await?
            }
        };
        if served.snapshot_created != record.snapshot_created {
            served.close().await?;
            return Err(gone(record).into());
        }
        Ok(served)
    }

    /// A guest gets its disk from this host alone if the store fails, or is slow to answer at all.
    async fn open_with_or_without_store(
        &self,
        record: &AttachmentRecord,
    ) -> volume::Result<Arc<Served>> {
        let resume = |volume, outage| async move {
            self.open_recorded(record, &volume, Occasion::Resume, outage)
                .await
        };
        let mut found = std::pin::pin!(self.same_volume(record));
        let answer = tokio::time::timeout(STORE_PATIENCE, &mut found).await;
        let answered = answer.is_ok();
        let silent = || StoreError::Unavailable("the store does not answer".into()).into();
        let cause = match answer.unwrap_or_else(|_| Err(silent())) {
            Ok(volume) => match resume(volume, None).await {
                Err(cause) => cause,
                served => return served,
            },
            Err(cause) => cause.into(),
        };
        if !cause.is_outage() {
            return Err(cause);
        }
        let mut failure = cause.clone();
        let snapshot = record.disk.snapshot.as_ref();
        // Any map of a volume that is not this host's is left over from an earlier attachment.
        if !self.is_unclaimed(record).await
            && let Some(map) = self.host.local_map(record.id, snapshot).await
        {
            self.catalog.store().expect_contents();
            match resume(map.label.volume.clone(), Some(Outage { map, cause })).await {
                Ok(served) => {
                    tracing::warn!(volume = %record.disk, %failure, "resuming without the store");
                    return Ok(served);
                }
                Err(error) => failure = error,
            }
        }
        match answered {
            true => Err(failure),
            false => resume(found.await?, None).await,
        }
    }

    /// Whether it is a volume whose guest has not arrived, or has left.
    async fn is_unclaimed(&self, record: &AttachmentRecord) -> bool {
        let (state_dir, id) = (self.options.state_dir.clone(), record.id);
        record.disk.snapshot.is_none() && blocking(move || state_dir.unclaimed(id)).await.is_some()
    }

    async fn open_recorded(
        &self,
        record: &AttachmentRecord,
        volume: &VolumeRecord,
        occasion: Occasion,
        outage: Option<Outage>,
    ) -> volume::Result<Arc<Served>> {
        let snapshot = record.disk.snapshot.as_ref();
        let basis = outage.map_or(Basis::Store, |outage| Basis::Outage(Box::new(outage)));
        Served::open(self, volume, snapshot, &record.options, occasion, basis).await
    }

    /// Goes by the id, since the name may have changed or passed to another volume.
    async fn same_volume(&self, record: &AttachmentRecord) -> catalog::Result<VolumeRecord> {
        if let Some(ephemeral) = &record.ephemeral {
            self.catalog.store().expect_contents();
            // Only to learn whether the store answers, as the look-up below does.
            return match self.catalog.names().find_volume(&record.disk.volume).await {
                Err(outage @ catalog::Error::Store(_)) => Err(outage),
                _ => Ok(ephemeral.volume.clone()),
            };
        }
        let same = |volume: &VolumeRecord| volume.id == record.id;
        if let Some(volume) = self
            .catalog
            .names()
            .find_volume(&record.disk.volume)
            .await?
            .filter(same)
        {
            return Ok(volume);
        }
        let (store, volumes) = (self.catalog.store(), self.catalog.names().volumes().await?);
        // Even a store whose every volume was removed keeps its probe.
        if volumes.is_empty() && store.list("", None).await?.is_empty() {
            let empty = format!("the store {} is empty; is it mounted?", store.describe());
            return Err(StoreError::Unavailable(empty).into());
        }
        volumes.into_iter().find(same).ok_or_else(|| gone(record))
    }
}

fn gone(record: &AttachmentRecord) -> catalog::Error {
    catalog::Error::Invalid(format!(
        "the {} that was attached is not in this store: it was removed, or the store was changed",
        record.disk
    ))
}
