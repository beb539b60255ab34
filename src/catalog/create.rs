//! Making volumes. No data is copied.
//!
//! A creation takes four round trips: it finds the source, writes the intent and the hold, writes
//! the stream while it finds the source again, and writes the name. Nothing has a name before it
//! is whole and its source is safe.
//!
//! A snapshot takes three round trips to find, unless its volume's manifest is where this process
//! last saw it. A [`Reservation`] is then made meanwhile, so five are enough. The name cannot go
//! beside the stream: a removal takes a name with no manifest for its own leftover, and deletes it.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::lease::Moment;
use super::naming::{Naming, announce_since, put_all};
use super::remove::holds_of;
use super::reservation::Reservation;
use super::{Catalog, Error, Owner, Resolved, Result, Source, SourceHold, keys};
use crate::format::device::{SectorSize, Serial};
use crate::format::envelope::Record;
use crate::format::record::{HostId, ImageRef, Intent, Manifest, Origin, Phase, VolumeRecord};
use crate::format::{Epoch, MAX_DISK_BYTES, Name, SECTOR_BYTES, Seq, StreamId};

/// What a new volume starts as.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Base {
    Blank {
        size: u64,
    },
    /// An image or a snapshot, grown to `size` if that is given.
    Clone {
        from: Source,
        size: Option<u64>,
    },
}

impl Base {
    /// `None` if neither is given.
    pub fn of(from: Option<Source>, size: Option<u64>) -> Option<Self> {
        match from {
            Some(from) => Some(Self::Clone { from, size }),
            None => size.map(|size| Self::Blank { size }),
        }
    }
}

pub fn require_valid_size(size: u64) -> Result<()> {
    let fault = if size == 0 {
        "is empty"
    } else if size > MAX_DISK_BYTES {
        "is larger than the limit of 16 TiB"
    } else if !size.is_multiple_of(SECTOR_BYTES) {
        "is not a whole number of 512-byte sectors"
    } else {
        return Ok(());
    };
    Err(Error::Invalid(format!("a disk of {size} bytes {fault}")))
}

pub fn require_whole_sectors(size: u64, sector_size: SectorSize) -> Result<()> {
    let sector = sector_size.bytes();
    match size.is_multiple_of(sector) {
        true => Ok(()),
        false => Err(Error::Invalid(format!(
            "a disk of {size} bytes is not a whole number of {sector}-byte sectors"
        ))),
    }
}

pub(super) fn first_manifest(phase: Phase, size: u64) -> Manifest {
    Manifest {
        epoch: Epoch(0),
        revision: 0,
        phase,
        size,
        lineage: Vec::new(),
        floor: Seq(0),
        last_write: None,
        log: None,
        opening: None,
        snapshots: Vec::new(),
        copied_from: None,
        handed_over: false,
        stops: Vec::new(),
    }
}

/// A volume that is about to be made. It must be either stored or [abandoned](Self::abandon).
#[derive(Clone)]
pub struct Draft {
    pub record: VolumeRecord,
    pub size: u64,
    source: Option<Resolved>,
    reservation: Arc<Mutex<Option<Reservation>>>,
}

/// What a new volume's guest is told, where that is not the default.
#[derive(Debug, Clone, Default)]
pub struct DeviceOptions {
    pub serial: Option<Serial>,
    pub sector_size: Option<SectorSize>,
}

pub async fn create_volume(catalog: &Catalog, name: &Name, base: &Base) -> Result<VolumeRecord> {
    create_volume_with(catalog, name, base, DeviceOptions::default()).await
}

pub async fn create_volume_with(
    catalog: &Catalog,
    name: &Name,
    base: &Base,
    device: DeviceOptions,
) -> Result<VolumeRecord> {
    // The probe may take a round trip more than the draft, and is not needed until later.
    let probing = catalog.create_only_works();
    let create = async {
        let mut draft = Draft::new(catalog, name, base, StreamId::random()).await?;
        let record = &mut draft.record;
        record.serial = device.serial.or(record.serial.take());
        record.sector_size = device.sector_size.unwrap_or(record.sector_size);
        if let Err(error) = require_whole_sectors(draft.size, record.sector_size) {
            draft.abandon(catalog).await;
            return Err(error);
        }
        let manifest = first_manifest(Phase::Released, draft.size);
        let key = keys::manifest(draft.record.id, Epoch(0), 0);
        let stream = vec![(key, manifest.encode())];
        draft
            .store(catalog, stream, async { Ok(()) }, || ())
            .await?;
        Ok(draft.record)
    };
    let mut create = std::pin::pin!(create);
    tokio::select! {
        biased;
        created = &mut create => created,
        _ = probing => create.await,
    }
}

