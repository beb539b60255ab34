//! An NBD client that sends whatever it is told to, as no real one will. It shares no code with the
//! server. It waits in every call, and reads replies only when asked.

use std::collections::HashMap;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use crate::common::host::PATIENCE;

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
pub const DISC: u16 = 2;
pub const FLUSH: u16 = 3;
pub const TRIM: u16 = 4;
pub const CACHE: u16 = 5;
pub const WRITE_ZEROES: u16 = 6;
pub const BLOCK_STATUS: u16 = 7;

pub const FUA: u16 = 1;
pub const NO_HOLE: u16 = 2;
pub const DF: u16 = 4;
pub const REQ_ONE: u16 = 8;
pub const FAST_ZERO: u16 = 16;

pub const OPT_GO: u32 = 7;
pub const OPT_STRUCTURED_REPLY: u32 = 8;
pub const OPT_SET_META_CONTEXT: u32 = 10;
pub const ACK: u32 = 1;

#[derive(Debug, Default)]
pub struct Reply {
    pub cookie: u64,
    /// An errno, or 0.
    pub error: u32,
    pub data: Vec<u8>,
    /// For each context, the lengths and flags of its extents.
    pub extents: Vec<Vec<(u64, u64)>>,
}

pub struct Client {
    pub socket: UnixStream,
    /// The offset of each request that has no reply yet, and how much data that should bring.
    pending: HashMap<u64, (u64, usize)>,
}

fn number(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

fn counted(text: &str) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}

/// The data of an option about metadata contexts.
pub fn queries(contexts: &[&str]) -> Vec<u8> {
    let mut data = (contexts.len() as u64).to_be_bytes().to_vec();
    data.extend(contexts.iter().flat_map(|context| counted(context)));
    data
}

impl Client {
    /// Reads the greeting, and answers with these flags.
    pub fn greet(path: &Path, flags: u32) -> Self {
        let socket = UnixStream::connect(path).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        let pending = HashMap::new();
        let mut client = Self { socket, pending };
        assert_eq!(client.take(18), b"NBDMAGICIHAVEOPT\0\x03");
        client.put(&flags.to_be_bytes());
        client
    }

    /// A session with simple replies.
    pub fn simple(path: &Path) -> Self {
        Self::greet(path, 3).go()
    }

    /// A session with structured replies, and these contexts.
    pub fn structured(path: &Path, contexts: &[&str]) -> Self {
        let mut client = Self::greet(path, 3);
        assert_eq!(client.option(OPT_STRUCTURED_REPLY, &[]), [ACK]);
        let selected = client.option(OPT_SET_META_CONTEXT, &queries(contexts));
        assert_eq!(selected, [vec![4; contexts.len()], vec![ACK]].concat());
        client.go()
    }

    pub fn go(mut self) -> Self {
        assert_eq!(self.option(OPT_GO, &[0; 6]).last(), Some(&ACK));
        self
    }

    pub fn put(&mut self, bytes: &[u8]) {
        self.socket.write_all(bytes).unwrap();
    }

    pub fn take(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.socket.read_exact(&mut bytes).unwrap();
        bytes
    }

    pub fn take_number(&mut self, length: usize) -> u64 {
        number(&self.take(length))
    }

    /// Waits for the server's next move, and says whether that is to hang up.
    pub fn is_dropped(&mut self) -> bool {
        match self.socket.read(&mut [0]) {
            Ok(count) => count == 0,
            Err(error) => error.kind() == ErrorKind::ConnectionReset,
        }
    }

    pub fn send_option(&mut self, option: u32, data: &[u8]) {
        let fields = [option, data.len() as u32].map(u32::to_be_bytes);
        self.put(&[b"IHAVEOPT", fields.as_flattened(), data].concat());
    }

