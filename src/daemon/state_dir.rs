//! The daemon's own files in a state directory: its lock, its control socket and its attachments.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::{Uid, User};
use sha2::{Digest, Sha256};

use crate::format::Token;
use crate::format::attachment::{AttachmentRecord, DiskName};
use crate::format::envelope::Record;
use crate::format::record::HostId;
use crate::store::{self, Location};

/// The line by which the lock file shows that its daemon can use a converted store.
const FORMAT_NOTE: &str = "format 3";

#[derive(Debug, Clone)]
pub struct StateDir(PathBuf);

impl StateDir {
    pub fn new(path: &Path) -> Self {
        Self(path.to_owned())
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn cache(&self) -> PathBuf {
        self.0.join("cache")
    }

    /// Where volumes' sockets go, unless another place is configured.
    pub fn sockets(&self) -> PathBuf {
        self.0.join("sockets")
    }

    pub fn peers(&self) -> PathBuf {
        self.0.join("peers")
    }

    fn attachments(&self) -> PathBuf {
        self.0.join("attachments")
    }

    /// Calls `use_it` with a path to the control socket that fits in a socket address, however
    /// long the directory's own path is.
    pub fn with_control_socket<T>(&self, use_it: impl FnOnce(&Path) -> T) -> io::Result<T> {
        let folder = File::open(&self.0)?;
        let path = format!("/proc/self/fd/{}/control.sock", folder.as_raw_fd());
        Ok(use_it(Path::new(&path)))
    }

    /// Who this host is in claims, if it has ever made one. This creates nothing.
    pub fn host_id(&self) -> Option<Token> {
        let bytes = fs::read(self.0.join("host-id")).ok()?;
        Some(HostId::decode(&bytes).ok()?.id)
    }

    pub fn has_daemon(&self) -> bool {
        let connect = |path: &Path| std::os::unix::net::UnixDatagram::unbound()?.connect(path);
        // Only a live stream socket objects to the type.
        matches!(
            self.with_control_socket(connect),
            Ok(Err(error)) if error.raw_os_error() == Some(libc::EPROTOTYPE)
        )
    }

    /// Whether the daemon of a release with an earlier format is running.
    pub fn has_older_daemon(&self) -> bool {
        let note = || fs::read_to_string(self.0.join("daemon.lock")).unwrap_or_default();
        self.has_daemon() && !note().contains(FORMAT_NOTE)
    }

    /// Whether this host has an attachment or a write log.
    pub fn has_volumes(&self) -> bool {
        let has_files = |folder| fs::read_dir(folder).is_ok_and(|mut it| it.next().is_some());
        has_files(self.attachments()) || has_files(self.0.join("marks"))
    }

    /// The file that says which store the daemon last found at a location.
    pub fn store_identity(&self, location: &str) -> PathBuf {
        let place = location
            .parse()
            .map_or(location.into(), |it: Location| it.to_string());
        let endpoint = store::endpoint(location).unwrap_or_default();
        let digest = Sha256::digest(format!("{endpoint} {place}"));
        self.0.join("stores").join(hex::encode(&digest[..8]))
    }

    /// Creates the directory if need be, and makes this process its only daemon until the returned
    /// file is closed.
    pub fn lock(&self) -> Result<File> {
        let shown = self.0.display();
        let path = self.0.join("daemon.lock");
        require_own(&self.0, "state directory")?;
        let open = || {
            let mut folders = DirBuilder::new();
            folders
                .recursive(true)
                .mode(0o700)
                .create(self.attachments())?;
            let mut options = File::options();
            options.write(true).create(true).mode(0o600).open(&path)
        };
        let mut file = open().with_context(|| format!("cannot use the state directory {shown}"))?;
        let note = || fs::read_to_string(&path).unwrap_or_default();
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => bail!(
                "another daemon (pid {}) is already running on the state directory {shown}; \
                 stop it, or choose another --state-dir",
                note().lines().next().unwrap_or_default()
            ),
            Err(TryLockError::Error(error)) => bail!("cannot lock {}: {error}", path.display()),
        }
        // Nothing is lost without this note, and a full disk must not keep the daemon from starting.
        let _ = file
            .set_len(0)
            .and_then(|()| writeln!(file, "{}\n{FORMAT_NOTE}", std::process::id()));
        Ok(file)
    }

