//! One key that needs writing or taking away, and the safe way to do that.

use bytes::Bytes;

use super::step::{Outcome, RepairOptions, Step};
use crate::catalog::check::{Fault, Problem};
use crate::catalog::error::{Error, Result};
use crate::catalog::handle::Catalog;
use crate::catalog::keys::{self, Pointer};
use crate::catalog::naming::{put_pointer, require_name_free, tidy_pointers};
use crate::catalog::source::Source;
use crate::format::record::Manifest;
use crate::format::{FormatError, Name, StreamId, Token};
use crate::store::StoreError;

/// The largest key in which every bit is tried. The work grows with the square of its size.
const MAX_BIT_SEARCH_BYTES: usize = 16 << 10;

/// What a key holds.
pub enum Stored<T> {
    Good(T, Bytes),
    Absent,
    Bad(FormatError, Bytes),
}

impl<T> Stored<T> {
    /// What a newer foreblk wrote is an error, and never taken for damage.
    pub async fn read(
        catalog: &Catalog,
        key: &str,
        decode: impl Fn(&Bytes) -> Result<T, FormatError>,
    ) -> Result<Self> {
        let decode = |bytes: &Bytes| Ok(Self::Good(decode(bytes)?, bytes.clone()));
        match catalog.load(key, decode).await {
            Err(error) if !error.is_repairable() => Err(error),
            Err(_) => {
                let again = |bytes: &Bytes| {
                    Ok(decode(bytes).unwrap_or_else(|cause| Self::Bad(cause, bytes.clone())))
                };
                Ok(catalog.load(key, again).await?.unwrap_or(Self::Absent))
            }
            Ok(found) => Ok(found.unwrap_or(Self::Absent)),
        }
    }

    pub fn bytes(&self) -> Option<&Bytes> {
        match self {
            Self::Good(_, bytes) | Self::Bad(_, bytes) => Some(bytes),
            Self::Absent => None,
        }
    }

    /// The content as it was written, if the damage is one flipped bit. The checksum tells which.
    pub fn with_one_bit_corrected(
        &self,
        decode: impl Fn(&Bytes) -> Result<T, FormatError>,
    ) -> Option<(T, Bytes)> {
        let damaged = self.bytes().filter(|b| b.len() <= MAX_BIT_SEARCH_BYTES)?;
        (0..damaged.len() * 8).find_map(|bit| {
            let mut bytes = damaged.to_vec();
            bytes[bit / 8] ^= 1 << (bit % 8);
            let bytes = Bytes::from(bytes);
            Some((decode(&bytes).ok()?, bytes))
        })
    }
}

pub enum Remedy {
    Write(Bytes),
    SetAside,
    /// Write a pointer to a manifest that has the name already.
    Point(Pointer),
    /// Write the stream's next manifest, with this name.
    Rename(StreamId, Name),
    /// The action says what the user can do.
    None,
}

pub struct Finding {
    pub source: Source,
    pub key: String,
    /// Absent for a mirror that was never written, which is no damage.
    pub fault: Option<(Fault, String)>,
    /// What the key held. If that has changed, someone else has seen to it.
    found: Option<Bytes>,
    remedy: Remedy,
    action: String,
    lost: Option<String>,
    /// Whether the source cannot be opened until this is repaired.
    blocks: bool,
}

pub fn describe(fault: Fault, detail: &str) -> String {
    match fault {
        Fault::Missing => "is missing".into(),
        Fault::Corrupt => format!("is corrupt: {detail}"),
    }
}

impl Finding {
    pub fn new<T>(
        source: &Source,
        key: &str,
        stored: &Stored<T>,
        remedy: Remedy,
        action: impl Into<String>,
    ) -> Self {
        Self {
            source: source.clone(),
            key: key.into(),
            fault: Some(match stored {
                Stored::Absent => (Fault::Missing, "it is not in the store".into()),
                Stored::Bad(cause, _) => (Fault::Corrupt, cause.to_string()),
                Stored::Good(..) => (Fault::Corrupt, "what it refers to is gone".into()),
            }),
            found: stored.bytes().cloned(),
            remedy,
            action: action.into(),
            lost: None,
            blocks: false,
        }
    }

    /// What it takes for a mirror to hold these bytes, if anything.
    pub fn for_mirror<T>(
        source: &Source,
        key: &str,
        stored: &Stored<T>,
        bytes: &Bytes,
    ) -> Option<Self> {
        let write = Remedy::Write(bytes.clone());
        let finding = Self::new(source, key, stored, write, "write it from its original");
        match stored {
            Stored::Good(_, same) if same == bytes => None,
            Stored::Bad(..) => Some(finding),
            _ => Some(Self {
                fault: None,
                ..finding
            }),
        }
    }

    /// Turns the error for a key that a newer foreblk wrote into a finding.
    pub fn too_new(source: &Source, error: Error) -> Result<Self> {
        let Error::Unreadable { key, cause } = error else {
            return Err(error);
        };
        let stored = Stored::<()>::Bad(cause, Bytes::new());
        let action = "leave it to a newer foreblk";
        Ok(Self::new(source, &key, &stored, Remedy::None, action).blocking(true))
    }

    pub fn losing(self, lost: Option<String>) -> Self {
        Self { lost, ..self }
    }

