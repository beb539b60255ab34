//! Decompresses a stream: every frame of it, as parallel compressors write many.
//!
//! Padding may follow any frame, and a short trailer, such as OpenWrt's signature, the last one.
//! Whatever could be the remains of another frame is an error.

use std::io::{self, BufRead, Read};

use liblzma::bufread::XzDecoder;
use liblzma::stream::Stream as Lzma;

use super::detect::{COMPRESSION_HEAD_BYTES, LZ4_LEGACY_MAGIC};
use super::stream::{Source, Stream, read_up_to};
use super::{Compression, Error};

/// The window of `zstd --long=31`, the largest. Memory is used only as the window fills.
const WINDOW_LOG: u32 = 31;
const MAX_TRAILER_BYTES: usize = 64 << 10;
const LZ4_LEGACY_BLOCK_BYTES: usize = 8 << 20;
/// What such a block grows to if it cannot be compressed.
const LZ4_LEGACY_STORED_BYTES: usize = LZ4_LEGACY_BLOCK_BYTES + LZ4_LEGACY_BLOCK_BYTES / 255 + 16;

/// Takes off one layer of compression, if there is one.
pub fn open(mut stream: Stream<'_>) -> io::Result<(Stream<'_>, Option<Compression>)> {
    let Some(compression) = Compression::of(stream.peek(COMPRESSION_HEAD_BYTES)?) else {
        return Ok((stream, None));
    };
    let mut unpacked = Unpacked {
        compression,
        frame: None,
    };
    let first = unpacked.start_frame(stream);
    unpacked.frame = first.map_err(|error| unpacked.explain(error))?;
    Ok((Stream::new(unpacked), Some(compression)))
}

struct Unpacked<'a> {
    compression: Compression,
    /// `None` after the last.
    frame: Option<Box<Frame<'a>>>,
}

impl<'a> Unpacked<'a> {
    fn start_frame(&self, mut input: Stream<'a>) -> io::Result<Option<Box<Frame<'a>>>> {
        loop {
            input.skip_zeros(1);
            let buffered = input.fill_buf()?;
            let padding = buffered.iter().take_while(|byte| matches!(byte, 0 | 0xff));
            let padding = padding.count();
            input.consume(padding);
            match *input.peek(COMPRESSION_HEAD_BYTES)? {
                [] => return Ok(None),
                [0 | 0xff, ..] => {}
                // A skippable frame of zstd or lz4.
                [0x50..=0x5f, 0x2a, 0x4d, 0x18, a, b, c, d, ..] => {
                    let length = 8 + u64::from(u32::from_le_bytes([a, b, c, d]));
                    if input.skip(length)? < length {
                        return Err(io::ErrorKind::UnexpectedEof.into());
                    }
                }
                ref head if Compression::of(head) == Some(self.compression) => break,
                _ => return self.pass_trailer(input).map(|()| None),
            }
        }
        Ok(Some(Box::new(Frame::new(self.compression, input)?)))
    }

    fn pass_trailer(&self, mut rest: Stream<'a>) -> io::Result<()> {
        let trailer = read_up_to(&mut rest, MAX_TRAILER_BYTES)?;
        let magic = self.compression.magic();
        if magic.starts_with(&trailer) || trailer.starts_with(magic) {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let is_frame = |at| Compression::of(&trailer[at..]) == Some(self.compression);
        // One wrong byte in a magic number makes no signature.
        let wrong = magic.iter().zip(&trailer).filter(|(a, b)| a != b).count();
        let mut damaged = (trailer.len() > magic.len() && wrong <= 1)
            || (0..trailer.len()).any(is_frame)
            || Compression::of(&trailer).is_some();
        while !damaged && !rest.fill_buf()?.is_empty() {
            let buffered = rest.fill_buf()?;
            let length = buffered.len();
            damaged = !buffered.iter().all(|byte| matches!(byte, 0 | 0xff));
            rest.consume(length);
        }
        if damaged {
            return Err(io::Error::other(
                "what follows it is neither a signature nor padding",
            ));
        }
        tracing::warn!(
            bytes = trailer.len(),
            "ignoring what follows the compressed data, such as a signature"
        );
        Ok(())
    }

    fn read_frames(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(frame) = self.frame.as_mut().filter(|_| !buffer.is_empty()) {
            let length = frame.reader().read(buffer)?;
            if length > 0 {
                return Ok(length);
            } else if let Some(ended) = self.frame.take() {
                self.frame = self.start_frame(ended.into_input())?;
            }
        }
        Ok(0)
    }

    fn explain(&self, error: io::Error) -> io::Error {
        let compression = self.compression;
        let inner = error.get_ref();
        if inner.is_some_and(|inner| inner.is::<Error>()) || error.raw_os_error().is_some() {
            error
        } else if error.kind() == io::ErrorKind::UnexpectedEof {
            Error::CutOff(format!("its {compression} stream ends early")).into_io()
        } else {
            let problem = format!("its {compression} stream cannot be unpacked: {error}");
            Error::Refused(problem).into_io()
        }
    }
}

impl Read for Unpacked<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_frames(buffer)
            .map_err(|error| self.explain(error))
    }
}