    /// Creates the folder of a socket. If the socket is `shared` and in this directory, other
    /// users may then pass through to it. They still cannot list or open anything else.
    pub fn prepare_socket_dir(&self, folder: &Path, shared: bool) -> io::Result<()> {
        let existed = folder.exists();
        let mode = if folder.starts_with(&self.0) {
            0o700
        } else {
            0o711
        };
        DirBuilder::new()
            .recursive(true)
            .mode(mode)
            .create(folder)?;
        let ours = folder
            .ancestors()
            .filter(|dir| match dir.starts_with(&self.0) {
                true => shared,
                false => *dir == folder && !existed,
            });
        for dir in ours {
            let mode = dir.metadata()?.mode() | 0o011;
            fs::set_permissions(dir, fs::Permissions::from_mode(mode))?;
        }
        Ok(())
    }

    pub fn remember(&self, record: &AttachmentRecord) -> Result<()> {
        let folder = self.attachments();
        write_durably(&folder, &record.disk.to_string(), record)
            .with_context(|| format!("cannot record the attachment in {}", folder.display()))
    }

    pub fn forget(&self, disk: &DiskName) -> Result<()> {
        remove_durably(&self.attachments(), &disk.to_string())
    }

    pub fn rename(&self, from: &DiskName, to: &DiskName) -> Result<()> {
        let folder = self.attachments();
        fs::rename(folder.join(from.to_string()), folder.join(to.to_string()))
            .and_then(|()| File::open(&folder)?.sync_all())
            .with_context(|| format!("cannot record the new name in {}", folder.display()))
    }

    /// The attachment that a daemon here has, or will take up again when it starts.
    pub fn recall(&self, disk: &DiskName) -> Result<Option<AttachmentRecord>> {
        let path = self.attachments().join(disk.to_string());
        let unreadable = || format!("cannot read {}", path.display());
        match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => {
                let record = AttachmentRecord::decode(&read.with_context(unreadable)?);
                // The file's name is the one in force, so that a rename is a single step.
                let disk = disk.clone();
                Ok(Some(AttachmentRecord {
                    disk,
                    ..record.with_context(unreadable)?
                }))
            }
        }
    }

    /// Every readable attachment. One damaged record must not keep the other disks from guests.
    pub fn recall_all(&self) -> Result<Vec<AttachmentRecord>> {
        let mut records = Vec::new();
        for entry in fs::read_dir(self.attachments())? {
            let entry = entry?;
            // What is not named after a disk is the temporary file of an interrupted write.
            let Ok(disk) = entry.file_name().to_string_lossy().parse() else {
                let _ = fs::remove_file(entry.path());
                continue;
            };
            match self.recall(&disk) {
                Ok(record) => records.extend(record),
                Err(error) => tracing::error!(volume = %disk, "{error:#}; attach it again"),
            }
        }
        Ok(records)
    }
}

/// Writes the record whole or not at all.
fn write_durably(folder: &Path, name: &str, record: &impl Record) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(&record.encode())?;
    file.as_file().sync_data()?;
    file.persist(folder.join(name))?;
    File::open(folder)?.sync_all()
}

fn remove_durably(folder: &Path, name: &str) -> Result<()> {
    let path = folder.join(name);
    match fs::remove_file(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| File::open(folder)?.sync_all()),
    }
    .with_context(|| format!("cannot remove {}", path.display()))
}

/// Stops root from working in a directory that a daemon without root keeps: every file is private,
/// so that daemon could not read what root wrote.
pub fn require_own(folder: &Path, role: &str) -> Result<()> {
    let Ok(metadata) = folder.metadata() else {
        return Ok(());
    };
    let owner = Uid::from_raw(metadata.uid());
    let name = || match User::from_uid(owner) {
        Ok(Some(user)) => user.name,
        _ => format!("'#{owner}'"),
    };
    ensure!(
        owner.is_root() || !Uid::effective().is_root(),
        "the {role} {} belongs to {1}, who could not read what root writes there; \
         run this with `sudo -u {1}`",
        folder.display(),
        name()
    );
    Ok(())
}
