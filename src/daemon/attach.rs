//! Attaching a disk, which may have to be created first. An attach that fails leaves nothing behind.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use jiff::Timestamp;

use super::attachment::{Attachment, bind};
use super::protocol::{Attached, NewVolume};
use super::registry::Daemon;
use super::served::Served;
use super::socket::default_socket;
use crate::catalog::Draft;
use crate::format::attachment::{AttachOptions, AttachmentRecord, DiskName, Ephemeral, Unclaimed};
use crate::format::{Name, StreamId};
use crate::uring::{Disk, SystemDisk};
use crate::volume::{self, Ending, Event, Opened, State, Volume};

impl Daemon {
    pub async fn attach(&self, disk: DiskName, options: AttachOptions) -> Result<Attached> {
        let _lock = self.locks.lock(&disk).await;
        let earlier = self.attachment(&disk);
        if let Some(earlier) = &earlier
            && let Some(attached) = self.reuse_or_abandon(earlier, &options).await?
        {
            return Ok(attached);
        }
        let _attaching = self.capacity.reserve(self.count_others(&disk)).await?;
        let socket = earlier.map(|earlier| earlier.record().socket);
        let mut record = self.new_record(&disk, StreamId(0), socket, &options);

        // Both are quick, and a fault in either is found before the volume is claimed.
        let services = &self.services;
        let (socket, volume) = tokio::join!(
            bind(services, &self.attachments, &record),
            services.catalog.names().volume(&disk.volume)
        );
        let (volume, socket) = (volume?, socket?);
        record.id = volume.id;
        let client = services.fetcher.client();
        let snapshot = disk.snapshot.as_ref();
        let opening = (services.host).attach(&volume, snapshot, &options, Arc::clone(&client));
        let opened = Served::open(services, &mut record, &volume, client, true, opening);
        let (served, unclaimed) = opened.await?;
        let attachment = Attachment::new(services, &self.attachments, record.clone());
        attachment.set_open(Arc::clone(&served), unclaimed);

        let remembered = attachment.update(|_| ()).await;
        let lifecycle = &attachment.lifecycle;
        let published =
            remembered.and_then(|()| served.listen(services, &record, lifecycle, socket));
        attachment.start();
        if let Err(error) = published {
            return undo(&attachment, Ending::Store, error).await;
        }
        tracing::info!(volume = %disk, socket = %record.socket.display(), "attached");
        Ok(Attached {
            socket: record.socket,
            set_aside: served.volume.set_aside(),
        })
    }

    pub async fn create(
        &self,
        name: Name,
        new: NewVolume,
        options: AttachOptions,
    ) -> Result<Attached> {
        let disk = DiskName::from(name.clone());
        let _lock = self.locks.lock(&disk).await;
        ensure!(
            self.attachment(&disk).is_none(),
            "volume {disk} already exists, and is attached on this host; choose another name"
        );
        let _attaching = self.capacity.reserve(self.count_others(&disk)).await?;
        let id = if new.ephemeral {
            StreamId::ephemeral()
        } else {
            StreamId::random()
        };
        let services = &self.services;
        let mut record = self.new_record(&disk, id, None, &options);
        let (socket, draft) = tokio::join!(
            bind(services, &self.attachments, &record),
            Draft::new(&services.catalog, &name, &new.base, id)
        );
        let (draft, socket) = (draft?, socket?);
        record.ephemeral = new.ephemeral.then(|| Ephemeral {
            volume: draft.record.clone(),
            boot: SystemDisk.boot_id(),
        });

        let attachment = Attachment::new(services, &self.attachments, record.clone());
        let client = services.fetcher.client();
        let creating = Volume::create(&services.host, &draft, client.clone(), options.read_only);
        let opening = async { creating.await.map(Opened::from) };
        let (opened, remembered) = tokio::join!(
            Served::open(services, &mut record, &draft.record, client, true, opening),
            attachment.update(|_| ())
        );
        let served = match opened {
            Ok((served, _)) => served,
            Err(error) => {
                attachment.start();
                return undo(&attachment, Ending::Discard, error.into()).await;
            }
        };
        attachment.set_open(Arc::clone(&served), None);
        let lifecycle = &attachment.lifecycle;
        let published =
            remembered.and_then(|()| served.listen(services, &record, lifecycle, socket));
        attachment.start();
        if (new.wait || published.is_err())
            && let Err(error) = served.volume.created().await
        {
            return undo(&attachment, Ending::Discard, error.into()).await;
        }
        // A volume that came to exist, though it cannot be served, is released and stays.
        if let Err(error) = published {
            return undo(&attachment, Ending::Store, error).await;
        }
        tracing::info!(volume = %disk, socket = %record.socket.display(), "created and attached");
        Ok(Attached {
            socket: record.socket,
            set_aside: Vec::new(),
        })
    }

    fn count_others(&self, disk: &DiskName) -> usize {
        let attachments = self.attachments.lock();
        attachments.keys().filter(|other| *other != disk).count()
    }

