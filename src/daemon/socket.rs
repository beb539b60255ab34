//! A listening socket: where it is, and who may connect.
//!
//! Its owner and mode are set between `bind` and `listen`, so no one else can ever get in. Only a
//! dead socket is ever replaced, never a live one or another kind of file.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, lchown};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::AT_FDCWD;
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};
use nix::sys::stat::{FchmodatFlags, Mode, fchmodat};
use nix::unistd::{Group, User};

use crate::format::attachment::{DiskName, SocketAccess};

/// What fits in `sockaddr_un`, before the closing zero.
const MAX_PATH_BYTES: usize = 107;

/// [`SocketAccess`], with the defaults applied and the names looked up.
#[derive(Debug, Clone, Copy)]
pub struct Permissions {
    owner: Option<u32>,
    group: Option<u32>,
    mode: u32,
}

impl Permissions {
    pub const PRIVATE: Self = Self {
        owner: None,
        group: None,
        mode: 0o600,
    };

    pub fn resolve(asked: &SocketAccess, usual: &SocketAccess) -> Result<Self> {
        let owner = asked.owner.as_ref().or(usual.owner.as_ref());
        let group = asked.group.as_ref().or(usual.group.as_ref());
        let implied_mode = if group.is_some() { 0o660 } else { 0o600 };
        Ok(Self {
            owner: owner.map(|name| user_id(name)).transpose()?,
            group: group.map(|name| group_id(name)).transpose()?,
            mode: asked
                .mode
                .or(usual.mode)
                .map_or(implied_mode, |mode| mode.0),
        })
    }

    /// Whether any other user is meant to connect.
    pub fn is_shared(&self) -> bool {
        self.owner.is_some() || self.mode & 0o077 != 0
    }
}

fn user_id(name: &str) -> Result<u32> {
    let known = User::from_name(name).ok().flatten();
    let id = known.map(|user| user.uid.as_raw()).or(name.parse().ok());
    id.with_context(|| format!("there is no user {name:?} to own the socket"))
}

fn group_id(name: &str) -> Result<u32> {
    let known = Group::from_name(name).ok().flatten();
    let id = known.map(|group| group.gid.as_raw()).or(name.parse().ok());
    id.with_context(|| format!("there is no group {name:?} to own the socket"))
}

pub fn default_socket(socket_dir: &Path, disk: &DiskName) -> PathBuf {
    socket_dir.join(format!("{disk}.sock"))
}

pub fn check_length(path: &Path) -> Result<()> {
    let length = path.as_os_str().len();
    ensure!(
        length <= MAX_PATH_BYTES,
        "the socket path {} is too long: {length} bytes, and the limit is {MAX_PATH_BYTES}; \
         choose a shorter one with --socket, or set socket-dir",
        path.display()
    );
    Ok(())
}

/// A socket that has its path, and refuses connections until [`Self::listen`].
pub struct Bound(OwnedFd, SocketFile);

impl Bound {
    pub fn new(path: &Path, permissions: Permissions) -> Result<Self> {
        // Two attaches that both found a path dead must not remove each other's new socket.
        static BINDING: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
        let _alone = BINDING.lock();
        remove_if_dead(path)?;
        let bind = || -> io::Result<Self> {
            let flags = SockFlag::SOCK_CLOEXEC;
            let fd = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
            socket::bind(fd.as_raw_fd(), &UnixAddr::new(path)?)?;
            Ok(Self(fd, SocketFile::at(path)?))
        };
        let bound =
            bind().with_context(|| format!("cannot create the socket {}", path.display()))?;
        permit(path, permissions)?;
        Ok(bound)
    }

    pub fn listen(self) -> io::Result<(UnixListener, SocketFile)> {
        socket::listen(&self.0, Backlog::MAXCONN)?;
        Ok((self.0.into(), self.1))
    }
}

fn permit(path: &Path, permissions: Permissions) -> Result<()> {
    let mode = Mode::from_bits_truncate(permissions.mode);
    fchmodat(AT_FDCWD, path, mode, FchmodatFlags::NoFollowSymlink)
        .with_context(|| format!("cannot set the mode of {}", path.display()))?;
    lchown(path, permissions.owner, permissions.group).with_context(|| {
        format!(
            "cannot set the owner of {} (a daemon without root can choose only a group, and one \
             that it belongs to)",
            path.display()
        )
    })
}

fn remove_if_dead(path: &Path) -> Result<()> {
    let Ok(metadata) = path.symlink_metadata() else {
        return Ok(());
    };
    let shown = path.display();
    ensure!(
        metadata.file_type().is_socket(),
        "{shown} exists and is not a socket; choose another path"
    );
    // A live stream socket rejects a datagram one by its type, so its server notices nothing.
    match UnixDatagram::unbound()?.connect(path) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            fs::remove_file(path).with_context(|| format!("cannot replace the socket {shown}"))
        }
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            bail!("the socket {shown} belongs to another user, and may be in use")
        }
        _ => bail!("the socket {shown} is in use by another process; choose another path"),
    }
}

/// Removes a socket's path when dropped, unless something else has taken that path since.
pub struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl SocketFile {
    /// Leaves the path where it is.
    pub fn keep(mut self) {
        self.path.clear();
    }

    fn at(path: &Path) -> io::Result<Self> {
        Ok(Self {
            path: path.to_owned(),
            inode: path.symlink_metadata()?.ino(),
        })
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self
            .path
            .symlink_metadata()
            .is_ok_and(|now| now.ino() == self.inode)
        {
            // A dead socket that stays behind is replaced by the next bind.
            let _ = fs::remove_file(&self.path);
        }
    }
}
