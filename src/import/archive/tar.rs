//! Walks a tar archive in one pass: v7, ustar, GNU and pax, with each of GNU's sparse formats.
//! A file that an OVA holds in numbered chunks is joined.
//!
//! The tar crate reads the headers' fields. Its own walk would hold a name of any length in
//! memory, give the map of a sparse pax file as its data, and spell out every hole.

use std::collections::VecDeque;
use std::io::{self, BufRead, Read};
use std::ops::Range;

use tar::{GnuExtSparseHeader, GnuSparseHeader, Header};

use super::chunks::{self, OVF_HEAD_BYTES, Sizes};
use super::{Error, Result, Search, Stream, detect};
use crate::import::stream::Source;

const BLOCK: u64 = 512;
const MAX_NAME_BYTES: u64 = 4096;
/// A pax header may hold a sparse file's whole map.
const MAX_PAX_BYTES: u64 = 16 << 20;
const MAX_EXTENTS: usize = 1 << 22;
/// No image of a disk within our limit is longer.
const MAX_MEMBER_BYTES: u64 = 2 * crate::format::MAX_DISK_BYTES;

pub(super) fn walk<T>(stream: Stream<'_>, search: &mut Search<'_, T>) -> Result<()> {
    let mut reader = Reader::new(stream)?;
    let mut references = Vec::new();
    // The chunks of the file that was joined last, and those of the disk.
    let mut latest: Option<Sizes> = None;
    let mut disk = None;
    while let Some((name, size)) = reader.current() {
        if let Some((file, 0)) = detect::chunk_of(&name) {
            let disks_before = search.disks.count;
            let mut chunks = Chunks::new(&mut reader, file, size);
            search.visit(file, None, || Ok(Stream::new(&mut chunks)))?;
            latest = Some(chunks.skip_rest()?);
            if search.disks.count > disks_before {
                disk.clone_from(&latest);
            }
        } else if let Some(file) = search.file_of_later_chunk(&name) {
            let joined = latest.filter(|sizes| sizes.file == file);
            let next = joined.map_or(0, |sizes| sizes.count);
            return Err(Error::MissingChunk(chunks::chunk_name(file, next)));
        } else if references.is_empty() && name.to_lowercase().ends_with(".ovf") {
            let mut head = Vec::new();
            (&mut reader).take(OVF_HEAD_BYTES).read_to_end(&mut head)?;
            references = chunks::references(&name, &head);
            let whole = head.as_slice().chain(&mut reader);
            search.visit(&name, Some(size), || Ok(Stream::new(whole)))?;
            reader.advance()?;
        } else {
            search.visit(&name, Some(size), || Ok(Stream::from_source(&mut reader)))?;
            reader.advance()?;
        }
    }
    // Only at its end does a compressed stream show that it was sound.
    reader.stream.skip(u64::MAX)?;
    disk.map_or(Ok(()), |sizes| sizes.check(&references))
}

/// Stands at one regular file of an archive, and reads that file's bytes with its holes filled in.
struct Reader<'a> {
    stream: Stream<'a>,
    /// `None` after the last file.
    file: Option<File>,
}

struct File {
    name: String,
    size: u64,
    position: u64,
    /// Where the stored bytes that are yet to be read belong.
    extents: VecDeque<Range<u64>>,
    /// How many stored bytes have yet to leave the stream, and how many bytes of padding follow.
    unread: u64,
    padding: u64,
}

impl<'a> Reader<'a> {
    fn new(mut stream: Stream<'a>) -> Result<Self> {
        let file = next_file(&mut stream)?;
        Ok(Self { stream, file })
    }

    /// The current file's name and size.
    fn current(&self) -> Option<(String, u64)> {
        (self.file.as_ref()).map(|file| (file.name.clone(), file.size))
    }

    /// Passes over the rest of the current file, to the next one.
    fn advance(&mut self) -> Result<()> {
        if let Some(file) = self.file.take() {
            skip_data(&mut self.stream, file.unread, file.padding)?;
            self.file = next_file(&mut self.stream)?;
        }
        Ok(())
    }
}

