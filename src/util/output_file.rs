//! Writes a disk image to a path that a user names.
//!
//! - The path keeps its old content until the new content is complete and synced.
//! - The new content has no name until then, so not even SIGKILL leaves a file behind. File systems
//!   without `O_TMPFILE`, such as NFS, are the exception.
//! - A file that QEMU has locked is never replaced: its guest would go on writing to the old one.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use atomic_write_file::AtomicWriteFile;
use atomic_write_file::unix::OpenOptionsExt as _;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::unistd::{Whence, lseek};

use super::{permissions, scratch_folder, write_sparse};

/// The most symbolic links that Linux follows for one path.
const MAX_LINKS: usize = 40;
const COPY_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(
        "another program, such as QEMU, has locked it; stop that program, or name another file"
    )]
    Locked,
    #[error("cannot tell whether a guest uses it ({0}); remove it first, or name another file")]
    LockUnknown(io::Error),
    #[error("it is a mount point, and its content cannot be put together in {}: {cause}; set TMPDIR", .folder.display())]
    NoScratch { folder: PathBuf, cause: io::Error },
    #[error("it is a mount point, and is left incomplete: {0}")]
    Incomplete(io::Error),
}

/// The future content of a regular file. Dropping it leaves the path as it was.
pub struct OutputFile {
    path: PathBuf,
    /// The file that is at the path now, locked so that no guest starts on it.
    old: Option<File>,
    content: Content,
}

enum Content {
    /// In the path's folder, and renamed to the path.
    Beside(AtomicWriteFile),
    /// A bind-mounted file cannot be renamed over, so the content is copied into it.
    Scratch { file: File, target: File },
}

impl OutputFile {
    /// A symbolic link is followed, whether or not its target exists. A file that is replaced keeps
    /// its permissions, as far as the caller may set them.
    pub fn create(path: &Path) -> Result<Self, Error> {
        let path = follow_links(path)?;
        let old = open_locked(&path)?;
        let content = match &old {
            Some(old) if is_mount_point(old)? => {
                let target = File::options().write(true).open(&path)?;
                let folder = scratch_folder();
                let file = tempfile::tempfile_in(&folder)
                    .map_err(|cause| Error::NoScratch { folder, cause })?;
                Content::Scratch { file, target }
            }
            _ => {
                let mode = match old {
                    Some(_) => 0o600,
                    None => new_file_mode(path.parent().unwrap_or(&path))?,
                };
                let mut options = AtomicWriteFile::options();
                options.preserve_mode(false).preserve_owner(false);
                let file = options.mode(mode).open(&path)?;
                if let Some(old) = &old {
                    permissions::copy(old, file.as_file())?;
                }
                Content::Beside(file)
            }
        };
        Ok(Self { path, old, content })
    }

    /// The file to write to. It starts empty.
    pub fn file(&self) -> &File {
        match &self.content {
            Content::Beside(file) => file.as_file(),
            Content::Scratch { file, .. } => file,
        }
    }

    /// Puts the content at the path, durably. Ending the process meanwhile leaves a bind-mounted
    /// file incomplete.
    pub fn commit(self) -> Result<(), Error> {
        match self.content {
            Content::Scratch { file, target } => {
                copy_sparse(&file, &target).map_err(Error::Incomplete)
            }
            Content::Beside(file) => {
                file.sync_all()?;
                // Another file may have come to the path since `create`.
                drop(self.old);
                let _locked = open_locked(&self.path)?;
                Ok(file.commit()?)
            }
        }
    }
}

