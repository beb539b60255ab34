//! Counts and hashes an input as it is read, and compares its digests with the user's.

use std::cell::RefCell;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::rc::Rc;
use std::sync::Arc;

use ring::digest::{self, Algorithm, Context};

use super::pipeline::CHUNK_BYTES;
use super::{Error, Progress, Result};

/// What the input must hash to.
#[derive(Clone)]
pub struct Digest {
    algorithm: &'static Algorithm,
    /// In lower case.
    hex: String,
}

impl Digest {
    pub fn sha256(text: &str) -> Result<Self, String> {
        Self::parse(&digest::SHA256, text)
    }

    pub fn sha512(text: &str) -> Result<Self, String> {
        Self::parse(&digest::SHA512, text)
    }

    /// Also takes a line of a checksum file, and the `sha256:` that registries put first.
    fn parse(algorithm: &'static Algorithm, text: &str) -> Result<Self, String> {
        let digits = 2 * algorithm.output_len();
        let is_digest =
            |word: &&str| word.len() == digits && word.bytes().all(|byte| byte.is_ascii_hexdigit());
        let hex = text.split([' ', '\t', '\r', '\n', ':']).find(is_digest);
        let invalid = || format!("a SHA-{} digest is {digits} hexadecimal digits", 4 * digits);
        let hex = hex.ok_or_else(invalid)?.to_lowercase();
        Ok(Self { algorithm, hex })
    }
}

pub struct Meter<'a> {
    expected: &'a [Digest],
    /// The input as it arrives, and then without its `Content-Encoding`, if it has one.
    taps: Vec<Tap>,
    /// The length of an input that is a file.
    pub file_bytes: u64,
}

impl<'a> Meter<'a> {
    pub fn new(expected: &'a [Digest]) -> Self {
        Self {
            expected,
            taps: Vec::new(),
            file_bytes: 0,
        }
    }

    pub fn tap(&mut self, reader: impl Read + 'static) -> Tap {
        let hash = |digest: &Digest| Context::new(digest.algorithm);
        let tap = Tap(Rc::new(RefCell::new(Tapped {
            reader: Some(Box::new(reader)),
            hashes: self.expected.iter().map(hash).collect(),
            bytes: 0,
        })));
        self.taps.push(tap.clone());
        tap
    }

    pub fn has_digest(&self) -> bool {
        !self.expected.is_empty()
    }

    /// How long the input is known to be, before any unpacking.
    pub fn input_bytes(&self) -> u64 {
        let read = self.taps.first().map_or(0, |tap| tap.0.borrow().bytes);
        read.max(self.file_bytes)
    }

    /// Reads the rest of the input, and fails unless its digests are the expected ones. Some
    /// servers call a published `.gz` an encoding, so the bytes that they sent may also match.
    pub fn verify(&self) -> Result<()> {
        let mut verdict = Ok(());
        for tap in self.taps.iter().rev().filter(|_| self.has_digest()) {
            let mut rest = BufReader::with_capacity(CHUNK_BYTES, tap.clone());
            io::copy(&mut rest, &mut io::sink())?;
            match self.compare(&tap.0.borrow().hashes) {
                Ok(()) => return Ok(()),
                mismatch => verdict = verdict.and(mismatch),
            }
        }
        verdict
    }

    fn compare(&self, hashes: &[Context]) -> Result<()> {
        for (hash, Digest { hex, .. }) in hashes.iter().zip(self.expected) {
            let (found, bits) = (hex::encode(hash.clone().finish()), 4 * hex.len());
            if found != *hex {
                return Err(Error::Damaged(format!(
                    "its SHA-{bits} is {found}, but --sha{bits} says {hex}"
                )));
            }
        }
        Ok(())
    }
}

#[derive(Clone)]
pub struct Tap(Rc<RefCell<Tapped>>);

struct Tapped {
    /// `None` once it has ended.
    reader: Option<Box<dyn Read>>,
    hashes: Vec<Context>,
    bytes: u64,
}

impl Read for Tap {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let tapped = &mut *self.0.borrow_mut();
        let Some(reader) = tapped.reader.as_mut().filter(|_| !buffer.is_empty()) else {
            return Ok(0);
        };
        let length = reader.read(buffer)?;
        tapped.reader.take_if(|_| length == 0);
        tapped.bytes += length as u64;
        for hash in &mut tapped.hashes {
            hash.update(&buffer[..length]);
        }
        Ok(length)
    }
}

/// Shows what is read from it as the progress of a stage.
pub struct Reported<R> {
    reader: R,
    progress: Arc<dyn Progress>,
}

impl<R> Reported<R> {
    pub fn new(
        reader: R,
        progress: &Arc<dyn Progress>,
        stage: &'static str,
        length: Option<u64>,
    ) -> Self {
        progress.stage(stage, length);
        let progress = progress.clone();
        Self { reader, progress }
    }
}

impl<R: Read> Read for Reported<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.reader.read(buffer)?;
        self.progress.advance(length as u64);
        Ok(length)
    }
}

impl<R: Seek> Seek for Reported<R> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.reader.seek(to)
    }
}
