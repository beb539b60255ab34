//! As much of the NBD protocol as reading from qemu-nbd takes: the fixed newstyle handshake, and
//! one read at a time with simple replies.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;

use super::stream::read_up_to;

const GREETING: &[u8] = b"NBDMAGICIHAVEOPT";
const OPTION_MAGIC: &[u8] = b"IHAVEOPT";
const FIXED_NEWSTYLE_WITHOUT_PADDING: u32 = 3;
const OPTION_EXPORT_NAME: u32 = 1;
const REQUEST_MAGIC: u32 = 0x2560_9513;
const REPLY_MAGIC: u32 = 0x6744_6698;

pub struct Client(UnixStream);

impl Client {
    /// Opens the default export, which must have `size` bytes.
    pub fn greet(mut stream: UnixStream, size: u64) -> io::Result<Self> {
        let mut greeting = [0; 18];
        stream.read_exact(&mut greeting)?;
        expect(greeting.starts_with(GREETING), "its greeting is not NBD's")?;
        let flags = FIXED_NEWSTYLE_WITHOUT_PADDING.to_be_bytes();
        let (option, empty_name) = (OPTION_EXPORT_NAME.to_be_bytes(), [0; 4]);
        stream.write_all(&[&flags, OPTION_MAGIC, &option, &empty_name].concat())?;
        let mut export = [0; 10];
        stream.read_exact(&mut export)?;
        expect(
            export.starts_with(&size.to_be_bytes()),
            "the disk's size changed",
        )?;
        Ok(Self(stream))
    }

    pub fn read(&mut self, offset: u64, length: u32) -> io::Result<Vec<u8>> {
        // The flags and the read command are both zero. The offset doubles as the cookie.
        let (magic, cookie) = (REQUEST_MAGIC.to_be_bytes(), offset.to_be_bytes());
        let request = [&magic[..], &[0; 4], &cookie, &cookie, &length.to_be_bytes()];
        self.0.write_all(&request.concat())?;
        let mut reply = [0; 16];
        self.0.read_exact(&mut reply)?;
        let ours = reply.starts_with(&REPLY_MAGIC.to_be_bytes()) && reply.ends_with(&cookie);
        expect(ours, "its reply is not to our request")?;
        if reply[4..8] != [0; 4] {
            return Err(io::Error::other(format!(
                "the data near byte {offset} is damaged"
            )));
        }
        let data = read_up_to(&self.0, length as usize)?;
        expect(
            data.len() == length as usize,
            "it stopped in the middle of a reply",
        )?;
        Ok(data)
    }
}

fn expect(condition: bool, otherwise: &'static str) -> io::Result<()> {
    condition
        .then_some(())
        .ok_or_else(|| io::Error::other(otherwise))
}
