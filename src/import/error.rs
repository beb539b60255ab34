//! Why an import fails. The messages follow "cannot import FILE: ".

use std::io;

use super::{Format, download};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Catalog(#[from] crate::catalog::Error),
    #[error(transparent)]
    Io(io::Error),
    #[error(transparent)]
    Download(download::Failure),
    #[error("it is empty")]
    Empty,
    #[error("it is {0}")]
    NotADisk(String),
    #[error("it is not {asked} but {found}; leave out --format")]
    WrongFormat { asked: Format, found: Format },
    #[error("it is cut off (truncated): {0}; download or copy it again")]
    CutOff(String),
    #[error("its digest matches, but it was incomplete when that was taken: {0}")]
    Incomplete(String),
    #[error("{0}")]
    Refused(String),
    #[error("in its member {name:?}: {cause}")]
    InMember { name: String, cause: Box<Error> },
    #[error(
        "it is one extent of a VMDK in several files; import the small .vmdk that lists them, with --allow-external-files"
    )]
    Extent,
    #[error("it is the first of a disk's numbered chunks; import the OVA, or join them with cat")]
    FirstChunk,
    #[error(
        "it is one of a disk's numbered chunks, which are read only from an OVA or tar that holds \
         them all, in order; join them with cat"
    )]
    LaterChunk,
    #[error(
        "its chunk {0:?} is missing or out of place; it must hold all of a disk's chunks, in order, \
         with no other file between them"
    )]
    MissingChunk(String),
    #[error(
        "it is damaged: its chunk {chunk:?} has {size} bytes, but each chunk before the last must \
         have {expected}"
    )]
    ChunkSize {
        chunk: String,
        size: u64,
        expected: u64,
    },
    #[error(
        "it is incomplete or damaged: its chunks end with {last:?} after {total} bytes, but its OVF \
         descriptor gives the file {declared}"
    )]
    ChunkTotal {
        last: String,
        total: u64,
        declared: u64,
    },
    #[error("it is damaged: {0}")]
    Damaged(String),
    #[error("it is encrypted; decrypt it first with qemu-img convert")]
    Encrypted,
    #[error(
        "it points at {0}; pass --allow-external-files if you trust it to read files of this host"
    )]
    External(String),
    #[error("it holds only changes to a parent disk; merge the two in the program that made them")]
    Differencing,
    #[error("{name:?}, which it needs, cannot be used: {cause}")]
    Needed { name: String, cause: Box<Error> },
    #[error("it changed while it was read; stop whatever writes to it")]
    Changed,
    #[error(
        "{0} is needed to read this format, and is not installed; install qemu-img and qemu-nbd (the package qemu-utils)"
    )]
    ToolMissing(&'static str),
    #[error("{tool} cannot read it: {complaint}")]
    Tool {
        tool: &'static str,
        complaint: String,
    },
    #[error("interrupted; no image was made")]
    Interrupted,
    #[error("a worker stopped: {0}")]
    Worker(#[from] tokio::task::JoinError),
}

impl Error {
    /// Says that the fault is in another file, which the image names.
    pub(super) fn within(self, name: &str) -> Self {
        let (name, cause) = (name.to_owned(), Box::new(self));
        Self::Needed { name, cause }
    }

    /// Says which member of an archive was being read.
    pub(super) fn in_member(self, name: &str) -> Self {
        match self {
            Self::Interrupted => self,
            _ => Self::InMember {
                name: name.to_owned(),
                cause: Box::new(self),
            },
        }
    }

    /// Fetching a file again cannot mend it if it is as it was published.
    pub(super) fn unless_whole(self, is_whole: impl FnOnce() -> bool) -> Self {
        match self {
            Self::InMember { name, cause } => cause.unless_whole(is_whole).in_member(&name),
            Self::CutOff(problem) => match is_whole() {
                true => Self::Incomplete(problem),
                false => Self::CutOff(problem),
            },
            _ => self,
        }
    }

    /// For errors that must pass through a `Read`.
    pub(super) fn into_io(self) -> io::Error {
        io::Error::other(self)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(Self::Io)
    }
}