impl Draft {
    pub async fn new(catalog: &Catalog, name: &Name, base: &Base, id: StreamId) -> Result<Self> {
        // An empty store may have been encrypted since this process first looked. A clone's source
        // shows that it has not.
        if matches!(base, Base::Blank { .. }) {
            catalog.store.recheck_plain();
        }
        let names = catalog.names();
        let (found, existing) =
            futures::try_join!(find_source(catalog, base), names.find_volume(name))?;
        let is_taken = existing.is_some();
        let draft = |source| Self::of(catalog, (name, id), base, source, is_taken);
        let (volume, snapshot) = match found {
            Found::Source(source) => return draft(source),
            Found::VolumeOf(volume, snapshot) => (volume, snapshot),
        };
        let reserve = async {
            if is_taken || id.is_ephemeral() {
                return Ok(None);
            }
            let made = Reservation::make(catalog, (name, id), (volume.id, snapshot));
            made.await.map(Some)
        };
        let (snapshot, reserved) = futures::join!(names.snapshot(&volume, snapshot), reserve);
        match snapshot.and_then(|snapshot| draft(Some(Resolved::Snapshot(volume, snapshot)))) {
            Ok(draft) => {
                *draft.reservation.lock() = reserved?;
                Ok(draft)
            }
            Err(error) => {
                if let Ok(Some(reservation)) = reserved {
                    reservation.cancel(catalog).await;
                }
                Err(error)
            }
        }
    }

    fn of(
        catalog: &Catalog,
        (name, id): (&Name, StreamId),
        base: &Base,
        source: Option<Resolved>,
        is_taken: bool,
    ) -> Result<Self> {
        let (ancestry, image, least) = source.clone().map_or(Ok(Default::default()), inherit)?;
        let size = match *base {
            Base::Blank { size } => size,
            Base::Clone { size, .. } => size.unwrap_or(least),
        };
        let sector_size = source
            .as_ref()
            .map(Resolved::sector_size)
            .unwrap_or_default();
        require_valid_size(size)?;
        require_whole_sectors(size, sector_size)?;
        if size < least {
            return Err(Error::Invalid(format!(
                "{size} bytes is less than the {least} bytes of the volume's source"
            )));
        }
        if is_taken {
            return Err(Error::taken("volume", name));
        }
        let record = VolumeRecord {
            name: name.clone(),
            id,
            created: catalog.clock().wall(),
            ancestry,
            image,
            sector_size,
            serial: Some(Serial::distinct(name, id)),
        };
        Ok(Self {
            record,
            size,
            source,
            reservation: Arc::default(),
        })
    }

    /// Lets go of the source, for a volume that is not to be made after all.
    pub async fn abandon(&self, catalog: &Catalog) {
        let reservation = self.reservation.lock().take();
        if let Some(reservation) = reservation {
            reservation.cancel(catalog).await;
        }
    }

    /// What the manifest of the first epoch starts as.
    pub fn first_manifest(&self) -> Manifest {
        Manifest {
            epoch: Epoch(1),
            ..first_manifest(Phase::Held, self.size)
        }
    }

    /// Makes the volume with `host` as its owner. It gets its name only if `ready` succeeds. `safe`
    /// is called as soon as it has that, and its source is held, which may be before this returns.
    pub async fn store_claimed(
        &self,
        catalog: &Catalog,
        host: &HostId,
        manifest: Manifest,
        ready: impl Future<Output = Result<()>>,
        safe: impl FnOnce(),
    ) -> Result<Owner> {
        let (owner, stream) = Owner::first(catalog, &self.record, host, manifest);
        if !self.record.id.is_ephemeral() {
            return self
                .store(catalog, stream, ready, safe)
                .await
                .map(|()| owner);
        }
        let held = async {
            if let Some(hold) = SourceHold::of(catalog, &self.record) {
                hold.write().await?;
            }
            self.require_source(catalog).await
        };
        let (held, written, ready) = futures::join!(held, put_all(catalog, &stream), ready);
        held.and(written).and(ready)?;
        safe();
        Ok(owner)
    }

