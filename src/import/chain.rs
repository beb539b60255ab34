//! Works out which files make up a disk, and describes them to QEMU.
//!
//! QEMU is told each file's format and never follows a backing file's name by itself. With the
//! user's leave the names are followed here, as plain paths, and each file is vetted as the first.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::ValueEnum;
use serde_json::{Value, json};

use super::meter::Meter;
use super::qemu::{Disk, VmdkExtent};
use super::vet::{self, External};
use super::{Compression, Error, Format, Input, Options, Progress, Result, detect};

const MAX_BACKING_FILES: usize = 64;

/// Where the topmost file came from.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    Input(&'a Input),
    /// The member of an archive with this name.
    Member(&'a str),
}

struct Resolver<'a> {
    origin: Origin<'a>,
    options: &'a Options,
    progress: &'a Arc<dyn Progress>,
    disk: Disk,
    /// The backing files met so far, from the top down.
    chain: Vec<PathBuf>,
}

pub fn resolve(
    origin: Origin<'_>,
    file: File,
    format: Format,
    options: &Options,
    progress: &Arc<dyn Progress>,
) -> Result<Disk> {
    let mut resolver = Resolver {
        origin,
        options,
        progress,
        disk: Disk::default(),
        chain: Vec::new(),
    };
    // Names in a stream are relative to the working directory.
    let (path, name) = match origin {
        Origin::Input(Input::Path(path)) => (path.as_path(), path.display().to_string()),
        Origin::Input(input) => (Path::new("-"), input.to_string()),
        Origin::Member(name) => (Path::new("-"), name.to_owned()),
    };
    let path = std::path::absolute(path)?;
    (resolver.disk.root, resolver.disk.size) = resolver.layer(&path, &name, file, format)?;
    Ok(resolver.disk)
}

impl Resolver<'_> {
    /// QEMU's options for one file and all below it, and the size of its disk.
    fn layer(
        &mut self,
        path: &Path,
        name: &str,
        file: File,
        format: Format,
    ) -> Result<(Value, u64)> {
        let findings = vet::vet(&file, format)?;
        if findings.is_extent {
            return Err(Error::Extent);
        } else if self.chain.is_empty() {
            self.disk.data = findings.data;
        }
        if let Some(external) = &findings.external {
            self.require_leave(external)?;
        }
        let protocol = match findings.external {
            // QEMU looks for the extents beside the descriptor, so it needs the real path.
            Some(External::Extents) => by_path(path)?,
            _ => self.disk.pass(file, name)?,
        };
        let mut node = json!({"driver": format.driver(), "file": protocol});
        let folder = path.parent().unwrap_or(path);
        let info = self.disk.info(&node, folder)?;

        let others = &info.format_specific.data;
        match findings.external {
            Some(External::Extents) => vet_extents(&others.extents)?,
            Some(External::DataFile { needed }) => {
                let name = others.data_file.as_deref().unwrap_or_default();
                let path = folder.join(name);
                vet_flat(&path, needed).map_err(|error| error.within(name))?;
                node["data-file"] = by_path(&path)?;
            }
            _ => {}
        }
        node["backing"] = match &info.backing_filename {
            None => Value::Null,
            Some(name) => {
                self.require_leave(&External::Backing(name.clone()))?;
                let driver = info.backing_filename_format.as_deref();
                self.backing(folder, name, driver)?
            }
        };
        Ok((node, info.virtual_size))
    }

    fn backing(&mut self, folder: &Path, name: &str, driver: Option<&str>) -> Result<Value> {
        let mut open = || {
            let path = find_backing(folder.join(name));
            let real = path.canonicalize()?;
            if self.chain.contains(&real) || self.chain.len() == MAX_BACKING_FILES {
                let problem = format!("its chain loops, or has over {MAX_BACKING_FILES} files");
                return Err(Error::Damaged(problem));
            }
            self.chain.push(real);
            let mut meter = Meter::new(&[]);
            let opened = Input::Path(path.clone()).open(
                self.options.retry_time,
                &mut meter,
                self.progress,
            )?;
            let declared = driver.and_then(|driver| Format::from_str(driver, false).ok());
            let found = detect::choose(&opened.head, declared)?;
            let file = opened.body.into_file(&meter)?;
            self.layer(&path, name, file, declared.unwrap_or(found))
        };
        match open() {
            Ok((node, _)) => Ok(node),
            Err(deeper @ Error::Needed { .. }) => Err(deeper),
            Err(error) => Err(error.within(name)),
        }
    }

    fn require_leave(&self, external: &External) -> Result<()> {
        match self.origin {
            Origin::Member(_) => Err(Error::Refused(format!(
                "it points at {external}; unpack the archive, and import it with --allow-external-files"
            ))),
            Origin::Input(_) if self.options.allow_external_files => Ok(()),
            Origin::Input(_) => Err(Error::External(external.to_string())),
        }
    }
}

/// A chain is often compressed file by file, which leaves the names inside it as they were.
fn find_backing(path: PathBuf) -> PathBuf {
    let packed = Compression::ALL.map(|how| path.with_added_extension(how.extension()));
    let mut candidates = [path.clone()].into_iter().chain(packed);
    candidates.find(|path| path.exists()).unwrap_or(path)
}

fn by_path(path: &Path) -> Result<Value> {
    let not_utf8 = || Error::NotADisk("in several files, whose paths must be UTF-8".into());
    let name = path.to_str().ok_or_else(not_utf8)?;
    Ok(Disk::protocol(&path.metadata()?, name))
}

fn vet_extents(extents: &[VmdkExtent]) -> Result<()> {
    for extent in extents {
        let path = Path::new(&extent.filename);
        let vetted = match extent.format.as_str() {
            "FLAT" | "VMFS" => vet_flat(path, extent.virtual_size),
            "SPARSE" => vet::vet(&File::open(path)?, Format::Vmdk).map(drop),
            _ => Ok(()),
        };
        vetted.map_err(|error| error.within(&extent.filename))?;
    }
    Ok(())
}

fn vet_flat(path: &Path, needed: u64) -> Result<()> {
    vet::Image::new(&File::open(path)?)?.require("its data", 0, needed)
}