/// Decodes one frame, and takes nothing from the input that follows it.
enum Frame<'a> {
    Gzip(flate2::bufread::GzDecoder<Stream<'a>>),
    Bzip2(bzip2::bufread::BzDecoder<Stream<'a>>),
    Zstd(zstd::Decoder<'static, Stream<'a>>),
    Lzma(XzDecoder<Stream<'a>>),
    Lz4(lz4_flex::frame::FrameDecoder<Unending<'a>>),
    Lz4Legacy(Lz4Legacy<'a>),
}

impl<'a> Frame<'a> {
    fn new(compression: Compression, mut input: Stream<'a>) -> io::Result<Self> {
        let lzma = |input, state| Self::Lzma(XzDecoder::new_stream(input, state));
        let legacy = input.peek(4)? == LZ4_LEGACY_MAGIC;
        Ok(match compression {
            Compression::Gzip => Self::Gzip(flate2::bufread::GzDecoder::new(input)),
            Compression::Bzip2 => Self::Bzip2(bzip2::bufread::BzDecoder::new(input)),
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
                decoder.window_log_max(WINDOW_LOG)?;
                Self::Zstd(decoder)
            }
            Compression::Xz => lzma(input, Lzma::new_stream_decoder(1 << WINDOW_LOG, 0)?),
            Compression::Lzma => lzma(input, Lzma::new_lzma_decoder(1 << WINDOW_LOG)?),
            Compression::Lz4 if legacy => {
                input.consume(LZ4_LEGACY_MAGIC.len());
                let block = None;
                Self::Lz4Legacy(Lz4Legacy { input, block })
            }
            Compression::Lz4 => Self::Lz4(lz4_flex::frame::FrameDecoder::new(Unending(input))),
        })
    }

    fn reader(&mut self) -> &mut (dyn Read + 'a) {
        match self {
            Self::Gzip(decoder) => decoder,
            Self::Bzip2(decoder) => decoder,
            Self::Zstd(decoder) => decoder,
            Self::Lzma(decoder) => decoder,
            Self::Lz4(decoder) => decoder,
            Self::Lz4Legacy(decoder) => decoder,
        }
    }

    fn into_input(self) -> Stream<'a> {
        match self {
            Self::Gzip(decoder) => decoder.into_inner(),
            Self::Bzip2(decoder) => decoder.into_inner(),
            Self::Zstd(decoder) => decoder.finish(),
            Self::Lzma(decoder) => decoder.into_inner(),
            Self::Lz4(decoder) => decoder.into_inner().0,
            Self::Lz4Legacy(decoder) => decoder.input,
        }
    }
}

/// Fails where its stream ends. lz4_flex would take an end between blocks for that of the frame.
struct Unending<'a>(Stream<'a>);

impl Read for Unending<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 if !buffer.is_empty() => {
                Err(Error::CutOff("its lz4 stream ends early".into()).into_io())
            }
            length => Ok(length),
        }
    }
}

/// The frame of `lz4 -l`: blocks, each after its length, and no mark of the end. lz4_flex refuses
/// those of its blocks that could not be compressed.
struct Lz4Legacy<'a> {
    input: Stream<'a>,
    block: Option<io::Cursor<Vec<u8>>>,
}

impl Read for Lz4Legacy<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(block) = &mut self.block {
            let length = block.read(buffer)?;
            // Only the last block is short.
            if length > 0 || block.get_ref().len() < LZ4_LEGACY_BLOCK_BYTES {
                return Ok(length);
            }
        }
        let length = match *self.input.peek(4)? {
            [] => return Ok(0),
            [a, b, c, d] => u32::from_le_bytes([a, b, c, d]) as usize,
            _ => return Err(io::ErrorKind::UnexpectedEof.into()),
        };
        // Padding, or the magic number of another frame.
        if length == 0 || length > LZ4_LEGACY_STORED_BYTES {
            return Ok(0);
        }
        self.input.consume(4);
        let mut stored = vec![0; length];
        self.input.read_exact(&mut stored)?;
        let mut block = vec![0; LZ4_LEGACY_BLOCK_BYTES];
        let length = lz4_flex::block::decompress_into(&stored, &mut block);
        block.truncate(length.map_err(|error| io::Error::other(error.to_string()))?);
        self.block.insert(io::Cursor::new(block)).read(buffer)
    }
}
