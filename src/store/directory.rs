//! A store in a directory: a key is a file's path.
//!
//! An object is written and synced in the staging folder, renamed into place, and its folders are
//! synced, so it is whole or absent after any crash. The staging folder also marks the store: once
//! it has been seen, its absence (an unmounted share, say) is an outage, and never an empty store.
//!
//! New files and folders are private to their user, unless the root has the set-group-id bit, which
//! shares them with its group.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream};
use jiff::Timestamp;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::stat::{Mode, futimens};
use nix::sys::time::TimeSpec;
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use super::{Body, Entry, Existing, Store, StoreError, check_key, check_prefix};

const STAGING: &str = ".staging";
/// A staged file that has not changed for this long has lost its writer.
const STALE_AFTER: Duration = Duration::from_secs(3600);
const CHUNK_BYTES: u64 = 1 << 20;
/// How often a put makes its folders again after a delete pruned them under it.
const PLACE_TRIES: u32 = 32;
/// From this size, an object leaves the page cache once it is written. Reads use the host's cache.
const LARGE_OBJECT_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Directory(Arc<Files>);

/// How much of the store exists. It never shrinks, except in an outage.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Presence {
    Nothing,
    Root,
    Marked,
}

/// The permissions of what is created, before the umask.
#[derive(Clone, Copy)]
struct Modes {
    file: u32,
    folder: u32,
}

impl Modes {
    const PRIVATE: Self = Self {
        file: 0o600,
        folder: 0o700,
    };
    const SHARED: Self = Self {
        file: 0o660,
        folder: 0o770,
    };
}

/// The blocking side of [`Directory`].
struct Files {
    root: PathBuf,
    seen: Mutex<Presence>,
    last_sweep: Mutex<Option<Instant>>,
}

impl Directory {
    /// The directory is created by the first write.
    pub fn new(root: PathBuf) -> Result<Self, StoreError> {
        if root.exists() && !root.is_dir() {
            let root = root.display();
            return Err(StoreError::Refused(format!(
                "the store {root} is a file, not a directory"
            )));
        }
        let files = Files {
            root,
            seen: Mutex::new(Presence::Nothing),
            last_sweep: Mutex::new(None),
        };
        files.presence()?;
        Ok(Self(Arc::new(files)))
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Files) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let files = Arc::clone(&self.0);
        let done = tokio::task::spawn_blocking(move || work(&files)).await;
        done.map_err(|error| StoreError::Unavailable(format!("a store request ended: {error}")))?
    }

    async fn write(&self, key: &str, data: Bytes, existing: Existing) -> Result<(), StoreError> {
        check_key(key)?;
        let key = key.to_owned();
        self.blocking(move |files| files.write(&key, &data, existing))
            .await
    }
}

#[async_trait]
impl Store for Directory {
    fn describe(&self) -> String {
        self.0.root.display().to_string()
    }

