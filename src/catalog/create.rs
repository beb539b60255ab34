//! Making volumes. No data is copied.
//!
//! A creation takes four round trips, each of which needs the one before:
//! 1. Find the source.
//! 2. Write the intent, the hold on the source and the name's pointer.
//! 3. Check that the source has not been removed, and that no other stream has the name.
//! 4. Write the first manifest. The volume exists from then on.

use serde::{Deserialize, Serialize};

use super::ephemeral::SourceHold;
use super::error::{Error, Result};
use super::handle::Catalog;
use super::holds::clone_hold;
use super::intents::announce;
use super::keys::{self, Pointer};
use super::lease::Moment;
use super::mirror;
use super::naming::{put_pointer, require_name_free};
use super::owner::Owner;
use super::publish::publish;
use super::source::{Resolved, Source};
use crate::format::device::{SectorSize, Serial};
use crate::format::record::{
    Claim, HostId, ImageRef, Links, Manifest, Origin, Phase, StreamKind, Subject, VolumeRecord,
};
use crate::format::{Epoch, MAX_DISK_BYTES, Name, Revision, SECTOR_BYTES, StreamId};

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

/// A volume that is about to be made. Nothing has been written for it yet.
#[derive(Clone)]
pub struct Draft {
    pub record: VolumeRecord,
    pub size: u64,
    source: Option<Found>,
}

/// A new volume's source, and the pointer that led to it if its manifest has not been read.
type Found = (Resolved, Option<Pointer>);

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
    let mut draft = Draft::new(catalog, name, base, StreamId::random()).await?;
    let record = &mut draft.record;
    record.serial = device.serial.or(record.serial.take());
    record.sector_size = device.sector_size.unwrap_or(record.sector_size);
    require_whole_sectors(draft.size, record.sector_size)?;
    let manifest = Manifest::new(Subject::Volume(record.clone()), draft.size);
    let ready = async { Ok(()) };
    draft.store(catalog, &manifest, ready, || ()).await?;
    Ok(draft.record)
}

impl Draft {
    pub async fn new(catalog: &Catalog, name: &Name, base: &Base, id: StreamId) -> Result<Self> {
        // An empty store may have been encrypted since this process first looked. A clone's source
        // shows that it has not.
        if matches!(base, Base::Blank { .. }) {
            catalog.store.recheck_plain();
        }
        let names = catalog.names();
        let (source, existing) =
            futures::try_join!(find_source(catalog, base), names.find_volume(name))?;
        let resolved = source.as_ref().map(|(resolved, _)| resolved);
        let (ancestry, image, least) = resolved.cloned().map_or(Ok(Default::default()), inherit)?;
        let size = match *base {
            Base::Blank { size } => size,
            Base::Clone { size, .. } => size.unwrap_or(least),
        };
        let sector_size = resolved.map(Resolved::sector_size).unwrap_or_default();
        require_valid_size(size)?;
        require_whole_sectors(size, sector_size)?;
        if size < least {
            return Err(Error::Invalid(format!(
                "{size} bytes is less than the {least} bytes of the volume's source"
            )));
        }
        if existing.is_some() {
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
        })
    }

    /// The first manifest of a volume that `host` holds from the start.
    pub fn first_manifest(&self, host: &HostId) -> Manifest {
        let claim = Claim {
            host: host.clone(),
            since: self.record.created,
        };
        Manifest {
            epoch: Epoch(1),
            phase: Phase::Held,
            claim: Some(claim),
            ..Manifest::new(Subject::Volume(self.record.clone()), self.size)
        }
    }

    /// Makes the volume, with the writer of `manifest` as its owner, but only if `ready` succeeds.
    /// `safe` is called as soon as the volume exists, which may be before this returns.
    pub async fn store_claimed(
        &self,
        catalog: &Catalog,
        manifest: Manifest,
        ready: impl Future<Output = Result<()>>,
        safe: impl FnOnce(),
    ) -> Result<Owner> {
        if self.record.id.is_ephemeral() {
            self.store_locally(catalog, &manifest, ready).await?;
            safe();
        } else {
            self.store(catalog, &manifest, ready, safe).await?;
        }
        Ok(Owner::new(catalog, &self.record, manifest))
    }

    async fn store_locally(
        &self,
        catalog: &Catalog,
        manifest: &Manifest,
        ready: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let held = async {
            if let Some(hold) = SourceHold::of(catalog, &self.record) {
                hold.write().await?;
            }
            self.require_source(catalog).await
        };
        let key = keys::manifest(self.record.id, manifest.revision);
        let (held, written, ready) = futures::join!(held, catalog.put(&key, manifest), ready);
        held.and(written).and(ready)
    }

    async fn store(
        &self,
        catalog: &Catalog,
        manifest: &Manifest,
        ready: impl Future<Output = Result<()>>,
        safe: impl FnOnce(),
    ) -> Result<()> {
        let record = &self.record;
        let links = Links::of_volume(record);
        let pointer = Pointer {
            kind: StreamKind::Volume,
            name: record.name.clone(),
            stream: record.id,
            revision: Revision::FIRST,
        };
        let hold = record.ancestry.first().map(|origin| {
            let key = keys::hold(origin.stream, record.id.0);
            (key, clone_hold(origin, &record.name))
        });
        // A hold that has been without its intent for too long may have been taken for a leftover.
        let began = Moment::now(catalog).await?;
        let held = async {
            if let Some((key, hold)) = &hold {
                catalog.put(key, hold).await?;
                let mirrored = mirror::add(catalog, key, hold);
                futures::join!(self.require_source(catalog), mirrored).0?;
            }
            Ok(())
        };
        let named = async {
            put_pointer(catalog, &pointer).await?;
            require_name_free(catalog, &pointer, None).await
        };
        let announced = announce(catalog, began, record.id, links, false);
        let (lease, held, named, ready) = futures::join!(announced, held, named, ready);
        let lease = match lease {
            Ok(lease) => lease,
            Err(error) => {
                let holds = hold.into_iter().flat_map(|(key, _)| keys::with_mirror(key));
                catalog.try_delete(holds.chain([pointer.key()])).await;
                return Err(error);
            }
        };
        let prepared = named.and(held).and(ready);
        publish(catalog, record.id, manifest, lease, prepared, safe).await
    }

    async fn require_source(&self, catalog: &Catalog) -> Result<()> {
        let Some((source, pointer)) = &self.source else {
            return Ok(());
        };
        (catalog.names().require_unchanged(source, pointer.as_ref())).await
    }
}

/// A bare name means the image, if there is one.
async fn find_source(catalog: &Catalog, base: &Base) -> Result<Option<Found>> {
    let Base::Clone { from, .. } = base else {
        return Ok(None);
    };
    let names = catalog.names();
    let (Source::Either(name) | Source::Image(name)) = from else {
        return Ok(Some((names.resolve(from).await?, None)));
    };
    if let Some((image, pointer)) = names.find_image_quickly(name).await? {
        return Ok(Some((Resolved::Image(image), pointer)));
    }
    match names.find_volume(name).await? {
        Some(volume) if matches!(from, Source::Either(_)) => {
            Ok(Some((Resolved::Volume(volume), None)))
        }
        _ => Err(Error::unknown("image", name)),
    }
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
