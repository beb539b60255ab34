//! What commands tell their users, and whether a store bears that out.

use std::collections::BTreeMap;

use crate::format::envelope::Record;
use crate::format::record::Manifest;
use crate::format::{Name, StreamId, Token};
use crate::volume::dst::Check;

/// One for the scene, one for each racing command, and one for the work that follows.
pub const SECTORS: usize = 4;

/// The byte that fills each sector of a disk. A later write to a sector has a higher one.
pub type Stamps = [u8; SECTORS];

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Report {
    Created(StreamId, Name),
    Took {
        stream: StreamId,
        writer: Token,
        /// Encoded.
        manifest: Vec<u8>,
        is_forced: bool,
    },
    /// A sector, and its stamp.
    Stored(StreamId, usize, u8),
    Snapshot(StreamId, Name),
    Renamed(StreamId, Name),
    Released(Token),
    Removed(StreamId),
    /// A repair found damage that it could not mend, or mended at a loss.
    Loss(String),
    // These have begun, and may take effect whatever becomes of the command.
    Renaming(StreamId, Name),
    Releasing(Token),
    Removing {
        stream: StreamId,
        is_forced: bool,
    },
    RemovingSnapshot(StreamId),
}

impl Report {
    pub fn took(manifest: &Manifest, is_forced: bool) -> Self {
        Self::Took {
            stream: manifest.volume().unwrap().id,
            writer: manifest.writer,
            manifest: manifest.encode(),
            is_forced,
        }
    }
}

/// An image or a volume, as a user finds it under its name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Disk {
    pub stream: StreamId,
    pub stamps: Stamps,
    pub snapshots: BTreeMap<Name, Stamps>,
    /// The token of the owner that holds it.
    pub holder: Option<Token>,
}

pub type Disks = BTreeMap<Name, Disk>;

/// The owners of a stream that have not begun to release it, and whether each used force.
fn holders(reports: &[Report], of: StreamId) -> impl Iterator<Item = bool> {
    reports.iter().filter_map(move |report| match report {
        Report::Took {
            stream,
            writer,
            is_forced,
            ..
        } if *stream == of && !reports.contains(&Report::Releasing(*writer)) => Some(*is_forced),
        _ => None,
    })
}

fn may_be_removed(reports: &[Report], stream: StreamId) -> bool {
    let is_begun = |is_forced| reports.contains(&Report::Removing { stream, is_forced });
    is_begun(true) || (is_begun(false) && holders(reports, stream).next().is_none())
}

pub fn require_true(reports: &[Report], disks: &Disks) -> Check {
    let find = |stream: &StreamId| disks.iter().find(|(_, disk)| disk.stream == *stream);
    for report in reports {
        let (is_true, fault) = match report {
            Report::Created(stream, given) => match find(stream) {
                Some((name, _)) => (
                    name == given || reports.contains(&Report::Renaming(*stream, name.clone())),
                    "a volume has a name that nobody gave it",
                ),
                None => (
                    may_be_removed(reports, *stream),
                    "a volume or an image is gone, and no removal was entitled to it",
                ),
            },
            Report::Took { stream, .. } => (
                holders(reports, *stream).filter(|forced| !forced).count() <= 1,
                "two hosts took one volume without force",
            ),
            Report::Stored(stream, sector, stamp) => (
                find(stream).is_none_or(|(_, disk)| disk.stamps[*sector] >= *stamp),
                "a write that was reported as stored is lost",
            ),
            Report::Snapshot(stream, name) => (
                match find(stream).and_then(|(_, disk)| disk.snapshots.get(name)) {
                    Some(stamps) => *stamps == [1, 0, 0, 0],
                    None => reports.contains(&Report::RemovingSnapshot(*stream)),
                },
                "a snapshot is gone or has changed",
            ),
            // Every removal asks for the volume's old name.
            Report::Renamed(stream, given) => (
                find(stream).is_some_and(|(name, _)| name == given),
                "a volume that was renamed lacks its new name",
            ),
            Report::Released(writer) => (
                disks.values().all(|disk| disk.holder != Some(*writer)),
                "a volume that was released is still held",
            ),
            Report::Removed(stream) => (find(stream).is_none(), "a removed volume is back"),
            Report::Loss(step) => return Err(format!("a repair reports a loss: {step}")),
            Report::Renaming(..)
            | Report::Releasing(_)
            | Report::Removing { .. }
            | Report::RemovingSnapshot(_) => continue,
        };
        if !is_true {
            return Err(fault.into());
        }
    }
    Ok(())
}