    fn expect_contents(&self) {
        *self.0.seen.lock() = Presence::Marked;
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Body, StoreError> {
        let key = key.to_owned();
        let first = self.blocking(move |files| files.open(key, range)?.next(files, CHUNK_BYTES));
        let Some((first, reader)) = first.await? else {
            return Ok(stream::empty().boxed());
        };
        let rest = stream::try_unfold((self.clone(), reader), |(store, reader)| async move {
            if reader.left == 0 {
                return Ok(None);
            }
            let next = store.blocking(|files| reader.next(files, CHUNK_BYTES));
            let next = next.await?;
            Ok(next.map(|(chunk, reader)| (chunk, (store, reader))))
        });
        Ok(stream::iter([Ok(first)]).chain(rest).boxed())
    }

    async fn read(&self, key: &str, range: Option<Range<u64>>) -> Result<Bytes, StoreError> {
        let key = key.to_owned();
        let all = self.blocking(move |files| files.open(key, range)?.next(files, u64::MAX));
        Ok(all.await?.map(|(data, _)| data).unwrap_or_default())
    }

    async fn put(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.write(key, data, Existing::Replace).await
    }

    async fn put_new(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.write(key, data, Existing::Keep).await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        keys.iter().try_for_each(|key| check_key(key))?;
        let keys = keys.to_vec();
        self.blocking(move |files| files.delete(&keys)).await
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Vec<Entry>, StoreError> {
        check_prefix(prefix)?;
        let (prefix, after) = (prefix.to_owned(), after.unwrap_or_default().to_owned());
        self.blocking(move |files| files.list(&prefix, &after))
            .await
    }

    async fn now(&self) -> Result<Option<Timestamp>, StoreError> {
        self.blocking(|files| files.presence().map(|_| files.now()))
            .await
    }
}

/// The unread part of a range. The open file keeps its bytes if the key is replaced or deleted.
struct Reader {
    key: String,
    file: File,
    left: u64,
}

impl Reader {
    fn next(mut self, files: &Files, most: u64) -> Result<Option<(Bytes, Self)>, StoreError> {
        let length = self.left.min(most);
        if length == 0 {
            return Ok(None);
        }
        let mut data = Vec::new();
        let read = (data.try_reserve_exact(length as usize))
            .map_err(io::Error::from)
            .and_then(|()| (&self.file).take(length).read_to_end(&mut data));
        match read {
            Ok(read) if read as u64 == length => {
                self.left -= length;
                Ok(Some((data.into(), self)))
            }
            Ok(_) => Err(files.failure("read", &self.key, &ErrorKind::UnexpectedEof.into())),
            Err(error) => Err(files.failure("read", &self.key, &error)),
        }
    }
}

impl Files {
    /// Fails if less of the store is there than once was.
    fn presence(&self) -> Result<Presence, StoreError> {
        let exists =
            |path: &Path| (path.try_exists()).map_err(|error| self.failure("open", "", &error));
        let before = *self.seen.lock();
        let now = if exists(&self.root.join(STAGING))? {
            Presence::Marked
        } else if exists(&self.root)? {
            Presence::Root
        } else {
            Presence::Nothing
        };
        if now < before {
            return Err(StoreError::Unavailable(format!(
                "the store {} has vanished; is it mounted?",
                self.root.display()
            )));
        }
        let mut seen = self.seen.lock();
        *seen = now.max(*seen);
        Ok(now)
    }

    fn failure(&self, action: &str, key: &str, error: &io::Error) -> StoreError {
        let message = format!("cannot {action} {}: {error}", self.root.join(key).display());
        match error.kind() {
            ErrorKind::PermissionDenied
            | ErrorKind::ReadOnlyFilesystem
            | ErrorKind::NotADirectory
            | ErrorKind::IsADirectory
            | ErrorKind::InvalidFilename => StoreError::Refused(message),
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => StoreError::Full(message),
            _ => StoreError::Unavailable(message),
        }
    }

    fn open(&self, key: String, range: Option<Range<u64>>) -> Result<Reader, StoreError> {
        check_key(&key)?;
        let range = range.unwrap_or(0..u64::MAX);
        let open = || {
            let mut file = File::open(self.root.join(&key))?;
            let metadata = file.metadata()?;
            if metadata.is_dir() {
                return Err(ErrorKind::NotFound.into());
            }
            let start = file.seek(SeekFrom::Start(range.start.min(metadata.len())))?;
            Ok((file, range.end.min(metadata.len()).saturating_sub(start)))
        };
        // "Absent" counts only if the store was there both before and after the look.
        self.presence()?;
        match open() {
            Ok((file, left)) => Ok(Reader { key, file, left }),
            Err(error) if is_absent(&error) => self.presence().and(Err(StoreError::NotFound(key))),
            Err(error) => Err(self.failure("read", &key, &error)),
        }
    }

    fn write(&self, key: &str, data: &[u8], existing: Existing) -> Result<(), StoreError> {
        if self.presence()? < Presence::Marked {
            (self.create()).map_err(|error| self.failure("create", "", &error))?;
            self.presence()?;
        }
        self.sweep();
        let write = || {
            let modes = self.modes()?;
            let placed = self.place(self.stage(data, modes)?, key, existing, modes)?;
            // Another writer may have made these folders, or the object, and not yet synced them.
            self.sync_folders(folders_of(key))?;
            Ok(placed)
        };
        let outcome = write();
        self.presence()?;
        match outcome {
            Ok(true) => Ok(()),
            Ok(false) => Err(StoreError::AlreadyExists(key.to_owned())),
            Err(error) => Err(self.failure("write", key, &error)),
        }
    }

    fn modes(&self) -> io::Result<Modes> {
        let root = Mode::from_bits_truncate(self.root.metadata()?.permissions().mode());
        Ok(if root.contains(Mode::S_ISGID) {
            Modes::SHARED
        } else {
            Modes::PRIVATE
        })
    }

    /// A root made here is private.
    fn create(&self) -> io::Result<()> {
        let missing = self.root.ancestors().take_while(|p| !p.exists()).count();
        (DirBuilder::new().recursive(true).mode(0o700)).create(&self.root)?;
        make_folder(&self.root.join(STAGING), self.modes()?)?;
        let mut changed = self.root.ancestors().take(missing + 1);
        changed.try_for_each(|folder| File::open(folder)?.sync_all())
    }

    fn stage(&self, data: &[u8], modes: Modes) -> io::Result<NamedTempFile> {
        let mut staged = tempfile::Builder::new()
            .prefix("put-")
            .rand_bytes(16)
            .permissions(Permissions::from_mode(modes.file))
            .tempfile_in(self.root.join(STAGING))?;
        staged.as_file_mut().write_all(data)?;
        staged.as_file().sync_all()?;
        if data.len() >= LARGE_OBJECT_BYTES {
            let _ = posix_fadvise(
                staged.as_file(),
                0,
                0,
                PosixFadviseAdvice::POSIX_FADV_DONTNEED,
            );
        }
        Ok(staged)
    }

    /// Gives a staged file its key. Returns false if the key exists and is to be kept.
    fn place(
        &self,
        mut staged: NamedTempFile,
        key: &str,
        existing: Existing,
        modes: Modes,
    ) -> io::Result<bool> {
        let path = self.root.join(key);
        for _ in 0..PLACE_TRIES {
            let renamed = match existing {
                Existing::Replace => staged.persist(&path),
                Existing::Keep => staged.persist_noclobber(&path),
            };
            let Err(failed) = renamed else {
                return Ok(true);
            };
            match failed.error.kind() {
                ErrorKind::AlreadyExists if !path.is_dir() => return Ok(false),
                ErrorKind::NotFound => staged = failed.file,
                _ => return Err(failed.error),
            }
            // One level at a time, so that a vanished root is not made again.
            let mut folders = folders_of(key).skip(1);
            ignore_absent(
                folders.try_for_each(|folder| make_folder(&self.root.join(folder), modes)),
            )?;
        }
        Err(ErrorKind::NotFound.into())
    }

    fn sync_folders<'a>(&self, folders: impl IntoIterator<Item = &'a str>) -> io::Result<()> {
        folders.into_iter().try_for_each(|folder| {
            ignore_absent(File::open(self.root.join(folder)).and_then(|f| f.sync_all()))
        })
    }

    /// Touches the staging folder, which a file server stamps by its own clock, and which needs no
    /// free space. `None` for a user who may only read.
    fn now(&self) -> Option<Timestamp> {
        let staging = File::open(self.root.join(STAGING)).ok()?;
        futimens(&staging, &TimeSpec::UTIME_NOW, &TimeSpec::UTIME_NOW).ok()?;
        modified(&staging.metadata().ok()?)
    }

    /// Removes what killed writers left. A failure costs only space, and the next sweep tries again.
    fn sweep(&self) {
        {
            let mut last = self.last_sweep.lock();
            if last.is_some_and(|last| last.elapsed() < STALE_AFTER) {
                return;
            }
            *last = Some(Instant::now());
        }
        let Some(now) = self.now() else { return };
        let staged = fs::read_dir(self.root.join(STAGING));
        for file in staged.into_iter().flatten().flatten() {
            let written = file.metadata().ok().as_ref().and_then(modified);
            if written.is_some_and(|time| time < now - STALE_AFTER) {
                let _ = fs::remove_file(file.path());
            }
        }
    }

    fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        self.presence()?;
        for key in keys {
            match ignore_absent(fs::remove_file(self.root.join(key))) {
                Err(error) if error.kind() != ErrorKind::IsADirectory => {
                    return Err(self.failure("delete", key, &error));
                }
                _ => {}
            }
        }
        let folders: BTreeSet<&str> = keys.iter().flat_map(|key| folders_of(key)).collect();
        // Children sort after their parents. A folder that still holds something refuses to go.
        for folder in folders.iter().rev().filter(|folder| !folder.is_empty()) {
            let _ = fs::remove_dir(self.root.join(folder));
        }
        (self.sync_folders(folders)).map_err(|error| self.failure("delete from", "", &error))?;
        self.presence().map(drop)
    }

