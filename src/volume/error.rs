//! Why a volume cannot be opened, or has stopped.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::catalog;
use crate::format::Name;
use crate::format::attachment::DiskName;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Catalog(#[from] catalog::Error),
    #[error("cannot use {}: {cause}", path.display())]
    Local {
        path: PathBuf,
        cause: Arc<io::Error>,
    },
    #[error("volume {0} is in use by another foreblk process on this host")]
    Busy(Name),
    #[error(
        "the write log in {} is damaged: {cause}; pass --force to set a copy aside and go on \
         with the writes before the damage",
        path.display()
    )]
    LogDamaged { path: PathBuf, cause: String },
    #[error(
        "volume {volume} does not match this host's write log: {cause}; pass --force to set the \
         log aside and go on with what the store holds"
    )]
    Diverged { volume: Name, cause: String },
    #[error("the volume's guest is on another host, or on its way; run this command there")]
    Unclaimed,
    #[error(
        "this host holds volume {0} and no longer has its write log, so its guest cannot go on; stop \
         the guest, and attach the volume again"
    )]
    LogGone(Name),
    #[error("volume {0} has been handed over, or waits for a migrating guest")]
    Migrating(Name),
    #[error("another host has taken volume {0} over")]
    TakenOver(Name),
    #[error(
        "volume {0} is a replica in this store, and may lack a migrating guest's last writes; \
         migrate only between hosts that share a store"
    )]
    IncomingReplica(Name),
    #[error("the replica {0} has been brought up to date since it was attached")]
    ReplicaAdvanced(Name),
    #[error(
        "the {0} that was attached is not in this store: it was removed, or the store was changed"
    )]
    NoLongerStored(DiskName),
    #[error("volume {0} has been attached since its set-aside log was checked; try again")]
    AttachedMeanwhile(Name),
    #[error(
        "another host has served volume {volume} since this one did, and the store may lack the last \
         writes in {}; attach and detach the volume here, and `foreblk repair` then takes them back \
         if it can",
        path.display()
    )]
    LeftBehind { volume: Name, path: PathBuf },
    #[error("an image or a snapshot cannot be changed")]
    Frozen,
    #[error("foreblk has hit a bug, which its log shows; restart the daemon, which loses nothing")]
    Panicked,
    #[error("the volume has been detached")]
    Closed,
    #[error(
        "the collection was interrupted because the volume was detached; nothing is lost, and \
         `foreblk volume gc` will go on from there"
    )]
    CollectionInterrupted,
    #[error(
        "the store has no room for the volume's next objects, even without its dead ones: {0}; \
         nothing is lost, so free some space there, as by removing a snapshot, and try again"
    )]
    NoRoomToCollect(String),
}

impl Error {
    /// For `map_err`.
    pub(super) fn local(path: &Path) -> impl Fn(io::Error) -> Self + '_ {
        |cause| Self::Local {
            path: path.to_owned(),
            cause: Arc::new(cause),
        }
    }

    /// Whether trying again later may succeed.
    pub fn may_pass(&self) -> bool {
        matches!(
            self,
            Self::Catalog(catalog::Error::Store(_)) | Self::Local { .. } | Self::Busy(_)
        )
    }

    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Catalog(catalog::Error::Store(_)))
    }

    pub fn is_fenced(&self) -> bool {
        matches!(self, Self::Catalog(catalog::Error::Fenced { .. }))
    }
}
