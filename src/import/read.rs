//! Reads an input down through its layers: compression, perhaps an archive, and the disk's format.
//!
//! The digest is verified before the import ends, and before QEMU sees any of the input.

use std::fs::File;
use std::io::{BufReader, Seek, SeekFrom};

use super::archive::{self, Member};
use super::chain::{self, Origin};
use super::detect::{self, Archive, Kind};
use super::input::{Body, Opened};
use super::meter::{Meter, Reported};
use super::pipeline::Sink;
use super::stream::Stream;
use super::{Error, Format, Found, Input, Options, Result, qemu, raw};

/// How far a disk has got once the input has passed.
enum Disk {
    /// It is in the sink, and this is its size.
    Read(u64),
    /// QEMU has yet to decode it.
    Encoded(File),
}

struct Reader<'a> {
    options: &'a Options,
    meter: &'a Meter<'a>,
    sink: &'a Sink,
}

/// Feeds the sink, and returns the disk's size. It blocks.
pub fn read_input(input: &Input, options: &Options, sink: &Sink) -> Result<(u64, Found)> {
    let chunk = match input {
        Input::Path(path) => detect::chunk_of(&path.to_string_lossy()).map(|(_, number)| number),
        Input::Stdin | Input::Url(_) => None,
    };
    if options.format.is_none() && chunk.is_some_and(|number| number > 0) {
        return Err(Error::LaterChunk);
    }
    let mut meter = Meter::new(&options.digests);
    let opened = input.open(options.retry_time, &mut meter, sink.progress());
    let reader = Reader {
        options,
        meter: &meter,
        sink,
    };
    let outcome = opened.and_then(|opened| reader.read(input, opened));
    match outcome {
        // A first chunk that is not cut off is the only chunk.
        Err(Error::CutOff(_)) if chunk == Some(0) => Err(Error::FirstChunk),
        Err(error) if meter.has_digest() => Err(error.unless_whole(|| meter.verify().is_ok())),
        outcome => outcome,
    }
}

impl Reader<'_> {
    fn read(&self, input: &Input, opened: Opened<'_>) -> Result<(u64, Found)> {
        let wanted = &self.options.member;
        let verbatim = self.options.format == Some(Format::Raw);
        let (disk, found) = match detect::identify(&opened.head) {
            Kind::Archive(kind) if wanted.is_some() || !verbatim => self.archive(kind, opened)?,
            _ if wanted.is_some() => {
                let problem = "not a tar or zip archive; leave out --member";
                return Err(Error::NotADisk(problem.into()));
            }
            _ => self.disk(&input.to_string(), opened)?,
        };
        self.meter.verify()?;
        let decode = |file| {
            let origin = match &found.member {
                Some(name) => Origin::Member(name),
                None => Origin::Input(input),
            };
            let progress = self.sink.progress();
            let disk = chain::resolve(origin, file, found.format, self.options, progress)?;
            qemu::read_disk(disk, self.sink)
        };
        let size = match disk {
            Disk::Read(size) => size,
            Disk::Encoded(file) => decode(file).map_err(|error| match &found.member {
                Some(name) => error.in_member(name),
                None => error,
            })?,
        };
        Ok((size, found))
    }

    fn archive(&self, kind: Archive, opened: Opened<'_>) -> Result<(Disk, Found)> {
        let wanted = self.options.member.as_deref();
        let read = |member: Member<'_>| {
            let content = Opened::new(member.content, member.compression)?;
            let (disk, mut found) = self.disk(member.name, content)?;
            found.member = Some(member.name.to_owned());
            found.compression = found.compression.or(opened.compression);
            Ok((disk, found))
        };
        let reported = |mut file: File| {
            let length = Some(file.seek(SeekFrom::End(0))?);
            file.rewind()?;
            let progress = self.sink.progress();
            Ok::<_, Error>(Reported::new(file, progress, "unpacking", length))
        };
        match (kind, opened.body) {
            (Archive::Tar, Body::Stream(stream)) => archive::read_tar(stream, wanted, read),
            (Archive::Tar, Body::File(file)) => {
                // Seeking from header to header shows at once whether the choice is clear.
                archive::read_tar(Stream::from_source(&file), wanted, |_| Ok(()))?;
                archive::read_tar(Stream::new(reported(file)?), wanted, read)
            }
            (Archive::Zip, body) => {
                let file = body.into_file(self.meter)?;
                self.meter.verify()?;
                let file = BufReader::with_capacity(64 << 10, reported(file)?);
                archive::read_zip(file, wanted, read)
            }
        }
    }

    fn disk(&self, name: &str, opened: Opened<'_>) -> Result<(Disk, Found)> {
        let format = detect::choose(&opened.head, self.options.format)?;
        let (disk, format) = match format {
            Format::Raw => {
                let (size, format) = self.raw(name, opened.body)?;
                (Disk::Read(size), format)
            }
            _ => (Disk::Encoded(opened.body.into_file(self.meter)?), format),
        };
        let found = Found {
            format,
            compression: opened.compression,
            member: None,
        };
        Ok((disk, found))
    }

    /// Nothing but its name marks a part of a split flat VMDK. The first may be the only one.
    fn raw(&self, name: &str, body: Body<'_>) -> Result<(u64, Format)> {
        let extent = detect::flat_extent_number(name).filter(|_| self.options.format.is_none());
        let (options, sink) = (self.options, self.sink);
        let outcome = match body {
            _ if extent.is_some_and(|number| number > 1) => Err(Error::Extent),
            Body::File(file) => raw::read_file(file, options, sink),
            Body::Stream(stream) => raw::read_stream(stream, options, sink),
        };
        match outcome {
            Err(Error::CutOff(_)) if extent.is_some() => Err(Error::Extent),
            outcome => outcome,
        }
    }
}
