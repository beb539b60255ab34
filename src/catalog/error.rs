//! What can go wrong in the catalog, in words that say what to do next.

use jiff::Timestamp;

use crate::format::{FormatError, Name};
use crate::store::StoreError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

const SEE_REPAIR: &str = "; see `foreblk repair --dry-run`";

const IDENTITY_ADVICE: &str = ". If the store is encrypted, restore encryption/key from a backup and \
    give its key. If it is not, restore its keys `store` and `store.mirror`. As a last resort, stop \
    every daemon, and delete both keys and the folder `stores` in each host's state directory";

fn is_newer(cause: &FormatError) -> bool {
    matches!(cause, FormatError::Newer { .. })
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// The only kind that may pass by itself.
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("there is no {kind} named {name}; see `foreblk {kind} list`")]
    Unknown { kind: &'static str, name: String },
    #[error("{kind} {name} already exists; choose another name, or remove it first")]
    Taken { kind: &'static str, name: String },
    #[error("{key} is missing from the store{SEE_REPAIR}")]
    Missing { key: String },
    #[error("{key} cannot be read: {cause}{}", if is_newer(cause) { "" } else { SEE_REPAIR })]
    Unreadable { key: String, cause: FormatError },
    #[error(
        "volume {volume} is served by {host} since {since:.0}; detach it there, or pass --force"
    )]
    Held {
        volume: Name,
        host: String,
        since: Timestamp,
    },
    #[error("volume {volume} is fenced: {reason}")]
    Fenced { volume: Name, reason: String },
    #[error("other hosts keep changing {0}; try again")]
    Contended(String),
    #[error("{0} was deleted while this command ran; run the command again")]
    DeletedMeanwhile(String),
    #[error("{0} was replaced meanwhile")]
    Replaced(String),
    #[error(
        "this command was paused, or the store was out of reach, for over 30 minutes, so the work \
         done so far may have been cleaned up; run the command again"
    )]
    LeaseLapsed,
    #[error(
        "this command was paused for over 30 minutes as it named {0}, which may have been cleaned \
         up meanwhile; see `foreblk check {0}`"
    )]
    PausedWhileNaming(String),
    #[error(
        "volume {volume} is being renamed to {name}; if that was interrupted, the name is free \
         again once {volume} has been attached or detached"
    )]
    NameReserved { name: Name, volume: Name },
    #[error(
        "volume {0} has been attached in the target store, so it is no longer a replica; remove it \
         there to start again"
    )]
    NoLongerReplica(Name),
    #[error("the copy of {name} in {store} has lost its name; run `foreblk repair` on that store")]
    NameLost { name: Name, store: String },
    #[error(
        "{name} is being removed from {store}; run this command again once that has ended, or \
         after `foreblk volume gc` there if it was interrupted"
    )]
    BeingRemoved { name: Name, store: String },
    #[error(
        "the copy of {name} in {store} has lost its manifests; run `foreblk volume rm {name} \
         --force` on that store, and replicate again"
    )]
    ReplicaLost { name: Name, store: String },
    #[error("there is no image or volume named {0}")]
    NoSuchSource(Name),
    #[error("{0} is both an image and a volume; write image:{0} or volume:{0}")]
    Ambiguous(Name),
    #[error(
        "the target store has another {kind} named {name}; remove it there, or use another store"
    )]
    InTheWay { kind: &'static str, name: String },
    #[error(
        "the store {store} cannot be converted to this release's format, and is unchanged: {cause}. \
         If the store is encrypted, restore encryption/key and give its key. Otherwise run `foreblk \
         repair` of the release that wrote it"
    )]
    Unconvertible { store: String, cause: String },
    #[error(
        "the store {store} has an earlier release's format, and is in use by {}; stop the daemons \
         there, run `foreblk upgrade`, and start the new ones",
        hosts.join(", ")
    )]
    UpgradeBlocked { store: String, hosts: Vec<String> },
    #[error(
        "the store {0} has an earlier release's format, and that release's daemon is running \
         on this host; restart the daemon with this release first"
    )]
    UpgradeNeedsRestart(String),
    #[error(
        "the store {store} has an earlier release's format, and converting it needs a few small \
         writes: {cause}. Make room, with that release if it can still open the store, or use \
         credentials that may write"
    )]
    UpgradeCannotWrite { store: String, cause: StoreError },
    #[error(
        "the identity of the store {store} cannot be read: {cause}{}",
        if is_newer(cause) { "" } else { IDENTITY_ADVICE }
    )]
    IdentityUnreadable { store: String, cause: FormatError },
    #[error("there is no foreblk store at {0}; is it mounted, and is that its name?")]
    NoStore(String),
    #[error("{what} is still needed by {}; remove or detach those first", users.join(", "))]
    InUse { what: String, users: Vec<String> },
    #[error(
        "{0} does not honour create-only writes (If-None-Match), so two hosts could write one \
         volume; if only one ever does, pass --assume-single-writer"
    )]
    NoCreateOnly(String),
    #[error(
        "the source does not descend from what the replica holds, as after a restore from a \
         backup: {0}. The replica has lost nothing. To keep it, replicate to another store. To \
         replace it, attach and detach it in its store, remove its snapshots and then the volume, \
         and replicate again"
    )]
    Diverged(String),
    #[error("{0}")]
    Invalid(String),
}

impl Error {
    pub(super) fn missing(key: &str) -> Self {
        Self::Missing { key: key.into() }
    }

    pub(super) fn unreadable(key: &str, cause: FormatError) -> Self {
        let key = key.into();
        Self::Unreadable { key, cause }
    }

    pub fn unknown(kind: &'static str, name: impl ToString) -> Self {
        let name = name.to_string();
        Self::Unknown { kind, name }
    }

    pub fn taken(kind: &'static str, name: impl ToString) -> Self {
        let name = name.to_string();
        Self::Taken { kind, name }
    }

    /// Like [`Self::is_damage`], less what a newer foreblk wrote, which nothing may stand in for.
    pub fn is_repairable(&self) -> bool {
        self.is_damage() && !matches!(self, Self::Unreadable { cause, .. } if is_newer(cause))
    }

    pub fn is_full(&self) -> bool {
        matches!(self, Self::Store(StoreError::Full(_)))
    }

    /// Whether stored data is lost or corrupt, as opposed to out of reach.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Missing { .. } | Self::Unreadable { .. })
    }
}

/// `None` for something that is missing or corrupt.
pub(super) fn if_intact<T>(read: Result<T>) -> Result<Option<T>> {
    match read {
        Err(error) if error.is_repairable() => Ok(None),
        other => other.map(Some),
    }
}
