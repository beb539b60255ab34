//! Reads requests from a socket without ever waiting. One system call brings many small requests,
//! and most of a long write goes straight into its own buffer.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::os::unix::net::UnixStream;

use super::buffers::{Buffer, Buffers};
use super::wire::reply::Failure;
use super::wire::request::{Cookie, HEADER_BYTES, Header, Request};
use super::wire::{Export, Session};

const READ_AHEAD_BYTES: usize = 32 << 10;

/// A whole request.
pub enum Received {
    /// With a write's data at the start of the buffer.
    Valid(Request, Option<Buffer>),
    Refused(Cookie, Failure),
}

/// A request whose header has been read.
struct Partial {
    request: Received,
    payload_bytes: usize,
}

pub struct Inbox<'a> {
    reader: BufReader<&'a UnixStream>,
    export: &'a Export,
    session: &'a Session,
    header: [u8; HEADER_BYTES],
    partial: Option<Partial>,
    /// How much has come of the payload of `partial`, or else of `header`.
    filled: usize,
    ended: bool,
}

impl<'a> Inbox<'a> {
    pub fn new(socket: &'a UnixStream, export: &'a Export, session: &'a Session) -> Self {
        Self {
            reader: BufReader::with_capacity(READ_AHEAD_BYTES, socket),
            export,
            session,
            header: [0; HEADER_BYTES],
            partial: None,
            filled: 0,
            ended: false,
        }
    }

    /// The client has said goodbye, or has closed its side.
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// A write has its buffer, and waits for the rest of its data.
    pub fn is_mid_request(&self) -> bool {
        self.partial.is_some()
    }

    pub fn has_read_ahead(&self) -> bool {
        !self.reader.buffer().is_empty()
    }

    /// The next request. After `None`, either the socket is empty or the input has ended.
    pub fn receive(&mut self, buffers: &mut Buffers) -> io::Result<Option<Received>> {
        while !self.ended {
            let outcome = match &mut self.partial {
                None if self.filled == HEADER_BYTES => {
                    self.begin(buffers)?;
                    continue;
                }
                None => self.reader.read(&mut self.header[self.filled..]),
                Some(partial) if self.filled == partial.payload_bytes => {
                    self.filled = 0;
                    return Ok(self.partial.take().map(|partial| partial.request));
                }
                Some(Partial {
                    request: Received::Valid(_, Some(buffer)),
                    payload_bytes,
                }) => self.reader.read(&mut buffer[self.filled..*payload_bytes]),
                Some(refused) => skip(&mut self.reader, refused.payload_bytes - self.filled),
            };
            match outcome {
                Ok(0) => self.ended = true,
                Ok(count) => self.filled += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    fn begin(&mut self, buffers: &mut Buffers) -> io::Result<()> {
        let header = Header::parse(&self.header)?;
        self.filled = 0;
        if header.is_disconnect() {
            self.ended = true;
            return Ok(());
        }
        let payload_bytes = header.payload_bytes();
        let request = header.check(self.export, self.session).and_then(|request| {
            let buffer = (payload_bytes > 0).then(|| buffers.take(payload_bytes));
            Ok(Received::Valid(request, buffer.transpose()?))
        });
        self.partial = Some(Partial {
            request: request.unwrap_or_else(|failure| Received::Refused(header.cookie, failure)),
            payload_bytes,
        });
        Ok(())
    }
}

fn skip(reader: &mut impl BufRead, at_most: usize) -> io::Result<usize> {
    let count = reader.fill_buf()?.len().min(at_most);
    reader.consume(count);
    Ok(count)
}