/// Fails if another program holds a record lock on the file or device, as QEMU and Cloud Hypervisor
/// do on their disks. Those programs then refuse it until `file`, which must be readable, is closed.
pub fn lock_out_guests(file: &File) -> Result<(), Error> {
    let whole_file = |kind: libc::c_int| libc::flock {
        l_type: kind as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    };
    // QEMU's locks are all shared. Each user takes its own first, and then looks for others'.
    let mut conflict = whole_file(libc::F_WRLCK);
    let outcome = fcntl(file, FcntlArg::F_OFD_SETLK(&whole_file(libc::F_RDLCK)))
        .and_then(|_| fcntl(file, FcntlArg::F_OFD_GETLK(&mut conflict)));
    match outcome {
        Ok(_) if libc::c_int::from(conflict.l_type) == libc::F_UNLCK => Ok(()),
        Ok(_) | Err(Errno::EAGAIN | Errno::EACCES) => Err(Error::Locked),
        Err(errno) => Err(Error::LockUnknown(errno.into())),
    }
}

fn open_locked(path: &Path) -> Result<Option<File>, Error> {
    match File::open(path) {
        Ok(file) => lock_out_guests(&file).map(|()| Some(file)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(Error::LockUnknown(error)),
    }
}

/// Where the content for `path` is put together, if that is not the folder of `path` itself.
pub fn staging_folder(path: &Path) -> Option<PathBuf> {
    let file = path.is_file().then(|| File::open(path))?.ok()?;
    is_mount_point(&file).ok()?.then(scratch_folder)
}

/// Whether `path` leads to this process's descriptor 1, as `/dev/stdout` and `/dev/fd/1` do.
pub fn is_standard_output(path: &Path) -> bool {
    let Ok(descriptors) = fs::canonicalize("/proc/self/fd") else {
        return false;
    };
    let follow = |link: &PathBuf| Some(link.with_file_name(fs::read_link(link).ok()?));
    let links = std::iter::successors(std::path::absolute(path).ok(), follow);
    links.take(MAX_LINKS).any(|link| {
        let folder = link.parent().and_then(|folder| folder.canonicalize().ok());
        link.ends_with("1") && folder.as_ref() == Some(&descriptors)
    })
}

/// The file that writing to `path` would reach, even if that file does not exist yet.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    if path.try_exists()? {
        return path.canonicalize();
    }
    let mut path = std::path::absolute(path)?;
    for _ in 0..=MAX_LINKS {
        if !path.is_symlink() {
            // A trailing slash names a folder, and would be dropped when the file is created.
            let names_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
            return if names_folder {
                Err(Errno::EISDIR.into())
            } else {
                Ok(path)
            };
        }
        path = path.with_file_name(fs::read_link(&path)?);
    }
    Err(Errno::ELOOP.into())
}

/// A disk is private to its owner, unless its folder is set-group-id, and so shared with a group.
fn new_file_mode(folder: &Path) -> io::Result<u32> {
    let is_shared = fs::metadata(folder)?.mode() & libc::S_ISGID != 0;
    Ok(if is_shared { 0o660 } else { 0o600 })
}

fn is_mount_point(file: &File) -> io::Result<bool> {
    // SAFETY: `statx` holds only integers, for which zero is a valid value.
    let mut status: libc::statx = unsafe { std::mem::zeroed() };
    let descriptor = file.as_raw_fd();
    // SAFETY: the descriptor is open, the path ends in NUL, and `status` outlives the call.
    let result = unsafe {
        libc::statx(
            descriptor,
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            0,
            &mut status,
        )
    };
    Errno::result(result)?;
    Ok(status.stx_attributes & libc::STATX_ATTR_MOUNT_ROOT as u64 != 0)
}

/// The target gets its full length last, so that a copy that is cut short is also too short.
fn copy_sparse(mut source: &File, target: &File) -> io::Result<()> {
    let length = source.seek(SeekFrom::End(0))?;
    target.set_len(0)?;
    let mut buffer = vec![0; COPY_BYTES];
    let mut offset: u64 = 0;
    loop {
        offset = match lseek(source, offset.cast_signed(), Whence::SeekData) {
            Err(Errno::ENXIO) => break,
            next => next?.cast_unsigned(),
        };
        let data = &mut buffer[..(length - offset).min(COPY_BYTES as u64) as usize];
        source.read_exact_at(data, offset)?;
        write_sparse(target, offset, data)?;
        offset += data.len() as u64;
    }
    target.set_len(length)?;
    target.sync_all()
}
