//! What must be known of a file before QEMU sees it: that it is whole, and what else it names.
//!
//! QEMU reads past the end of a file as zeros, so a cut-off image would import without a word. It
//! also opens some of the files that a header names just to describe it. These checks follow a
//! format's tables only far enough to rule out both, and decode no disk. They do work in
//! proportion to the file's length, whatever its headers claim.

pub mod partitions;
mod qcow2;
mod vdi;
pub mod vhd;
mod vhdx;
mod vmdk;

use std::fmt;
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use super::ranges::DataRanges;
use super::{Error, Format, Result};
use crate::util::bytes::{be, le};

/// The longest table that is read whole. It is also QEMU's limit for a qcow2 L1 table.
const MAX_TABLE_BYTES: u64 = 32 << 20;

#[derive(Default)]
pub struct Findings {
    pub external: Option<External>,
    /// Where the disk's data is, for a format that qemu-img cannot map.
    pub data: Option<DataRanges>,
    /// It is a part of a VMDK whose descriptor is another file.
    pub is_extent: bool,
}

/// Another file that an image needs. If it needs several, this is one that QEMU opens unasked.
pub enum External {
    Backing(String),
    /// It must be at least `needed` bytes long.
    DataFile {
        needed: u64,
    },
    Extents,
}

impl fmt::Display for External {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Backing(name) => write!(f, "the backing file {name:?}"),
            Self::DataFile { .. } => f.write_str("an external data file"),
            Self::Extents => f.write_str("VMDK extents in other files"),
        }
    }
}

pub fn vet(file: &File, format: Format) -> Result<Findings> {
    let image = Image::new(file)?;
    let mut findings = Findings::default();
    match format {
        Format::Raw => {}
        Format::Qcow2 => findings.external = qcow2::vet(&image)?,
        Format::Vmdk => {
            findings.external = vmdk::vet(&image)?;
            findings.is_extent = findings.external.is_none() && !vmdk::has_descriptor(&image)?;
        }
        Format::Vhd => vhd::vet(&image)?,
        Format::Vhdx => findings.data = Some(vhdx::vet(&image)?),
        Format::Vdi => vdi::vet(&image)?,
    }
    Ok(findings)
}

/// A file whose reads fail where it ends.
pub struct Image<'a> {
    file: &'a File,
    length: u64,
}

impl<'a> Image<'a> {
    pub fn new(mut file: &'a File) -> Result<Self> {
        let length = file.seek(SeekFrom::End(0))?;
        Ok(Self { file, length })
    }

    pub fn require(&self, what: &str, offset: u64, bytes: u64) -> Result<()> {
        let (end, length) = (offset.saturating_add(bytes), self.length);
        if end > length {
            return Err(Error::CutOff(format!(
                "{what} reaches to byte {end}, but the file has only {length}"
            )));
        }
        Ok(())
    }

    fn read(&self, what: &str, offset: u64, bytes: u64) -> Result<Vec<u8>> {
        sound(bytes <= MAX_TABLE_BYTES, &format!("{what} is too large"))?;
        self.require(what, offset, bytes)?;
        let mut data = vec![0; bytes as usize];
        self.file.read_exact_at(&mut data, offset)?;
        Ok(data)
    }

    /// `bytes` bytes that start `back` bytes before the end.
    fn read_back(&self, what: &str, back: u64, bytes: u64) -> Result<Vec<u8>> {
        self.require(what, 0, back)?;
        self.read(what, self.length - back, bytes)
    }

    /// Refuses more tables than the file has room for, which could take days to walk.
    fn require_room_for(&self, tables: usize, table_bytes: u64) -> Result<()> {
        let fit = (tables as u64).saturating_mul(table_bytes) <= self.length;
        sound(fit, "its tables overlap")
    }
}

fn sound(condition: bool, otherwise: &str) -> Result<()> {
    condition
        .then_some(())
        .ok_or_else(|| Error::Damaged(otherwise.into()))
}