    pub fn blocking(self, blocks: bool) -> Self {
        Self { blocks, ..self }
    }

    pub fn into_problem(self) -> Option<Problem> {
        let (fault, detail) = self.fault?;
        Some(Problem {
            source: self.source,
            key: self.key,
            fault,
            detail,
            ranges: (!self.blocks).then(Vec::new),
        })
    }

    /// `None` if the key has changed since it was read.
    pub async fn carry_out(
        mut self,
        catalog: &Catalog,
        run: Token,
        options: &RepairOptions,
    ) -> Result<Option<Step>> {
        if let Remedy::Rename(stream, _) = &self.remedy
            && let Some(manifest) = catalog.manifests(*stream).newest().await?
            && let Some(claim) = manifest.claim.filter(|_| !options.force)
        {
            self.remedy = Remedy::None;
            self.action = needs_force(&claim.host.name, &self.action);
        }
        let outcome = match self.remedy {
            Remedy::None => Outcome::Unrepaired,
            _ if options.dry_run => Outcome::Planned,
            _ if self.apply(catalog, run).await? => Outcome::Done,
            _ => return Ok(None),
        };
        let problem = match &self.fault {
            Some((fault, detail)) => describe(*fault, detail),
            None if self.found.is_some() => "is out of date".into(),
            None => "has not been written".into(),
        };
        Ok(Some(Step {
            source: self.source,
            key: self.key,
            problem,
            action: self.action,
            lost: self.lost,
            outcome,
        }))
    }

    async fn apply(&self, catalog: &Catalog, run: Token) -> Result<bool> {
        let (store, key) = (&catalog.store, &self.key);
        match &self.remedy {
            Remedy::Point(pointer) => return point(catalog, pointer).await,
            Remedy::Rename(stream, name) => return rename(catalog, *stream, name).await,
            _ => {}
        }
        if self.fault.is_some()
            && let Some(found) = &self.found
        {
            set_aside(catalog, run, key, found.clone()).await?;
        }
        if catalog.load(key, |bytes| Ok(bytes.clone())).await? != self.found {
            return Ok(false);
        }
        let written = match &self.remedy {
            Remedy::Write(bytes) if self.found.is_none() && catalog.create_only_works().await? => {
                store.put_new(key, bytes.clone()).await
            }
            Remedy::Write(bytes) => store.put(key, bytes.clone()).await,
            Remedy::SetAside => store.delete(&keys::with_mirror(key.clone())).await,
            _ => return Ok(false),
        };
        match written {
            Err(StoreError::AlreadyExists(_)) => Ok(false),
            other => other.map(|()| true).map_err(Error::from),
        }
    }
}

pub fn needs_force(host: &str, action: &str) -> String {
    format!(
        "{host} may be serving the volume; detach it there, or pass --force to take it and {action}"
    )
}

/// It fails if another stream has taken the name meanwhile. The next repair then renames this one.
async fn point(catalog: &Catalog, pointer: &Pointer) -> Result<bool> {
    put_pointer(catalog, pointer).await?;
    let free = require_name_free(catalog, pointer, None).await;
    if matches!(free, Err(Error::Taken { .. })) {
        catalog.delete([pointer.key()]).await?;
    }
    free.map(|()| true)
}

/// It fences any owner, but leaves its claim and its log, so that its daemon can take the volume again.
async fn rename(catalog: &Catalog, stream: StreamId, name: &Name) -> Result<bool> {
    let Some(last) = catalog.manifests(stream).newest().await? else {
        return Ok(false);
    };
    let mut manifest = last.for_next_owner();
    manifest.subject = manifest.subject.renamed(name.clone());
    if manifest.is_tombstone() {
        return Ok(false);
    }
    point_ahead(catalog, stream, &manifest).await?;
    let won = catalog.manifests(stream).append(&manifest).await?;
    tidy_pointers(catalog, stream, &manifest.subject.links()).await?;
    Ok(won)
}

/// Reserves the name of a manifest that is about to be written, unless the stream has a pointer there.
pub async fn point_ahead(catalog: &Catalog, stream: StreamId, manifest: &Manifest) -> Result<()> {
    let Some((kind, name)) = manifest.subject.name() else {
        return Ok(());
    };
    let pointers = catalog.names().pointers(kind, name).await?;
    if pointers.iter().any(|pointer| pointer.stream == stream) {
        return Ok(());
    }
    let pointer = Pointer {
        kind,
        name: name.clone(),
        stream,
        revision: manifest.revision,
    };
    put_pointer(catalog, &pointer).await?;
    require_name_free(catalog, &pointer, None).await
}

/// Keeps what `repair` found under a key. Ciphertext that fails authentication reads as noise, so
/// an encrypted store keeps the ciphertext itself.
pub(super) async fn set_aside(
    catalog: &Catalog,
    run: Token,
    key: &str,
    found: Bytes,
) -> Result<()> {
    let place = keys::set_aside(run, key);
    let Some(encrypted) = catalog.store.encrypted() else {
        return Ok(catalog.store.put(&place, found).await?);
    };
    match encrypted.bare().read(key, None).await {
        Err(StoreError::NotFound(_)) => Ok(()),
        stored => Ok(encrypted.bare().put(&place, stored?).await?),
    }
}