    /// `socket` is where an earlier attachment of the disk listened.
    fn new_record(
        &self,
        disk: &DiskName,
        id: StreamId,
        socket: Option<PathBuf>,
        options: &AttachOptions,
    ) -> AttachmentRecord {
        let usual = || default_socket(&self.services.options.socket_dir, disk);
        AttachmentRecord {
            disk: disk.clone(),
            id,
            snapshot_created: None,
            replica: None,
            socket: options.socket.clone().or(socket).unwrap_or_else(usual),
            since: Timestamp::now(),
            options: options.clone(),
            leaving: false,
            ephemeral: None,
        }
    }

    /// For a disk that is attached already. `None` once that attachment is out of the way.
    async fn reuse_or_abandon(
        &self,
        earlier: &Attachment,
        options: &AttachOptions,
    ) -> Result<Option<Attached>> {
        let record = earlier.record();
        ensure!(
            record.ephemeral.is_none(),
            "{} is already attached, and is ephemeral; `foreblk status` shows its socket",
            record.disk
        );
        match earlier.lifecycle.settled().await {
            // Its old guest may still be there, so a disk that waits is resumed, with the checks of that.
            State::Waiting { leaving: false, .. } if !options.force => {
                earlier.lifecycle.request(Event::Retry).await;
                ensure!(earlier.served().is_some(), earlier.problem());
            }
            // In an outage the new attach would fail, and the earlier one must go on trying.
            State::Waiting { .. } => {
                let names = self.services.catalog.names();
                names.volume(&record.disk.volume).await?;
            }
            _ => {}
        }
        let mut reason = volume::Error::Closed;
        if let Some(served) = earlier.served() {
            match self
                .reason_to_reopen(earlier, &served.volume, options)
                .await?
            {
                Some(found) => reason = found,
                None => return attach_again(&record, &served, options).await.map(Some),
            }
            ensure!(
                !served.is_in_use().await,
                "{reason}; stop its guest here, then attach it again"
            );
        }
        earlier.lifecycle.request(Event::Abandon(reason)).await;
        Ok(None)
    }

    /// Why an open volume has to be opened afresh before it suits these options.
    async fn reason_to_reopen(
        &self,
        earlier: &Attachment,
        volume: &Volume,
        options: &AttachOptions,
    ) -> Result<Option<volume::Error>> {
        if let Some(stopped) = volume.stats().stopped {
            return Ok(Some(stopped));
        }
        let unclaimed = earlier.lifecycle.state().unclaimed();
        let expects_other_owner = options.incoming || options.force;
        let is_as_asked = match unclaimed {
            Some(why) => why == Unclaimed::Incoming && options.incoming,
            // An idle owner may take a minute to find that it is fenced, so the store is asked.
            None => !expects_other_owner || volume.is_frozen(),
        };
        if is_as_asked {
            return Ok(None);
        }
        let host = &self.services.host;
        let names = self.services.catalog.names();
        let info = names.volume_info(volume.record().clone()).await?;
        let name = info.record.name.clone();
        if unclaimed.is_none() {
            let is_own = info.is_held_by(host.id().id);
            return Ok((!is_own).then_some(volume::Error::TakenOver(name)));
        }
        if !expects_other_owner {
            host.require_not_held_elsewhere(&info)?;
        }
        Ok(Some(volume::Error::Migrating(name)))
    }
}

async fn undo(attachment: &Attachment, ending: Ending, cause: anyhow::Error) -> Result<Attached> {
    // The attachment logs its own failure.
    let _ = attachment.detach(ending).await;
    bail!(cause)
}

/// Asking for what is already so is no error, which lets a script or a hook run twice.
async fn attach_again(
    record: &AttachmentRecord,
    served: &Served,
    options: &AttachOptions,
) -> Result<Attached> {
    let AttachmentRecord { disk, socket, .. } = record;
    let read_only = served.volume.read_only();
    let same = options.socket.as_ref().is_none_or(|asked| asked == socket)
        && options.nbd == record.options.nbd
        && (options.serial.as_ref()).is_none_or(|asked| *asked == served.serial(record))
        && read_only == (options.read_only || disk.snapshot.is_some())
        && !(record.replica.is_some() && (options.force || options.incoming))
        && [&record.options.access, &Default::default()].contains(&&options.access);
    ensure!(
        same,
        "{disk} is already attached{}{} at {}; detach it first to attach it another way",
        if read_only { " read-only" } else { "" },
        if record.options.nbd {
            " with --nbd"
        } else {
            ""
        },
        socket.display()
    );
    ensure!(
        options.limits.is_unlimited() || options.limits == record.options.limits,
        "{disk} is already attached, {}; change that with `foreblk limit`",
        record.options.limits
    );
    ensure!(
        !((options.if_unused || options.incoming) && served.is_in_use().await),
        "{disk} is in use by another guest"
    );
    Ok(Attached {
        socket: socket.clone(),
        set_aside: Vec::new(),
    })
}
