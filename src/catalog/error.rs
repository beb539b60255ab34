//! What can go wrong in the catalog, in words that say what to do next.

use jiff::Timestamp;

use crate::format::{FormatError, Name};
use crate::store::StoreError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

const SEE_REPAIR: &str = "; see `foreblk repair --dry-run`";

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
    /// A claim was made on the strength of a manifest that had been replaced. Another will do.
    #[error("volume {0} changed as it was claimed; try again")]
    Outdated(Name),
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
    pub(super) fn is_repairable(&self) -> bool {
        self.is_damage() && !matches!(self, Self::Unreadable { cause, .. } if is_newer(cause))
    }

    /// Whether a file does not even start like the record that was looked for.
    pub(super) fn is_unrecognised(&self) -> bool {
        use FormatError::{Magic, Truncated};
        matches!(
            self,
            Self::Unreadable {
                cause: Magic | Truncated,
                ..
            }
        )
    }

    /// Whether this is about a file such as `Thumbs.db`, whose name would be valid for a volume.
    pub(super) fn is_stray_file(&self) -> bool {
        let has_extension = |key: &str| {
            let extension = key.rsplit_once('.').map_or("", |(_, extension)| extension);
            !extension.is_empty() && extension.chars().all(|c| c.is_ascii_alphabetic())
        };
        self.is_unrecognised() && matches!(self, Self::Unreadable { key, .. } if has_extension(key))
    }

    pub fn is_full(&self) -> bool {
        matches!(self, Self::Store(StoreError::Full(_)))
    }

    /// Whether stored data is lost or corrupt, as opposed to out of reach.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Missing { .. } | Self::Unreadable { .. })
    }
}
