//! The pool's folder in the state directory: its lock, its socket, its history and its VMs.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::vm::VmDir;
use crate::format::pool::HistoryLine;
use crate::format::random_bits;

/// What fits in `sockaddr_un`, before the closing zero.
const MAX_SOCKET_PATH: usize = 107;
/// The history keeps at least this many requests, which is plenty for `pool simulate`.
const KEPT_REQUESTS: usize = 100_000;

/// Only its owner may enter it, so only that user can take a VM or reach a monitor.
#[derive(Debug, Clone)]
pub struct Home {
    path: PathBuf,
    /// Who locks it, for messages.
    user: &'static str,
}

impl Home {
    pub fn in_state_dir(state_dir: &Path) -> Self {
        Self {
            path: state_dir.join("pool"),
            user: "pool manager",
        }
    }

    /// Where `pool save` keeps its one VM.
    pub fn of_saves(state_dir: &Path) -> Self {
        Self {
            path: state_dir.join("save"),
            user: "`pool save`",
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn socket(&self) -> PathBuf {
        self.path.join("manager.sock")
    }

    /// Makes this process the only manager, until the returned file is closed.
    pub async fn lock(&self) -> Result<File> {
        let shown = self.path.display();
        let excess = self
            .new_vm()
            .console()
            .as_os_str()
            .len()
            .saturating_sub(MAX_SOCKET_PATH);
        ensure!(
            excess == 0,
            "{shown} is {excess} bytes too long to hold sockets; choose a shorter --state-dir"
        );
        let open = || {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&self.path)?;
            File::create(self.path.join("manager.lock"))
        };
        let file = open().with_context(|| format!("cannot use {shown}"))?;
        // A killed manager's child shares its lock for the instant until it has become QEMU.
        for _ in 0..20 {
            match file.try_lock() {
                Ok(()) => return Ok(file),
                Err(TryLockError::WouldBlock) => {
                    tokio::time::sleep(Duration::from_millis(50)).await
                }
                Err(TryLockError::Error(error)) => bail!("cannot lock {shown}: {error}"),
            }
        }
        bail!("another {} is already running on {shown}", self.user)
    }

    /// A directory for a new VM, not yet created. Its id has 40 random bits, as its MAC address does.
    pub fn new_vm(&self) -> VmDir {
        VmDir::at(self.path.join(format!("{:010x}", random_bits() >> 88)))
    }

    pub fn vms(&self) -> Result<Vec<VmDir>> {
        let list = || -> io::Result<Vec<PathBuf>> {
            fs::read_dir(&self.path)?
                .map(|entry| Ok(entry?.path()))
                .collect()
        };
        let paths = list().with_context(|| format!("cannot list {}", self.path.display()))?;
        let is_id = |id: String| id.len() == 10 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
        let mut vms: Vec<VmDir> = paths
            .into_iter()
            .map(VmDir::at)
            .filter(|dir| is_id(dir.id()))
            .collect();
        vms.sort();
        Ok(vms)
    }

    /// Opens the history for appending, and returns what it holds.
    pub fn history(&self, window: usize) -> Result<(HistoryFile, Vec<HistoryLine>)> {
        let mut file = HistoryFile {
            path: self.path.join("history.csv"),
            keep: window.max(KEPT_REQUESTS),
            lines: 0,
        };
        let lines = file
            .trim()
            .with_context(|| format!("cannot use {}", file.path.display()))?;
        Ok((file, lines))
    }
}

/// The requests so far. Appends are not synced: a power cut may cost the last few.
pub struct HistoryFile {
    path: PathBuf,
    keep: usize,
    lines: usize,
}

impl HistoryFile {
    pub fn append(&mut self, line: &HistoryLine) -> io::Result<()> {
        let mut file = File::options().append(true).create(true).open(&self.path)?;
        file.write_all(line.encode().as_bytes())?;
        self.lines += 1;
        if self.lines / 2 >= self.keep {
            self.trim()?;
        }
        Ok(())
    }

    /// Drops damaged lines and the oldest ones, and returns the rest.
    fn trim(&mut self) -> io::Result<Vec<HistoryLine>> {
        let old = match fs::read(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read?,
        };
        let mut lines = HistoryLine::decode_all(&old);
        lines.drain(..lines.len().saturating_sub(self.keep));
        let new: String = lines.iter().map(HistoryLine::encode).collect();
        if new.as_bytes() != old {
            let draft = self.path.with_extension("draft");
            let mut file = File::create(&draft)?;
            file.write_all(new.as_bytes())?;
            file.sync_data()?;
            fs::rename(draft, &self.path)?;
        }
        self.lines = lines.len();
        Ok(lines)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_history_stays_bounded_and_mends_a_torn_line() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("history.csv");
        let line = |second| HistoryLine {
            time: jiff::Timestamp::from_second(second).unwrap(),
            image: "a".parse().unwrap(),
        };
        fs::write(&path, line(0).encode() + "1970-01-01T00:0").unwrap();
        let mut file = HistoryFile {
            path: path.clone(),
            keep: 2,
            lines: 0,
        };
        assert_eq!(file.trim().unwrap(), [line(0)]);
        for second in 1..=4 {
            file.append(&line(second)).unwrap();
        }
        assert_eq!(
            HistoryLine::decode_all(&fs::read(path).unwrap()),
            [2, 3, 4].map(line)
        );
    }
}
