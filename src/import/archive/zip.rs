//! Walks a zip archive by its central directory. The zip crate checks each member's CRC.

use std::io::{self, Read, Seek};

use zip::result::ZipError;
use zip::unstable::read::ZipIterable;
use zip::{SUPPORTED_COMPRESSION_METHODS, ZipArchive};

use super::{Error, Result, Search, Stream};

/// The directory is held in memory.
const MAX_ENTRIES: usize = 100_000;

pub(super) fn walk<T>(mut file: impl Read + Seek, search: &mut Search<'_, T>) -> Result<()> {
    let directory = ZipIterable::try_new(&mut file, Default::default());
    let entries = directory.map_err(|error| match error {
        ZipError::InvalidArchive(_) => Error::CutOff("it does not end in a zip directory".into()),
        error => explain(error),
    })?;
    if entries.len() > MAX_ENTRIES {
        let problem = format!("a zip archive of over {MAX_ENTRIES} files; unzip it first");
        return Err(Error::NotADisk(problem));
    }
    let mut archive = ZipArchive::new(file).map_err(explain)?;
    for index in 0..archive.len() {
        let entry = archive.by_index_data(index).map_err(explain)?;
        if !entry.is_file() {
            continue;
        }
        let (name, size) = (entry.name().map_err(explain)?.into_owned(), entry.size());
        let method = entry.compression();
        let archive = &mut archive;
        search.visit(&name, Some(size), move || {
            if !SUPPORTED_COMPRESSION_METHODS.contains(&method) {
                let problem = "zipped with a method other than Deflate; unzip it first".into();
                return Err(Error::NotADisk(problem));
            }
            let content = ZipArchive::by_index(archive, index).map_err(explain)?;
            Ok(Stream::new(Checked(content)))
        })?;
    }
    Ok(())
}

fn explain(error: ZipError) -> Error {
    match error {
        ZipError::Io(error) if error.raw_os_error().is_some() => error.into(),
        ZipError::UnsupportedArchive(cause) => Error::Refused(format!("{cause}; unzip it first")),
        error => Error::Damaged(error.to_string()),
    }
}

/// Calls a decoder's errors damage.
struct Checked<R>(R);

impl<R: Read> Read for Checked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer);
        read.map_err(|error| explain(ZipError::Io(error)).into_io())
    }
}
