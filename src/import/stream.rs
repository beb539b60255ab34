//! Bytes that can be read only front to back, with a look at those that come next.

use std::fs::File;
use std::io::{self, BufRead, Read, Seek, SeekFrom};

const BUFFER_BYTES: usize = 256 << 10;

/// A reader that may know faster ways to pass over bytes.
pub trait Source: Read {
    /// Returns how many were passed over, which is fewer only at the end.
    fn skip(&mut self, bytes: u64) -> io::Result<u64> {
        io::copy(&mut Read::take(self, bytes), &mut io::sink())
    }

    /// Passes over a multiple of `unit` bytes that are known to be zeros, and returns how many.
    fn skip_zeros(&mut self, _unit: u64) -> u64 {
        0
    }
}

impl Source for &File {
    fn skip(&mut self, bytes: u64) -> io::Result<u64> {
        let here = self.stream_position()?;
        let bytes = bytes.min(self.seek(SeekFrom::End(0))?.saturating_sub(here));
        self.seek(SeekFrom::Start(here + bytes))?;
        Ok(bytes)
    }
}

struct Plain<R>(R);

impl<R: Read> Read for Plain<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl<R: Read> Source for Plain<R> {}

pub struct Stream<'a> {
    source: Box<dyn Source + 'a>,
    /// `buffer[start..end]` has left the source and is yet to be read.
    buffer: Vec<u8>,
    start: usize,
    end: usize,
}

impl<'a> Stream<'a> {
    pub fn new(reader: impl Read + 'a) -> Self {
        Self::from_source(Plain(reader))
    }

    pub fn from_source(source: impl Source + 'a) -> Self {
        Self {
            source: Box::new(source),
            buffer: vec![0; BUFFER_BYTES],
            start: 0,
            end: 0,
        }
    }

    /// The next `length` bytes, which stay unread. There are fewer at the end, and at most 256 KiB.
    pub fn peek(&mut self, length: usize) -> io::Result<&[u8]> {
        if self.end - self.start < length {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        while self.end - self.start < length {
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => break,
                Ok(added) => self.end += added,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(&self.buffer[self.start..self.end.min(self.start + length)])
    }
}

impl Read for Stream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.start == self.end {
            return self.source.read(buffer);
        }
        let length = (&self.buffer[self.start..self.end]).read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}

impl BufRead for Stream<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.peek(1)?;
        Ok(&self.buffer[self.start..self.end])
    }

    fn consume(&mut self, length: usize) {
        self.start += length;
    }
}

impl Source for Stream<'_> {
    fn skip(&mut self, bytes: u64) -> io::Result<u64> {
        let buffered = bytes.min((self.end - self.start) as u64);
        self.consume(buffered as usize);
        Ok(buffered + self.source.skip(bytes - buffered)?)
    }

    fn skip_zeros(&mut self, unit: u64) -> u64 {
        match self.start == self.end {
            true => self.source.skip_zeros(unit),
            false => 0,
        }
    }
}

/// Reads `length` bytes, or fewer at the end.
pub fn read_up_to(reader: impl Read, length: usize) -> io::Result<Vec<u8>> {
    let mut data = Vec::with_capacity(length);
    reader.take(length as u64).read_to_end(&mut data)?;
    Ok(data)
}
