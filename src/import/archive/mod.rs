//! Finds the disk among the members of a tar or zip archive, and streams it. An OVA and a Vagrant
//! box are such archives. A member's name is only compared and shown, and never used as a path.

mod chunks;
mod tar;
mod zip;

use std::io::{Read, Seek};

use super::detect::{self, HEAD_BYTES, Kind};
use super::stream::Stream;
use super::{Compression, Error, Format, Result, unpack};
use crate::format::SECTOR_BYTES;
use crate::util::size::Size;

/// With more files than this an archive is a tree of files, where some may well resemble a disk.
const MAX_SEARCHED: usize = 1000;
const MAX_LISTED: usize = 20;
/// A smaller raw file is a boot sector or the like.
const MIN_RAW_BYTES: usize = 64 << 10;
/// These mark a raw disk whose content is not one that we know.
const DISK_EXTENSIONS: [&str; 5] = [".raw", ".img", ".vhd", ".vmdk", ".dd"];

/// The disk in an archive.
pub struct Member<'a> {
    pub name: &'a str,
    /// Without its own compression, as in an OVA's `disk.vmdk.gz`.
    pub content: Stream<'a>,
    pub compression: Option<Compression>,
}

/// Has `read` read the member named `wanted`, or else the only disk. That may happen before a
/// second disk turns up, so its work counts only if this succeeds.
pub fn read_tar<T>(
    stream: Stream<'_>,
    wanted: Option<&str>,
    read: impl FnMut(Member<'_>) -> Result<T>,
) -> Result<T> {
    let mut search = Search::new(wanted, read);
    tar::walk(stream, &mut search)?;
    search.finish()
}

/// As [`read_tar`], but `read` is called only once the choice is certain.
pub fn read_zip<T>(
    mut file: impl Read + Seek,
    wanted: Option<&str>,
    read: impl FnMut(Member<'_>) -> Result<T>,
) -> Result<T> {
    let mut trial = Search::new(wanted, |_: Member<'_>| Ok(()));
    zip::walk(&mut file, &mut trial)?;
    trial.finish()?;
    let mut search = Search::new(wanted, read);
    zip::walk(&mut file, &mut search)?;
    search.finish()
}

/// Is shown each regular file of an archive in turn.
struct Search<'w, T> {
    wanted: Option<&'w str>,
    read: Box<dyn FnMut(Member<'_>) -> Result<T> + 'w>,
    result: Option<T>,
    files: Listing,
    disks: Listing,
}

impl<'w, T> Search<'w, T> {
    fn new(wanted: Option<&'w str>, read: impl FnMut(Member<'_>) -> Result<T> + 'w) -> Self {
        Self {
            wanted,
            read: Box::new(read),
            result: None,
            files: Listing::default(),
            disks: Listing::default(),
        }
    }

    fn consider(&mut self, name: &str, size: Option<u64>, stream: Stream<'_>) -> Result<()> {
        let (mut content, compression) = unpack::open(stream)?;
        let raw_size = size.filter(|_| compression.is_none());
        if self.wanted.is_some() || is_disk(name, raw_size, content.peek(HEAD_BYTES)?) {
            self.disks.add(name, size);
            if self.disks.count == 1 {
                self.result = Some((self.read)(Member {
                    name,
                    content,
                    compression,
                })?);
            }
        }
        Ok(())
    }

    fn finish(self) -> Result<T> {
        let (files, disks) = (self.files, self.disks);
        Err(Error::Refused(match (self.result, self.wanted) {
            (Some(result), _) if disks.count == 1 => return Ok(result),
            (None, _) if files.count == 0 => "it is an archive of no files".into(),
            (Some(_), None) => format!("it holds several disks; choose with --member: {disks}"),
            (Some(_), Some(name)) => format!("it holds {name:?} more than once; unpack it first"),
            (None, None) => format!(
                "it is an archive with no disk that foreblk knows; \
                 unpack it, or choose with --member: {files}"
            ),
            (None, Some(name)) => format!("it has no member {name:?}, but holds {files}"),
        }))
    }

    /// The file that `name` is a chunk of, other than the first, if that file may be the disk.
    fn file_of_later_chunk<'n>(&self, name: &'n str) -> Option<&'n str> {
        let (file, number) = detect::chunk_of(relative(name))?;
        let may_be_disk = self.wanted.is_none_or(|wanted| relative(wanted) == file);
        (number > 0 && may_be_disk).then_some(file)
    }

    /// `size` is `None` for a file that is joined from chunks.
    fn visit<'a>(
        &mut self,
        name: &'a str,
        size: Option<u64>,
        open: impl FnOnce() -> Result<Stream<'a>>,
    ) -> Result<()> {
        let name = relative(name);
        self.files.add(name, size);
        // A chunk that was not joined to its file would be missing from the disk.
        if self.file_of_later_chunk(name).is_some() {
            return Err(Error::LaterChunk.in_member(name));
        }
        match self.wanted {
            Some(wanted) if relative(wanted) != name => return Ok(()),
            // Its disks are cut into files of a megabyte.
            None if name == "ova.xml" => {
                return Err(Error::NotADisk(
                    "a Xen XVA; export the disk with `xe vdi-export`".into(),
                ));
            }
            None if self.files.count > MAX_SEARCHED => {
                return Err(Error::NotADisk(format!(
                    "an archive of over {MAX_SEARCHED} files, such as a root file system; \
                     if one is a disk, name it with --member"
                )));
            }
            _ => {}
        }
        let considered = open().and_then(|stream| self.consider(name, size, stream));
        considered.map_err(|error| error.in_member(name))
    }
}

fn relative(name: &str) -> &str {
    name.trim_start_matches("./").trim_start_matches('/')
}

/// A disk that we refuse counts too: it may hold the changes to one that we would take.
fn is_disk(name: &str, size: Option<u64>, head: &[u8]) -> bool {
    let name = name.to_lowercase();
    match detect::identify(head) {
        Kind::Disk(Format::Raw) => {
            let named = DISK_EXTENSIONS.iter().any(|end| name.ends_with(end))
                && size.is_some_and(|size| size.is_multiple_of(SECTOR_BYTES));
            // An appliance's CD lies beside its disk.
            let is_cd = name.ends_with(".iso");
            head.len() >= MIN_RAW_BYTES && !is_cd && (named || detect::has_known_content(head))
        }
        // A descriptor stands for the extents beside it, and a single flat one is a raw disk.
        Kind::Disk(Format::Vmdk) => head.starts_with(detect::VMDK_SPARSE_MAGIC),
        Kind::Disk(_) | Kind::OtherDisk(_) => true,
        Kind::Archive(_) | Kind::OtherArchive(_) | Kind::Message => false,
    }
}

/// The first few of some members, for a message.
#[derive(Default)]
struct Listing {
    first: Vec<String>,
    count: usize,
}

impl Listing {
    fn add(&mut self, name: &str, size: Option<u64>) {
        self.count += 1;
        if self.count <= MAX_LISTED {
            let size = size.map_or("in chunks".to_owned(), |size| Size(size).to_string());
            self.first.push(format!("{name:?} ({size})"));
        }
    }
}

impl std::fmt::Display for Listing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.first.join(", "))?;
        match self.count - self.first.len() {
            0 => Ok(()),
            more => write!(f, " and {more} more"),
        }
    }
}
