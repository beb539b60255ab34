//! Keys, and the record in which a store keeps its data key, wrapped under the user's key.

use std::fmt;

use zeroize::Zeroizing;

use super::FormatError;
use super::cipher::{Cipher, Salt};
use super::envelope::{self, Magic, Reader};

pub const MAGIC: Magic = *b"FBLKDKEY";
/// The data key is encrypted as an object of this name would be, under the user's key.
const WRAPPED_NAME: &str = "data key";

/// 256 secret bits. It has no `Debug`, so that it cannot be logged.
#[derive(Clone)]
pub struct Key(Zeroizing<[u8; 32]>);

impl Key {
    pub fn random() -> Self {
        let mut key = Self(Zeroizing::default());
        getrandom::fill(&mut *key.0).expect("the kernel supplies random bytes");
        key
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Some(Self(Zeroizing::new(bytes.try_into().ok()?)))
    }

    pub fn secret(&self) -> &[u8; 32] {
        &self.0
    }

    pub fn cipher(&self) -> Cipher {
        Cipher::new(&self.0)
    }

    pub fn id(&self) -> KeyId {
        KeyId(self.cipher().fingerprint())
    }
}

/// Names a key in public.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KeyId([u8; 16]);

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeyRecord {
    /// Of the user's key.
    pub opened_by: KeyId,
    wrapped: [u8; 64],
}

impl KeyRecord {
    pub fn new(user_key: &Key, data_key: &Key) -> Self {
        // With room to spare, so that the buffer does not move and leave the key behind.
        let mut buffer = Vec::with_capacity(64);
        buffer.extend_from_slice(data_key.secret());
        let wrapped = (user_key.cipher()).encrypt(WRAPPED_NAME, Salt::random(), buffer);
        Self {
            opened_by: user_key.id(),
            wrapped: wrapped.try_into().expect("one chunk adds 32 bytes"),
        }
    }

    /// `None` if this is not the key that opens it, or the record was altered.
    pub fn data_key(&self, user_key: &Key) -> Option<Key> {
        let plain = user_key.cipher().decrypt(WRAPPED_NAME, &self.wrapped)?;
        Key::from_bytes(&Zeroizing::new(plain)).filter(|_| self.opened_by == user_key.id())
    }

    pub fn encode(&self) -> Vec<u8> {
        let body = [&self.opened_by.0[..], &self.wrapped[..]].concat();
        envelope::seal(&MAGIC, &body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(envelope::open(&MAGIC, bytes)?);
        let (opened_by, wrapped) = (KeyId(reader.array()?), reader.array()?);
        reader.finish().map(|()| Self { opened_by, wrapped })
    }
}