fn next_file(stream: &mut Stream<'_>) -> Result<Option<File>> {
    let mut next = Extensions::default();
    while let Some(header) = read_header(stream)? {
        let (kind, stored) = (header.entry_type(), field(header.entry_size())?);
        if kind.is_gnu_longname() {
            next.name = Some(name(&read_extension(stream, stored, MAX_NAME_BYTES)?)?);
        } else if kind.is_pax_local_extensions() {
            next.read_pax(&read_extension(stream, stored, MAX_PAX_BYTES)?)?;
        } else if kind.is_gnu_longlink() || kind.is_pax_global_extensions() {
            read_extension(stream, stored, MAX_PAX_BYTES)?;
        } else if let Some(file) = open_member(stream, &header, std::mem::take(&mut next))? {
            return Ok(Some(file));
        }
    }
    Ok(None)
}

fn read_header(stream: &mut Stream<'_>) -> Result<Option<Header>> {
    let block = stream.peek(BLOCK as usize)?;
    if block.iter().all(|&byte| byte == 0) {
        return Ok(None);
    } else if block.len() < BLOCK as usize {
        return Err(ends_early());
    }
    require(detect::is_tar_header(block), "has a wrong checksum")?;
    let header = Header::from_byte_slice(block).clone();
    stream.consume(BLOCK as usize);
    Ok(Some(header))
}

fn read_extension(stream: &mut Stream<'_>, length: u64, limit: u64) -> Result<Vec<u8>> {
    require(length <= limit, "is too long")?;
    let mut data = vec![0; length.next_multiple_of(BLOCK) as usize];
    fill(stream, &mut data)?;
    data.truncate(length as usize);
    Ok(data)
}

/// Passes over a member that is not a regular file, and returns `None` for it.
fn open_member(
    stream: &mut Stream<'_>,
    header: &Header,
    mut extensions: Extensions,
) -> Result<Option<File>> {
    let kind = header.entry_type();
    let mut stored = extensions.stored.unwrap_or(field(header.entry_size())?);
    require(stored <= MAX_MEMBER_BYTES, "gives a size over the limit")?;
    let padding = stored.next_multiple_of(BLOCK) - stored;
    if !(kind.is_file() || kind.is_contiguous() || kind.is_gnu_sparse()) {
        skip_data(stream, stored, padding)?;
        return Ok(None);
    }
    if kind.is_gnu_sparse() {
        extensions.read_gnu_map(stream, header)?;
    } else if extensions.map_precedes_data {
        let map_bytes = extensions.read_leading_map(stream)?;
        require(map_bytes <= stored, BAD_MAP)?;
        stored -= map_bytes;
    } else if extensions.size.is_none() {
        extensions.add_extent(0, stored)?;
    }
    let size = extensions.size.unwrap_or(stored);
    let extents = extensions.extents;
    let mapped: u64 = extents.iter().map(|extent| extent.end - extent.start).sum();
    let end = extents.back().map_or(0, |last| last.end);
    require(mapped == stored && end <= size, BAD_MAP)?;
    require(size <= MAX_MEMBER_BYTES, "gives a size over the limit")?;
    let plain_name = || String::from_utf8_lossy(&header.path_bytes()).into_owned();
    let name = extensions.sparse_name.or(extensions.name);
    Ok(Some(File {
        name: name.unwrap_or_else(plain_name),
        size,
        position: 0,
        extents,
        unread: stored,
        padding,
    }))
}

fn skip_data(stream: &mut Stream<'_>, data: u64, padding: u64) -> Result<()> {
    if stream.skip(data + padding)? < data {
        return Err(ends_early());
    }
    Ok(())
}

const BAD_MAP: &str = "has an invalid map of a sparse file";

