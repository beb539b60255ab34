//! Making and renaming volumes. No data is copied.

use super::lease::Lease;
use super::remove::discard;
use super::{Catalog, Error, Resolved, Result, Source, keys, mirror};
use crate::format::envelope::Record;
use crate::format::record::{ImageRef, Intent, Manifest, Origin, Phase, StreamKind, VolumeRecord};
use crate::format::{Epoch, MAX_DISK_BYTES, Name, SECTOR_BYTES, Seq, StreamId};

/// What a new volume starts as.
#[derive(Debug, Clone)]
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

pub(super) fn first_manifest(phase: Phase, size: u64) -> Manifest {
    Manifest {
        epoch: Epoch(0),
        revision: 0,
        phase,
        size,
        lineage: Vec::new(),
        floor: Seq(0),
        log: None,
        opening: None,
        snapshots: Vec::new(),
        copied_from: None,
        handed_over: false,
        stops: Vec::new(),
    }
}

/// The part of a volume's record, and the size, that come from its base.
#[derive(Default, PartialEq)]
struct Inheritance {
    ancestry: Vec<Origin>,
    image: Option<ImageRef>,
    size: u64,
}

pub async fn create_volume(catalog: &Catalog, name: &Name, base: &Base) -> Result<VolumeRecord> {
    let (inherited, existing) = futures::try_join!(
        inheritance(catalog, base),
        catalog.names().find_volume(name)
    )?;
    let size = match *base {
        Base::Blank { size } => size,
        Base::Clone { size, .. } => size.unwrap_or(inherited.size),
    };
    require_valid_size(size)?;
    if size < inherited.size {
        return Err(Error::Invalid(format!(
            "{size} bytes is less than the {} bytes of the volume's source",
            inherited.size
        )));
    }
    if existing.is_some() {
        return Err(Error::taken("volume", name));
    }
    catalog.require_create_only().await?;

    let record = VolumeRecord {
        name: name.clone(),
        id: StreamId::random(),
        created: catalog.clock().wall(),
        ancestry: inherited.ancestry.clone(),
        image: inherited.image.clone(),
    };
    let intent = Intent::for_volume(&record);
    let lease = announce(catalog, record.id, &intent).await?;
    let prepare = async {
        if let Some(origin) = record.ancestry.first() {
            catalog.holds().add_clone(origin, record.id, name).await?;
            // Whoever removes the source from now on sees the hold. Someone earlier may not have.
            if inheritance(catalog, base).await? != inherited {
                return Err(Error::Invalid(format!("{origin} was replaced meanwhile")));
            }
        }
        let key = keys::manifest(record.id, Epoch(0), 0);
        let manifest = first_manifest(Phase::Released, size);
        mirror::put(catalog, &key, manifest.encode().into()).await
    };
    let prepared = prepare.await;
    publish(catalog, record.id, intent, lease, prepared, &record).await?;
    Ok(record)
}

async fn inheritance(catalog: &Catalog, base: &Base) -> Result<Inheritance> {
    let source = match base {
        Base::Blank { .. } => return Ok(Inheritance::default()),
        Base::Clone {
            from: Source::Either(name),
            ..
        } if catalog.names().find_volume(name).await?.is_none()
            || catalog.names().find_image(name).await?.is_some() =>
        {
            &Source::Image(name.clone())
        }
        Base::Clone { from, .. } => from,
    };
    match catalog.names().resolve(source).await? {
        Resolved::Image(image) => Ok(Inheritance {
            ancestry: vec![Origin {
                name: image.name.clone(),
                snapshot: None,
                stream: image.id,
                position: image.position,
            }],
            image: Some(ImageRef {
                name: image.name,
                id: image.id,
            }),
            size: image.size,
        }),
        Resolved::Snapshot(mut volume, snapshot) => {
            let origin = Origin {
                name: volume.name,
                snapshot: Some(snapshot.name),
                stream: volume.id,
                position: snapshot.position,
            };
            volume.ancestry.insert(0, origin);
            Ok(Inheritance {
                ancestry: volume.ancestry,
                image: volume.image,
                size: snapshot.size,
            })
        }
        Resolved::Volume(VolumeRecord { name, .. }) => Err(Error::Invalid(format!(
            "{name} is a volume; take a snapshot of it, and clone {name}@SNAPSHOT"
        ))),
    }
}

/// Marks a stream as being worked on by this process.
pub(super) async fn announce(
    catalog: &Catalog,
    stream: StreamId,
    intent: &Intent,
) -> Result<Lease> {
    let intent = intent.clone();
    Lease::take(catalog, keys::intent(stream), move |heartbeat| Intent {
        heartbeat: Some(heartbeat),
        ..intent.clone()
    })
    .await
}

/// Gives a new stream its name, or cleans it up if that or its preparation failed.
pub(super) async fn publish<R: Record + PartialEq>(
    catalog: &Catalog,
    stream: StreamId,
    intent: Intent,
    lease: Lease,
    prepared: Result<()>,
    record: &R,
) -> Result<()> {
    let key = keys::name(intent.kind, &intent.name);
    let mirror_key = keys::name_mirror(stream);
    let name_it = async || {
        let mirrored = mirror::add(catalog, &mirror_key, record);
        futures::join!(catalog.create(&key, record), mirrored).0
    };
    let refusal = match prepared.and(lease.require_unbroken().await) {
        Err(error) => error,
        // If this fails, the name may still land. The sweep decides, once the lease is dead.
        Ok(()) if name_it().await? => {
            // A sweep that finds the lease lapsed from now on also finds the name.
            let unbroken = lease.is_unbroken().await;
            lease.end().await;
            if unbroken {
                return Ok(());
            }
            // Others may be using it by now, so it stays.
            let (kind, name) = (intent.kind.noun(), intent.name);
            return Err(Error::Invalid(format!(
                "this command was paused for over 30 minutes as it named {kind} {name}, which may \
                 have been cleaned up meanwhile; see `foreblk check {kind}:{name}`"
            )));
        }
        Ok(()) => Error::taken(intent.kind.noun(), &intent.name),
    };
    discard(catalog, stream, &intent, lease).await;
    Err(refusal)
}

/// Moves a volume to another name. Its owner, if it has one, is not disturbed.
pub async fn rename_volume(catalog: &Catalog, from: &Name, to: &Name) -> Result<VolumeRecord> {
    let record = VolumeRecord {
        name: to.clone(),
        ..catalog.names().volume(from).await?
    };
    let key = keys::name(StreamKind::Volume, to);
    if from == to || !catalog.create(&key, &record).await? {
        return Err(Error::taken("volume", to));
    }
    let mirror_key = keys::name_mirror(record.id);
    let unnamed = catalog.delete(keys::name(StreamKind::Volume, from));
    futures::join!(unnamed, mirror::add(catalog, &mirror_key, &record)).0?;
    if let Some(origin) = record.ancestry.first() {
        catalog.holds().add_clone(origin, record.id, to).await?;
    }
    Ok(record)
}
