//! The pairs of commands, with arguments that make them conflict.
//!
//! One owner's commands take turns in its process. So where both commands need an owner, the second
//! runs on a host that has been displaced, or on another volume.

use super::command::Command::{self, *};
use super::scene::Holder::{Current, OfOther, Stale};
use super::scene::{NEW, OLD};
use Size::{Large, Medium, Small};

/// How much of a race the default run has time for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Size {
    /// Every schedule, with every fault.
    Small,
    /// Every schedule that has no fault.
    Medium,
    /// None.
    Large,
}

pub const RACES: &[([Command; 2], Size)] = &[
    ([Create(NEW), Create(NEW)], Medium),
    ([Create(NEW), CloneImage(NEW)], Large),
    ([Create(NEW), Attach(NEW)], Small),
    ([Create(OLD), Detach(Current)], Small),
    ([Create(NEW), Takeover(NEW)], Small),
    ([Create(NEW), Rename(Current)], Medium),
    ([Create(OLD), Rename(Current)], Small),
    ([Create(NEW), Remove(NEW)], Small),
    ([Create(OLD), Remove(OLD)], Small),
    ([Create(OLD), Snapshot(Current)], Small),
    ([Create(NEW), Repair], Small),
    ([Create(NEW), Sweep], Large),
    ([Create(NEW), LateSweep], Small),
    ([CloneImage(NEW), CloneImage(NEW)], Medium),
    ([CloneImage(NEW), Attach(NEW)], Small),
    ([CloneSnapshot, Detach(Current)], Small),
    ([CloneSnapshot, Takeover(OLD)], Small),
    ([CloneSnapshot, Rename(Current)], Medium),
    ([CloneImage(NEW), RemoveImage], Small),
    ([CloneSnapshot, RemoveSnapshot], Small),
    ([CloneSnapshot, Snapshot(Current)], Small),
    ([CloneImage(NEW), Repair], Medium),
    ([CloneImage(NEW), LateSweep], Medium),
    ([Attach(OLD), Attach(OLD)], Small),
    ([Attach(OLD), Detach(Current)], Medium),
    ([Attach(OLD), DetachAndPrune], Large),
    ([Attach(OLD), Takeover(OLD)], Small),
    ([Attach(NEW), Rename(Current)], Small),
    ([Attach(OLD), Remove(OLD)], Small),
    ([Attach(OLD), ForceRemove(OLD)], Small),
    ([Attach(OLD), Snapshot(Current)], Small),
    ([Attach(OLD), Repair], Medium),
    ([Attach(OLD), Sweep], Small),
    ([Detach(Current), Detach(Stale)], Small),
    ([Detach(Current), Takeover(OLD)], Medium),
    ([DetachAndPrune, Takeover(OLD)], Large),
    ([Detach(Current), Rename(Stale)], Medium),
    ([Detach(Current), Remove(OLD)], Medium),
    ([Detach(Current), ForceRemove(OLD)], Large),
    ([Detach(Current), Snapshot(Stale)], Small),
    ([Detach(Current), Repair], Large),
    ([Detach(Current), Sweep], Medium),
    ([Takeover(OLD), Takeover(OLD)], Large),
    ([Takeover(OLD), Rename(Current)], Large),
    ([Takeover(OLD), ForceRemove(OLD)], Medium),
    ([Takeover(OLD), Snapshot(Current)], Medium),
    ([Takeover(OLD), Repair], Large),
    ([Takeover(OLD), Sweep], Small),
    ([Rename(Current), Rename(OfOther)], Medium),
    ([Rename(Current), Rename(Stale)], Medium),
    ([Rename(Current), ForceRemove(OLD)], Small),
    ([Rename(Current), Snapshot(Stale)], Small),
    ([Rename(Current), Repair], Medium),
    ([Rename(Current), Sweep], Small),
    ([Remove(OLD), Remove(OLD)], Small),
    ([ForceRemove(OLD), Snapshot(Current)], Small),
    ([Remove(OLD), Repair], Medium),
    ([Remove(OLD), Sweep], Small),
    ([Remove(OLD), LateSweep], Small),
    ([Snapshot(Current), Snapshot(Stale)], Small),
    ([Snapshot(Current), Repair], Large),
    ([Snapshot(Current), Sweep], Small),
    ([Repair, Repair], Small),
    ([Repair, Sweep], Small),
    ([Sweep, Sweep], Medium),
];

fn kind(command: Command) -> &'static str {
    match command {
        Create(_) => "create",
        CloneImage(_) | CloneSnapshot => "clone",
        Attach(_) => "attach",
        Detach(_) | DetachAndPrune => "detach",
        Takeover(_) => "takeover",
        Rename(_) => "rename",
        Remove(_) | ForceRemove(_) | RemoveImage | RemoveSnapshot => "remove",
        Snapshot(_) => "snapshot",
        Repair => "repair",
        Sweep | LateSweep => "sweep",
    }
}

#[test]
fn each_of_the_ten_kinds_of_command_races_with_each() {
    let mut pairs = std::collections::BTreeSet::new();
    for &([a, b], _) in RACES {
        pairs.extend([(kind(a), kind(b)), (kind(b), kind(a))]);
    }
    assert_eq!(pairs.len(), 10 * 10);
}
