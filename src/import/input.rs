//! Opens what is to be imported: a file, a block device, a pipe or a URL, perhaps compressed.

use std::fmt;
use std::fs::File;
use std::io::{self, IsTerminal, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::detect::HEAD_BYTES;
use super::download::{self, Encoding};
use super::meter::{Meter, Reported};
use super::stream::{Stream, read_up_to};
use super::{Compression, Error, Progress, Result, spool, unpack};

#[derive(Clone)]
pub enum Input {
    Stdin,
    Path(PathBuf),
    Url(Url),
}

impl fmt::Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdin => f.write_str("standard input"),
            Self::Path(path) => path.display().fmt(f),
            // The user and the query may hold secrets.
            Self::Url(url) => write!(f, "{}{}", url.origin().ascii_serialization(), url.path()),
        }
    }
}

/// An input's content, after decompression.
pub struct Opened<'a> {
    /// A copy of the body's first bytes.
    pub head: Vec<u8>,
    pub body: Body<'a>,
    pub compression: Option<Compression>,
}

pub enum Body<'a> {
    /// A regular file or a block device.
    File(File),
    Stream(Stream<'a>),
}

impl Input {
    /// Reads an argument: `-`, an http(s) URL, or else a path.
    pub fn parse(argument: PathBuf) -> Result<Self, url::ParseError> {
        let is_url = |text: &str| {
            let scheme = text
                .split_once("://")
                .map(|(scheme, _)| scheme.to_lowercase());
            matches!(scheme.as_deref(), Some("http" | "https"))
        };
        Ok(match argument.to_str() {
            Some("-") => Self::Stdin,
            Some(text) if is_url(text) => Self::Url(text.parse()?),
            _ => Self::Path(argument),
        })
    }

    /// It blocks, and must run on one of the runtime's blocking threads.
    pub(super) fn open(
        &self,
        retry_time: Duration,
        meter: &mut Meter<'_>,
        progress: &Arc<dyn Progress>,
    ) -> Result<Opened<'static>> {
        let mut file = match self {
            Self::Url(url) => return unpacked(open_url(url, retry_time, meter, progress)?),
            Self::Stdin => File::from(io::stdin().as_fd().try_clone_to_owned()?),
            Self::Path(path) => File::open(path)?,
        };
        let kind = file.metadata()?.file_type();
        if kind.is_dir() {
            return Err(Error::NotADisk("a directory".into()));
        } else if file.is_terminal() {
            return Err(Error::NotADisk("a terminal; pipe a disk image in".into()));
        } else if kind.is_char_device() {
            return Err(Error::NotADisk("empty, or a character device".into()));
        }
        // A pipe, or a file that the caller has read a part of.
        if !matches!(file.stream_position(), Ok(0)) {
            let file = Reported::new(file, progress, "reading", None);
            return unpacked(Stream::new(meter.tap(file)));
        }

        let length = file.seek(SeekFrom::End(0))?;
        meter.file_bytes = length;
        file.rewind()?;
        let head = read_up_to(&file, HEAD_BYTES)?;
        file.rewind()?;
        if Compression::of(&head).is_some() {
            let file = Reported::new(file, progress, "unpacking", Some(length));
            return unpacked(Stream::new(meter.tap(file)));
        }
        if meter.has_digest() {
            let copy = file.try_clone()?;
            meter.tap(Reported::new(copy, progress, "verifying", Some(length)));
            meter.verify()?;
            file.rewind()?;
        }
        Ok(Opened {
            head,
            body: Body::File(file),
            compression: None,
        })
    }
}

/// The file that the URL names, which is what the server sends less its `Content-Encoding`.
fn open_url(
    url: &Url,
    retry_time: Duration,
    meter: &mut Meter<'_>,
    progress: &Arc<dyn Progress>,
) -> Result<Stream<'static>> {
    let download = download::start(url, retry_time)?;
    let sent = Reported::new(download.body, progress, "downloading", download.length);
    let sent = Stream::new(meter.tap(sent));
    let decoded = match download.encoding {
        Encoding::Identity => return Ok(sent),
        Encoding::Deflate => meter.tap(flate2::bufread::ZlibDecoder::new(sent)),
        Encoding::Compressed => meter.tap(unpack::open(sent)?.0),
    };
    Ok(Stream::new(decoded))
}

fn unpacked(stream: Stream<'_>) -> Result<Opened<'_>> {
    let (stream, compression) = unpack::open(stream)?;
    Opened::new(stream, compression)
}

impl<'a> Opened<'a> {
    pub fn new(mut stream: Stream<'a>, compression: Option<Compression>) -> Result<Self> {
        Ok(Self {
            head: stream.peek(HEAD_BYTES)?.to_vec(),
            body: Body::Stream(stream),
            compression,
        })
    }
}

impl Body<'_> {
    pub fn into_file(self, meter: &Meter<'_>) -> Result<File> {
        match self {
            Self::File(file) => Ok(file),
            Self::Stream(stream) => spool::copy(stream, meter),
        }
    }
}