    fn list(&self, prefix: &str, after: &str) -> Result<Vec<Entry>, StoreError> {
        self.presence()?;
        let mut entries = Vec::new();
        let mut folders = vec![prefix.to_owned()];
        while let Some(folder) = folders.pop() {
            ignore_absent(self.scan(&folder, after, &mut entries, &mut folders))
                .map_err(|error| self.failure("list", &folder, &error))?;
        }
        self.presence()?;
        entries.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Ok(entries)
    }

    /// Sorts one folder's children into objects and further folders.
    fn scan(
        &self,
        folder: &str,
        after: &str,
        entries: &mut Vec<Entry>,
        folders: &mut Vec<String>,
    ) -> io::Result<()> {
        for child in fs::read_dir(self.root.join(folder))? {
            let child = child?;
            let key = format!("{folder}{}", child.file_name().to_string_lossy());
            if check_key(&key).is_err() {
                continue;
            }
            match fs::metadata(child.path()) {
                Ok(metadata) if metadata.is_dir() => folders.push(key + "/"),
                Ok(metadata) if key.as_str() > after => entries.push(Entry {
                    key,
                    size: metadata.len(),
                    modified: modified(&metadata),
                }),
                other => ignore_absent(other.map(drop))?,
            }
        }
        Ok(())
    }
}

/// The folders that hold a key, from the root (the empty string) down.
fn folders_of(key: &str) -> impl Iterator<Item = &str> {
    std::iter::once("").chain(key.match_indices('/').map(|(end, _)| &key[..end]))
}

fn modified(metadata: &Metadata) -> Option<Timestamp> {
    metadata.modified().ok()?.try_into().ok()
}

fn make_folder(path: &Path, modes: Modes) -> io::Result<()> {
    match DirBuilder::new().mode(modes.folder).create(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        other => other,
    }
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

fn ignore_absent(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if is_absent(&error) => Ok(()),
        other => other,
    }
}
