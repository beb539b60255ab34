//! Where the user's key comes from: a file, or a command's output. No message repeats either.

use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt};
use zeroize::Zeroizing;

use crate::format::key::Key;
use crate::store::StoreError;

/// More than any key takes, however it is spelled.
const MOST_BYTES: usize = 1024;
const COMMAND_PATIENCE: Duration = Duration::from_secs(60);

enum Origin {
    File(PathBuf),
    Command(String, Vec<String>),
}

pub struct KeySource {
    origin: Origin,
    /// A pipe can be read only once, and a command may be slow.
    last: Mutex<Option<Key>>,
}

impl KeySource {
    fn new(origin: Origin) -> Self {
        let last = Mutex::default();
        Self { origin, last }
    }

    pub fn file(path: PathBuf) -> Self {
        Self::new(Origin::File(path))
    }

    pub fn command(program: String, arguments: Vec<String>) -> Self {
        Self::new(Origin::Command(program, arguments))
    }

    #[cfg(test)]
    pub fn given(key: Key) -> Self {
        let source = Self::file(PathBuf::new());
        *source.last.lock() = Some(key);
        source
    }

    pub async fn key(&self) -> Result<Key, StoreError> {
        if let Some(key) = self.last.lock().clone() {
            return Ok(key);
        }
        let key = self.read().await.map_err(|error| {
            StoreError::Refused(format!("cannot get the key from {self}: {error:#}"))
        })?;
        *self.last.lock() = Some(key.clone());
        Ok(key)
    }

    /// Has the key read again, so that a daemon picks up one that was put right.
    pub(super) fn forget(&self) {
        *self.last.lock() = None;
    }

    async fn read(&self) -> Result<Key> {
        forbid_core_dumps()?;
        let text = match &self.origin {
            Origin::File(path) => read_file(path).await?,
            Origin::Command(program, arguments) => {
                let output = tokio::time::timeout(COMMAND_PATIENCE, run(program, arguments));
                output
                    .await
                    .ok()
                    .context("it did not finish in a minute")??
            }
        };
        parse(&text)
            .context("it is not 32 bytes in hex or base64; `foreblk key generate FILE` makes a key")
    }
}

impl fmt::Display for KeySource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.origin {
            Origin::File(path) => path.display().fmt(f),
            // Its arguments may hold a token.
            Origin::Command(program, _) => write!(f, "the key-command {program}"),
        }
    }
}

/// It also keeps this user's other processes from reading this one's memory.
fn forbid_core_dumps() -> Result<()> {
    nix::sys::prctl::set_dumpable(false).context("cannot turn core dumps off")
}

async fn read_bounded(from: impl AsyncRead + Unpin) -> Result<Zeroizing<Vec<u8>>> {
    let mut text = Zeroizing::new(Vec::with_capacity(2 * MOST_BYTES));
    from.take(MOST_BYTES as u64).read_to_end(&mut text).await?;
    ensure!(text.len() < MOST_BYTES, "it is too long to be a key");
    Ok(text)
}

async fn read_file(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let file = tokio::fs::File::open(path).await?;
    let metadata = file.metadata().await?;
    if metadata.is_file() && metadata.permissions().mode() & 0o004 != 0 {
        let path = path.display();
        tracing::warn!("the key file {path} is readable by every user; run `chmod o-r` on it");
    }
    read_bounded(file).await
}

async fn run(program: &str, arguments: &[String]) -> Result<Zeroizing<Vec<u8>>> {
    let mut command = tokio::process::Command::new(program);
    command.args(arguments).kill_on_drop(true);
    // Its complaints would go into the daemon's log, and may hold a secret.
    command.stdin(Stdio::null()).stderr(Stdio::null());
    let mut child = command.stdout(Stdio::piped()).spawn()?;
    let text = read_bounded(child.stdout.take().context("it has no output")?).await?;
    let status = child.wait().await?;
    ensure!(
        status.success(),
        "it ended with {status}; run it by hand to see why"
    );
    Ok(text)
}

fn parse(bytes: &[u8]) -> Option<Key> {
    let text = Zeroizing::new(crate::util::text::decode(bytes).ok()?);
    let (text, mut key) = (text.trim(), Zeroizing::new(Vec::with_capacity(MOST_BYTES)));
    if text.len() == 64 {
        key.resize(32, 0);
        hex::decode_to_slice(text, &mut key).ok()?;
    } else {
        BASE64.decode_vec(text, &mut key).ok()?;
    }
    Key::from_bytes(&key)
}

/// Writes a new key to a file that only its owner may read. The file is whole and synced, or absent.
pub fn generate(path: &Path) -> Result<Key> {
    forbid_core_dumps()?;
    let key = Key::random();
    let write = || -> io::Result<()> {
        let mut text = Zeroizing::new(Vec::with_capacity(MOST_BYTES));
        (key.secret().iter()).try_for_each(|byte| write!(text, "{byte:02x}"))?;
        text.push(b'\n');
        let path = std::path::absolute(path)?;
        let folder = path.parent().unwrap_or(&path);
        let mut staged = tempfile::NamedTempFile::new_in(folder)?;
        staged.write_all(&text)?;
        staged.as_file().sync_all()?;
        staged.persist_noclobber(&path)?;
        File::open(folder)?.sync_all()
    };
    let shown = path.display();
    match write() {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            bail!("{shown} already exists, and may be a store's only key; name another file")
        }
        other => other.with_context(|| format!("cannot write {shown}"))?,
    }
    Ok(key)
}