    /// `stream` is the keys that the volume starts with, and their contents.
    async fn store(
        &self,
        catalog: &Catalog,
        mut stream: Vec<(String, Vec<u8>)>,
        ready: impl Future<Output = Result<()>>,
        safe: impl FnOnce(),
    ) -> Result<()> {
        let (record, intent) = (&self.record, Intent::for_volume(&self.record));
        let hold = record.ancestry.first().map(|origin| {
            let hold = super::holds::clone_hold(origin, &record.name);
            (keys::hold(origin.stream, record.id.0), hold.encode())
        });
        // A hold that has been without its intent for too long may have been taken for a leftover.
        let began = Moment::now(catalog).await?;
        let reservation = self.reservation.lock().take();
        let is_reserved = reservation.is_some();
        let held = async {
            let (hold, found) = (
                put_all(catalog, hold.as_slice()),
                self.require_source(catalog),
            );
            if is_reserved {
                let (hold, found) = futures::join!(hold, found);
                return hold.and(found);
            }
            hold.await?;
            found.await
        };
        let written = async {
            let lease = match reservation {
                Some(reservation) => reservation.lease,
                None => announce_since(catalog, began, record.id, &intent).await?,
            };
            Ok((lease, put_all(catalog, &stream).await))
        };
        let (held, written, ready, usable) =
            futures::join!(held, written, ready, catalog.require_create_only());
        let (lease, written) = match written {
            Ok(announced) => announced,
            Err(error) => {
                // `repair` removes a hold that this leaves.
                let _ = catalog.store.delete(&holds_of(record.id, &intent)).await;
                return usable.and(Err(error));
            }
        };
        stream.extend(hold);
        let naming = Naming {
            stream: record.id,
            intent,
            lease,
            unmirrored: stream,
        };
        let prepared = usable.and(held).and(written).and(ready);
        naming.publish(catalog, prepared, record, safe).await
    }

    /// Whoever removes the source after a hold is written sees it. Someone earlier may not have.
    async fn require_source(&self, catalog: &Catalog) -> Result<()> {
        let names = catalog.names();
        let same = match &self.source {
            None => true,
            Some(Resolved::Image(image)) => names.image(&image.name).await?.id == image.id,
            Some(Resolved::Snapshot(volume, snapshot)) => {
                let (named, manifest) = names.volume_and_manifest(&volume.name).await?;
                named.id == volume.id
                    && names.snapshot_in(volume, manifest, &snapshot.name).await? == *snapshot
            }
            Some(Resolved::Volume(_)) => false,
        };
        match self.record.ancestry.first().filter(|_| !same) {
            Some(origin) => Err(Error::Invalid(format!("{origin} was replaced meanwhile"))),
            None => Ok(()),
        }
    }
}

/// What one round trip tells of a new volume's source.
enum Found<'a> {
    Source(Option<Resolved>),
    /// This snapshot is still to be looked for in the volume's manifest.
    VolumeOf(VolumeRecord, &'a Name),
}

/// A bare name means the image, if there is one.
async fn find_source<'a>(catalog: &Catalog, base: &'a Base) -> Result<Found<'a>> {
    let (Base::Clone { from, .. }, names) = (base, catalog.names()) else {
        return Ok(Found::Source(None));
    };
    Ok(Found::Source(Some(match from {
        Source::Either(name) => match names.find_image(name).await? {
            Some(image) => Resolved::Image(image),
            None => match names.find_volume(name).await? {
                Some(volume) => Resolved::Volume(volume),
                None => return Err(Error::unknown("image", name)),
            },
        },
        Source::Snapshot(volume, name) => match names.volume_and_manifest(volume).await? {
            (volume, None) => return Ok(Found::VolumeOf(volume, name)),
            (volume, manifest) => {
                let snapshot = names.snapshot_in(&volume, manifest, name).await?;
                Resolved::Snapshot(volume, snapshot)
            }
        },
        _ => names.resolve(from).await?,
    })))
}

/// The ancestry, the image and the least size of a clone.
fn inherit(source: Resolved) -> Result<(Vec<Origin>, Option<ImageRef>, u64)> {
    match source {
        Resolved::Image(image) => {
            let origin = Origin {
                name: image.name.clone(),
                snapshot: None,
                stream: image.id,
                position: image.position,
            };
            let (name, id) = (image.name, image.id);
            Ok((vec![origin], Some(ImageRef { name, id }), image.size))
        }
        Resolved::Snapshot(mut volume, snapshot) => {
            let origin = Origin {
                name: volume.name,
                snapshot: Some(snapshot.name),
                stream: volume.id,
                position: snapshot.position,
            };
            volume.ancestry.insert(0, origin);
            Ok((volume.ancestry, volume.image, snapshot.size))
        }
        Resolved::Volume(VolumeRecord { name, .. }) => Err(Error::Invalid(format!(
            "{name} is a volume; take a snapshot of it, and clone {name}@SNAPSHOT"
        ))),
    }
}
