//! Opens what is to be imported: a file, a block device, a pipe or a URL, perhaps compressed.
//!
//! A stream reports its end only if the download, the decompressor and the digest all agree that
//! it was whole.

use std::fmt;
use std::fs::File;
use std::io::{self, BufReader, Cursor, IsTerminal, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::PathBuf;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use url::Url;

use super::detect::HEAD_BYTES;
use super::pipeline::CHUNK_BYTES;
use super::{Compression, Error, Progress, Result, download, is_zero};
use crate::format::FRAME_BYTES;

/// What an xz stream may ask for. `xz -9` needs half of it; zstd has the same limit built in.
const DECOMPRESSOR_BYTES: u64 = 129 << 20;

pub type Stream = Box<dyn Read>;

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
pub struct Opened {
    /// A copy of the body's first bytes.
    pub head: Vec<u8>,
    pub body: Body,
    pub compression: Option<Compression>,
}

pub enum Body {
    /// A regular file or a block device.
    File(File),
    Stream(Stream),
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
        sha256: Option<[u8; 32]>,
        progress: &Arc<dyn Progress>,
    ) -> Result<Opened> {
        let metered = |stage, stream: Stream, length| -> Stream {
            progress.stage(stage, length);
            Box::new(Metered {
                stream,
                progress: Arc::clone(progress),
                digest: sha256.map(|expected| (Sha256::new(), expected)),
            })
        };
        let mut file = match self {
            Self::Url(url) => {
                let (stream, length) = download::start(url)?;
                return open_stream(metered("downloading", stream, length));
            }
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
            return open_stream(metered("reading", Box::new(file), None));
        }

        let length = file.seek(SeekFrom::End(0))?;
        file.rewind()?;
        let head = read_up_to(&file, HEAD_BYTES)?;
        file.rewind()?;
        if Compression::of(&head).is_some() {
            return open_stream(metered("unpacking", Box::new(file), Some(length)));
        }
        if sha256.is_some() {
            let stream = metered("verifying", Box::new(file.try_clone()?), Some(length));
            io::copy(
                &mut BufReader::with_capacity(CHUNK_BYTES, stream),
                &mut io::sink(),
            )?;
        }
        Ok(Opened {
            head,
            body: Body::File(file),
            compression: None,
        })
    }
}

fn open_stream(stream: Stream) -> Result<Opened> {
    let (mut head, mut stream) = peek(stream)?;
    let compression = Compression::of(&head);
    if let Some(compression) = compression {
        (head, stream) = peek(Box::new(Unpacked::new(compression, stream)?))?;
    }
    Ok(Opened {
        head,
        body: Body::Stream(stream),
        compression,
    })
}

fn peek(mut stream: Stream) -> io::Result<(Vec<u8>, Stream)> {
    let head = read_up_to(&mut stream, HEAD_BYTES)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(stream))))
}

/// Reads `length` bytes, or fewer at the end.
pub fn read_up_to(reader: impl Read, length: usize) -> io::Result<Vec<u8>> {
    let mut data = Vec::with_capacity(length);
    reader.take(length as u64).read_to_end(&mut data)?;
    Ok(data)
}

impl Body {
    /// A stream is copied to a sparse file that has no name, so that nothing can be left behind.
    pub fn into_file(self) -> Result<File> {
        let mut stream = match self {
            Self::File(file) => return Ok(file),
            Self::Stream(stream) => stream,
        };
        // /tmp is often memory.
        let folder = std::env::var_os("TMPDIR").filter(|folder| !folder.is_empty());
        let folder = PathBuf::from(folder.unwrap_or_else(|| "/var/tmp".into()));
        let no_room = |error: io::Error| {
            let folder = folder.display();
            io::Error::other(format!("cannot copy it to {folder}: {error}; set TMPDIR"))
        };
        let file = tempfile::tempfile_in(&folder).map_err(no_room)?;
        let mut length = 0;
        loop {
            let data = read_up_to(&mut stream, FRAME_BYTES)?;
            if data.is_empty() {
                file.set_len(length).map_err(no_room)?;
                return Ok(file);
            } else if !is_zero(&data) {
                file.write_all_at(&data, length).map_err(no_room)?;
            }
            length += data.len() as u64;
        }
    }
}

/// Reports progress, and fails at its end if the digest is not the expected one.
struct Metered {
    stream: Stream,
    progress: Arc<dyn Progress>,
    digest: Option<(Sha256, [u8; 32])>,
}

impl Read for Metered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.stream.read(buffer)?;
        self.progress.advance(length as u64);
        if let Some((digest, expected)) = &mut self.digest {
            digest.update(&buffer[..length]);
            if length == 0 && !buffer.is_empty() {
                let found: [u8; 32] = digest.clone().finalize().into();
                if found != *expected {
                    let (found, expected) = (hex(&found), hex(expected));
                    let problem = format!("its SHA-256 is {found}, but --sha256 says {expected}");
                    return Err(Error::Damaged(problem).into_io());
                }
            }
        }
        Ok(length)
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Decompresses every member of a stream, as parallel compressors write many.
struct Unpacked {
    decoder: Stream,
    compression: Compression,
}

impl Unpacked {
    fn new(compression: Compression, stream: Stream) -> io::Result<Self> {
        let stream = BufReader::with_capacity(256 << 10, stream);
        let decoder: Stream = match compression {
            Compression::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(stream)),
            Compression::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(stream)),
            Compression::Zstd => Box::new(zstd::Decoder::with_buffer(stream)?),
            Compression::Xz => {
                use liblzma::stream::{CONCATENATED, Stream};
                let state = Stream::new_stream_decoder(DECOMPRESSOR_BYTES, CONCATENATED)?;
                Box::new(liblzma::bufread::XzDecoder::new_stream(stream, state))
            }
        };
        Ok(Self {
            decoder,
            compression,
        })
    }
}

impl Read for Unpacked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let compression = self.compression;
        self.decoder.read(buffer).map_err(|error| {
            let ours = error.get_ref().is_some_and(|inner| inner.is::<Error>());
            if ours || error.raw_os_error().is_some() {
                error
            } else if error.kind() == io::ErrorKind::UnexpectedEof {
                Error::CutOff(format!("its {compression} stream ends early")).into_io()
            } else {
                io::Error::other(format!(
                    "its {compression} stream cannot be unpacked: {error}"
                ))
            }
        })
    }
}