    /// Returns the type of each reply.
    pub fn option(&mut self, option: u32, data: &[u8]) -> Vec<u32> {
        self.send_option(option, data);
        let mut kinds = Vec::new();
        while kinds.last().is_none_or(|kind| (2..=4).contains(kind)) {
            assert_eq!(self.take_number(8), 0x3e889045565a9);
            assert_eq!(self.take_number(4), u64::from(option));
            kinds.push(self.take_number(4) as u32);
            let length = self.take_number(4);
            self.take(length as usize);
        }
        kinds
    }

    /// Sends a request's header, and returns its cookie.
    pub fn send(&mut self, command: u16, flags: u16, offset: u64, length: usize) -> u64 {
        let cookie = fastrand::u64(..);
        let expected = if command == READ { length } else { 0 };
        self.pending.insert(cookie, (offset, expected));
        let mut header = 0x25609513u32.to_be_bytes().to_vec();
        header.extend([flags, command].map(u16::to_be_bytes).as_flattened());
        header.extend([cookie, offset].map(u64::to_be_bytes).as_flattened());
        header.extend(u32::try_from(length).unwrap().to_be_bytes());
        self.put(&header);
        cookie
    }

    pub fn send_write(&mut self, flags: u16, offset: u64, data: &[u8]) -> u64 {
        let cookie = self.send(WRITE, flags, offset, data.len());
        self.put(data);
        cookie
    }

    pub fn in_flight(&self) -> usize {
        self.pending.len()
    }

    /// The next reply, whichever request it is to.
    pub fn receive(&mut self) -> Reply {
        let mut reply = Reply::default();
        loop {
            let head = self.take(16);
            reply.cookie = number(&head[8..]);
            let (offset, expected) = self.pending[&reply.cookie];
            if number(&head[..4]) == 0x67446698 {
                reply.error = number(&head[4..8]) as u32;
                reply.data = self.take(if reply.error == 0 { expected } else { 0 });
                break;
            }
            assert_eq!(number(&head[..4]), 0x668e33ef);
            let length = self.take_number(4);
            let body = self.take(length as usize);
            match number(&head[6..8]) {
                0 => assert_eq!((length, expected), (0, 0)),
                1 => {
                    assert_eq!((number(&body[..8]), body.len() - 8), (offset, expected));
                    reply.data = body[8..].to_vec();
                }
                5 => {
                    assert_eq!(number(&body[..4]), reply.extents.len() as u64);
                    let extent = |pair: &[u8]| (number(&pair[..4]), number(&pair[4..]));
                    reply
                        .extents
                        .push(body[4..].chunks(8).map(extent).collect());
                }
                0x8001 => {
                    assert_eq!(number(&body[4..6]) + 6, length);
                    reply.error = number(&body[..4]) as u32;
                }
                other => panic!("a chunk of type {other}"),
            }
            if head[5] & 1 != 0 {
                break;
            }
        }
        self.pending.remove(&reply.cookie);
        reply
    }

    /// Sends a request, with data if it is a write. The next reply must be to it.
    pub fn call(&mut self, command: u16, flags: u16, offset: u64, length: usize) -> Reply {
        let cookie = match command {
            WRITE => self.send_write(flags, offset, &vec![0xEE; length]),
            _ => self.send(command, flags, offset, length),
        };
        let reply = self.receive();
        assert_eq!(reply.cookie, cookie);
        reply
    }

    #[track_caller]
    pub fn succeed(&mut self, command: u16, flags: u16, offset: u64, length: usize) -> Reply {
        let reply = self.call(command, flags, offset, length);
        assert_eq!(reply.error, 0);
        reply
    }

    #[track_caller]
    pub fn read(&mut self, offset: u64, length: usize) -> Vec<u8> {
        self.succeed(READ, 0, offset, length).data
    }

    #[track_caller]
    pub fn write(&mut self, offset: u64, data: &[u8]) {
        self.send_write(0, offset, data);
        self.drain();
    }

    /// Waits for every reply. None may be an error.
    #[track_caller]
    pub fn drain(&mut self) {
        while self.in_flight() > 0 {
            assert_eq!(self.receive().error, 0);
        }
    }
}
