//! Giving a stream a name, so that no two streams have the same one.
//!
//! The writer first stores a pointer to the revision that will carry the name, and then lists the
//! name's pointers. Of two such writers, at least one sees the other's. It goes on only once every
//! other pointer is dead, and it can kill one by writing a tombstone under that pointer's revision.
//! Only dead pointers are deleted, and their keys are never used again, so a late delete is harmless.

use std::time::Duration;

use super::error::{Error, Result};
use super::handle::Catalog;
use super::keys::Pointer;
use super::manifests::{RACE_TRIES, tombstone};
use super::names::{Verdict, latest};
use crate::format::envelope;
use crate::format::record::{Links, Manifest};
use crate::format::{Name, StreamId};

/// How long a writer lets a rival with a higher stream id go first, so that not both of them lose.
const RIGHT_OF_WAY: Duration = Duration::from_secs(1);

/// The name for a stream whose own is lost or taken.
pub(super) fn made_up_name(stream: StreamId) -> Name {
    let name = format!("recovered-{stream}").parse();
    name.expect("42 letters, digits and hyphens make a name")
}

pub(super) async fn put_pointer(catalog: &Catalog, pointer: &Pointer) -> Result<()> {
    let body = envelope::seal(b"FBLKNAME", &[]);
    Ok(catalog.store.put(&pointer.key(), body.into()).await?)
}

/// For a pointer that has been stored: fails unless its stream may now take the name. `replaced` is
/// a saved state that has the name, and is about to lose it.
pub(super) async fn require_name_free(
    catalog: &Catalog,
    own: &Pointer,
    replaced: Option<StreamId>,
) -> Result<()> {
    let mut pointers = catalog.names().pointers(own.kind, &own.name).await?;
    pointers.retain(|other| other.stream != own.stream && Some(other.stream) != replaced);
    for rival in latest(&pointers) {
        outlast(catalog, own, &rival).await?;
    }
    catalog.try_delete(pointers.iter().map(Pointer::key)).await;
    Ok(())
}

/// Returns once a rival's pointer is dead, or fails if the rival has the name.
async fn outlast(catalog: &Catalog, own: &Pointer, rival: &Pointer) -> Result<()> {
    let mut gives_way = rival.stream > own.stream;
    for _ in 0..RACE_TRIES {
        let last = match catalog.names().judge(rival).await? {
            Verdict::Dead => return Ok(()),
            Verdict::Agrees(_) => return Err(Error::taken(own.kind.noun(), &own.name)),
            Verdict::Pending(last) => last,
        };
        if std::mem::take(&mut gives_way) {
            tokio::time::sleep(RIGHT_OF_WAY).await;
        } else {
            forestall(catalog, rival, last.as_ref()).await?;
        }
    }
    Err(Error::Contended(format!("the name {}", own.name)))
}

/// Takes the revision that a rival's pointer is waiting for. `last` is the rival's manifest.
async fn forestall(catalog: &Catalog, rival: &Pointer, last: Option<&Manifest>) -> Result<()> {
    // A tombstone would remove a volume that is only being renamed.
    if let Some((_, volume)) = last.and_then(|last| last.subject.name()) {
        return Err(Error::NameReserved {
            name: rival.name.clone(),
            volume: volume.clone(),
        });
    }
    let links = last.map_or_else(Links::default, |last| last.subject.links());
    let tombstone = tombstone(last, rival.revision, links);
    let manifests = catalog.manifests(rival.stream);
    manifests.create(&tombstone).await.map(drop)
}

/// Deletes those of a stream's pointers under one name that are dead, or that a later one repeats.
pub(super) async fn tidy_pointers(
    catalog: &Catalog,
    stream: StreamId,
    links: &Links,
) -> Result<()> {
    let Some((kind, name)) = &links.name else {
        return Ok(());
    };
    let mut pointers = catalog.names().pointers(*kind, name).await?;
    pointers.retain(|pointer| pointer.stream == stream);
    let Some(last) = pointers.last() else {
        return Ok(());
    };
    if !matches!(catalog.names().judge(last).await?, Verdict::Dead) {
        pointers.pop();
    }
    catalog.delete(pointers.iter().map(Pointer::key)).await
}
