//! The wrapper around every stored thing, and the primitives that its body is made of.
//!
//! `magic[8] version:u16 flags:u16 length:u64 body checksum:u64`, little-endian. The checksum
//! covers all that comes before it, and is tested first: a flipped bit in the version is damage,
//! not a newer format. Later versions must therefore keep this outer shape.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cast::{narrow, to_usize};
use super::{FormatError, checksum, ensure};

pub type Magic = [u8; 8];

/// The format version that this build writes. It reads this one and all earlier ones.
pub const VERSION: u16 = 3;
/// The bytes before the body.
pub const PREFIX_BYTES: usize = 20;
/// The bytes that an envelope adds to its body.
pub const OVERHEAD_BYTES: usize = PREFIX_BYTES + 8;

pub fn seal(magic: &Magic, body: &[u8]) -> Vec<u8> {
    seal_as(VERSION, magic, body)
}

/// Only tests seal anything in another version.
pub fn seal_as(version: u16, magic: &Magic, body: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(body.len() + OVERHEAD_BYTES);
    out.extend_from_slice(magic);
    out.extend_from_slice(&version.to_le_bytes());
    out.extend_from_slice(&0u16.to_le_bytes());
    out.extend_from_slice(&(body.len() as u64).to_le_bytes());
    out.extend_from_slice(body);
    let sum = checksum(&[&out]);
    out.extend_from_slice(&sum.to_le_bytes());
    out
}

/// The size that the envelope at the start of `bytes` claims to have. It is not yet verified.
pub fn claimed_len(magic: &Magic, bytes: &[u8]) -> Result<usize, FormatError> {
    let mut reader = Reader::new(bytes);
    let found = reader.array()?;
    if found != *magic {
        return Err(super::cipher::wrong_magic(found));
    }
    reader.u32()?;
    usize::try_from(reader.u64()?)
        .ok()
        .and_then(|body| body.checked_add(OVERHEAD_BYTES))
        .ok_or(FormatError::Truncated)
}

/// Verifies the envelope at the start of `bytes` and returns its body. Bytes after it are ignored.
pub fn open<'a>(magic: &Magic, bytes: &'a [u8]) -> Result<&'a [u8], FormatError> {
    let len = claimed_len(magic, bytes)?;
    let mut reader = Reader::new(bytes);
    let covered = reader.take(len - 8)?;
    if checksum(&[covered]) != reader.u64()? {
        return Err(FormatError::Checksum);
    }
    let mut prefix = Reader::new(&covered[magic.len()..]);
    require_known(prefix.u16()?, prefix.u16()?)?;
    Ok(&covered[PREFIX_BYTES..])
}

/// Refuses a version or a flag that this build does not understand.
pub fn require_known(version: u16, flags: u16) -> Result<(), FormatError> {
    if version > VERSION || flags != 0 {
        return Err(FormatError::Newer { version, flags });
    }
    Ok(())
}

/// A small stored thing whose body is JSON.
pub trait Record: Serialize + DeserializeOwned {
    const MAGIC: Magic;

    fn encode(&self) -> Vec<u8> {
        let body = serde_json::to_vec(self).expect("a record's maps have string keys");
        seal(&Self::MAGIC, &body)
    }

    fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        serde_json::from_slice(open(&Self::MAGIC, bytes)?)
            .map_err(|_| FormatError::Malformed("its JSON lacks a field or holds a bad value"))
    }
}

/// Appends an unsigned LEB128 number.
pub fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push((value & 0x7f) as u8 | 0x80);
        value >>= 7;
    }
    out.push((value & 0x7f) as u8);
}

/// Appends a value as JSON, after its length.
pub fn put_json(out: &mut Vec<u8>, value: &impl Serialize) {
    let json = serde_json::to_vec(value).expect("a stored value's maps have string keys");
    put_varint(out, json.len() as u64);
    out.extend_from_slice(&json);
}

/// A bounds-checked cursor over little-endian fields.
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn take(&mut self, len: usize) -> Result<&'a [u8], FormatError> {
        self.0.split_off(..len).ok_or(FormatError::Truncated)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], FormatError> {
        let (head, rest) = self.0.split_first_chunk().ok_or(FormatError::Truncated)?;
        self.0 = rest;
        Ok(*head)
    }

    pub fn u16(&mut self) -> Result<u16, FormatError> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, FormatError> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64, FormatError> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn u128(&mut self) -> Result<u128, FormatError> {
        self.array().map(u128::from_le_bytes)
    }

    pub fn varint(&mut self) -> Result<u64, FormatError> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let [byte] = self.array()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(FormatError::Malformed("a number is too long"))
    }

    /// A varint that must not exceed `max`.
    pub fn bounded(&mut self, max: u64) -> Result<u64, FormatError> {
        let value = self.varint()?;
        ensure(value <= max, "a number is out of range").map(|()| value)
    }

    /// A varint that must not exceed `max`, and must fit in 32 bits.
    pub fn bounded_u32(&mut self, max: u64) -> Result<u32, FormatError> {
        self.bounded(max.min(u32::MAX.into())).map(narrow)
    }

    /// A count of items that take at least `item_bytes` each, so it is safe to allocate for.
    pub fn count(&mut self, item_bytes: usize) -> Result<usize, FormatError> {
        let count = self.varint()?;
        ensure(
            count <= (self.0.len() / item_bytes) as u64,
            "a count exceeds the bytes that follow it",
        )
        .map(|()| to_usize(count))
    }

    /// A value that [`put_json`] wrote.
    pub fn json<T: DeserializeOwned>(&mut self) -> Result<T, FormatError> {
        let len = self.count(1)?;
        serde_json::from_slice(self.take(len)?)
            .map_err(|_| FormatError::Malformed("its JSON lacks a field or holds a bad value"))
    }

    /// Fails unless every byte has been read.
    pub fn finish(self) -> Result<(), FormatError> {
        ensure(self.0.is_empty(), "it has bytes left over")
    }
}