/// What GNU and pax headers add to the plain header of the next member.
#[derive(Default)]
struct Extensions {
    name: Option<String>,
    stored: Option<u64>,
    /// The true name and size of a sparse file.
    sparse_name: Option<String>,
    size: Option<u64>,
    /// Where the stored bytes go, in order. None is empty.
    extents: VecDeque<Range<u64>>,
    map_precedes_data: bool,
}

impl Extensions {
    fn add_extent(&mut self, offset: u64, length: u64) -> Result<()> {
        let after = self.extents.back().map_or(0, |last| last.end);
        let valid = offset >= after && offset.checked_add(length).is_some();
        require(valid || length == 0, BAD_MAP)?;
        require(self.extents.len() < MAX_EXTENTS, "is too long")?;
        self.extents
            .extend((length > 0).then(|| offset..offset + length));
        Ok(())
    }

    /// Each record is `LENGTH KEY=VALUE\n`, and its length counts all of that.
    fn read_pax(&mut self, mut records: &[u8]) -> Result<()> {
        let mut offset = 0;
        while records.first().is_some_and(|&byte| byte != 0) {
            let (digits, _) = split(records, b' ')?;
            let record = records.split_off(..number(digits)? as usize);
            let record = record.and_then(|record| record.strip_suffix(b"\n"));
            let (key, value) = split(split(record.unwrap_or_default(), b' ')?.1, b'=')?;
            match key {
                b"path" => self.name = Some(name(value)?),
                b"size" => self.stored = Some(number(value)?),
                b"GNU.sparse.name" => self.sparse_name = Some(name(value)?),
                b"GNU.sparse.size" | b"GNU.sparse.realsize" => self.size = Some(number(value)?),
                b"GNU.sparse.major" => self.map_precedes_data = number(value)? > 0,
                b"GNU.sparse.offset" => offset = number(value)?,
                b"GNU.sparse.numbytes" => self.add_extent(offset, number(value)?)?,
                b"GNU.sparse.map" => {
                    let mut numbers = value.split(|&byte| byte == b',').map(number);
                    while let Some((offset, length)) = numbers.next().zip(numbers.next()) {
                        self.add_extent(offset?, length?)?;
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The map starts in the header, and goes on in blocks of its own.
    fn read_gnu_map(&mut self, stream: &mut Stream<'_>, header: &Header) -> Result<()> {
        let gnu = header.as_gnu().ok_or_else(|| damaged(BAD_MAP))?;
        self.size = Some(field(gnu.real_size())?);
        let mut add = |entries: &[GnuSparseHeader]| {
            let mut used = entries.iter().filter(|entry| !entry.is_empty());
            used.try_for_each(|entry| {
                self.add_extent(field(entry.offset())?, field(entry.length())?)
            })
        };
        add(&gnu.sparse)?;
        let (mut more, mut block) = (gnu.is_extended(), GnuExtSparseHeader::new());
        while more {
            fill(stream, block.as_mut_bytes())?;
            add(block.sparse())?;
            more = block.is_extended();
        }
        Ok(())
    }

    /// The map is a count and then pairs, a number to a line. Returns its length, in whole blocks.
    fn read_leading_map(&mut self, stream: &mut Stream<'_>) -> Result<u64> {
        let mut length = 0;
        let mut next = || {
            let (digits, _) = split(stream.peek(21)?, b'\n')?;
            let (value, line) = (number(digits), digits.len() + 1);
            stream.consume(line);
            length += line as u64;
            value
        };
        for _ in 0..next()? {
            self.add_extent(next()?, next()?)?;
        }
        let padded = length.next_multiple_of(BLOCK);
        stream.skip(padded - length)?;
        Ok(padded)
    }
}

impl File {
    fn hole(&self) -> u64 {
        let data = self.extents.front().map_or(self.size, |next| next.start);
        data.saturating_sub(self.position)
    }
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(file) = &mut self.file else {
            return Ok(0);
        };
        let at_most = |bytes: u64| bytes.min(buffer.len() as u64) as usize;
        let length = match file.extents.front() {
            Some(extent) if file.hole() == 0 && !buffer.is_empty() => {
                let wanted = at_most(extent.end - file.position);
                let length = self.stream.read(&mut buffer[..wanted])?;
                if length == 0 {
                    return Err(ends_early().into_io());
                }
                file.unread -= length as u64;
                length
            }
            _ => {
                let length = at_most(file.hole());
                buffer[..length].fill(0);
                length
            }
        };
        file.position += length as u64;
        let position = file.position;
        file.extents.pop_front_if(|extent| extent.end == position);
        Ok(length)
    }
}

impl Source for &mut Reader<'_> {
    fn skip_zeros(&mut self, unit: u64) -> u64 {
        self.file.as_mut().map_or(0, |file| {
            let zeros = file.hole() / unit * unit;
            file.position += zeros;
            zeros
        })
    }
}

/// Reads the consecutive members `FILE.000000000`, `FILE.000000001` and so on as one file.
struct Chunks<'r, 'a> {
    reader: &'r mut Reader<'a>,
    file: &'r str,
    /// The chunk that the reader stands at, or `None` once it has passed the last.
    number: Option<u32>,
    sizes: Sizes,
}

impl<'r, 'a> Chunks<'r, 'a> {
    fn new(reader: &'r mut Reader<'a>, file: &'r str, first_size: u64) -> Self {
        Self {
            reader,
            file,
            number: Some(0),
            sizes: Sizes::new(file, first_size),
        }
    }

    fn next_chunk(&mut self) -> Result<()> {
        self.reader.advance()?;
        let expected = self.number.map(|number| (self.file, number + 1));
        let found = match &self.reader.file {
            Some(next) => detect::chunk_of(&next.name),
            // Zeros end a whole archive. Without them, more chunks may have followed.
            None if self.reader.stream.peek(1)?.is_empty() => return Err(ends_early()),
            None => None,
        };
        self.number = (found.filter(|_| found == expected)).map(|(_, number)| number);
        if let (Some(_), Some(chunk)) = (self.number, &self.reader.file) {
            self.sizes.add(chunk.size);
        }
        Ok(())
    }

    fn skip_rest(mut self) -> Result<Sizes> {
        while self.number.is_some() {
            self.next_chunk()?;
        }
        Ok(self.sizes)
    }
}

impl Read for Chunks<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.number.is_some() && !buffer.is_empty() {
            match self.reader.read(buffer)? {
                0 => self.next_chunk().map_err(Error::into_io)?,
                length => return Ok(length),
            }
        }
        Ok(0)
    }
}

fn fill(stream: &mut Stream<'_>, buffer: &mut [u8]) -> Result<()> {
    stream
        .read_exact(buffer)
        .map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => ends_early(),
            _ => error.into(),
        })
}

fn split(bytes: &[u8], separator: u8) -> Result<(&[u8], &[u8])> {
    let at = bytes.iter().position(|&byte| byte == separator);
    let at = at.ok_or_else(|| damaged("is invalid"))?;
    Ok((&bytes[..at], &bytes[at + 1..]))
}

fn name(bytes: &[u8]) -> Result<String> {
    require(bytes.len() as u64 <= MAX_NAME_BYTES, "is too long")?;
    Ok(String::from_utf8_lossy(bytes).trim_end_matches('\0').into())
}

fn number(digits: &[u8]) -> Result<u64> {
    field(String::from_utf8_lossy(digits).parse())
}

fn field<E>(value: Result<u64, E>) -> Result<u64> {
    value.map_err(|_| damaged("holds an invalid number"))
}

fn require(condition: bool, otherwise: &str) -> Result<()> {
    condition.then_some(()).ok_or_else(|| damaged(otherwise))
}

fn damaged(fault: &str) -> Error {
    Error::Damaged(format!("a tar header {fault}"))
}

fn ends_early() -> Error {
    Error::CutOff("the tar archive ends early".into())
}
