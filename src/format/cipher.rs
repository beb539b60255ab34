//! An object in an encrypted store: chunks of AES-256-GCM, each of which decrypts alone.
//!
//! A chunk is `salt[16] ciphertext tag[16]`. Its key is derived from the store's data key, the salt
//! and the object's name, and its nonce is its index. The salt is random for each object written,
//! and is repeated in every chunk so that a ranged read needs nothing from outside its range. Every
//! chunk is full but the last, which may be empty.
//!
//! No byte of a chunk that fails authentication is released. It reads as noise that nobody can
//! predict without the key, so the checksum of whatever lay in it fails, as after any other damage,
//! and the rest of the object stays readable.

use std::ops::Range;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::{digest, hkdf};

use super::cast::to_usize;
use super::envelope::Magic;
use super::{FormatError, random_bits};

/// The plaintext in a full chunk. A read fetches half of this too much at each end, on average.
pub const CHUNK_BYTES: usize = 4096;
pub const STORED_CHUNK_BYTES: usize = CHUNK_BYTES + OVERHEAD_BYTES;
pub const SALT_BYTES: usize = 16;
const OVERHEAD_BYTES: usize = SALT_BYTES + 16;

/// What the noise of an object's first chunk starts with, so that an error can name the cause.
const UNAUTHENTIC: Magic = *b"FBLK!AUT";
const UNENCRYPTED: Magic = *b"FBLK!ENC";

/// Why something starts with the wrong magic number.
pub(super) fn wrong_magic(found: Magic) -> FormatError {
    match found {
        UNAUTHENTIC => FormatError::Unauthentic,
        UNENCRYPTED => FormatError::Unencrypted,
        _ => FormatError::Magic,
    }
}

/// One salt must never serve two different plaintexts under one name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Salt(pub [u8; SALT_BYTES]);

impl Salt {
    pub fn random() -> Self {
        Self(random_bits().to_le_bytes())
    }
}

/// All that is derived from one key.
#[derive(Clone)]
pub struct Cipher(hkdf::Prk);

impl Cipher {
    pub fn new(key: &[u8; 32]) -> Self {
        Self(hkdf::Salt::new(hkdf::HKDF_SHA256, b"foreblk encryption 1").extract(key))
    }

    /// Tells keys apart, and reveals nothing of them.
    pub fn fingerprint(&self) -> [u8; 16] {
        let mut fingerprint = [0; 16];
        self.expand(&[b"fingerprint"], &mut fingerprint);
        fingerprint
    }

    fn expand(&self, info: &[&[u8]], out: &mut [u8]) {
        struct Length(usize);
        impl hkdf::KeyType for Length {
            fn len(&self) -> usize {
                self.0
            }
        }
        (self.0.expand(info, Length(out.len())))
            .and_then(|material| material.fill(out))
            .expect("HKDF gives up to 8,160 bytes, which is more than a chunk");
    }

    fn object_key(&self, name: &str, salt: Salt) -> LessSafeKey {
        let info: [&[u8]; 3] = [b"object", &salt.0, name.as_bytes()];
        let material = self.0.expand(&info, &AES_256_GCM);
        LessSafeKey::new(UnboundKey::from(material.expect("HKDF gives 32 bytes")))
    }

    /// Works in place, from the last chunk to the first, so that an upload takes no second buffer.
    pub fn encrypt(&self, name: &str, salt: Salt, mut data: Vec<u8>) -> Vec<u8> {
        let (key, plain_len) = (self.object_key(name, salt), data.len());
        let chunks = plain_len / CHUNK_BYTES + 1;
        data.reserve_exact(chunks * OVERHEAD_BYTES);
        data.resize(plain_len + chunks * OVERHEAD_BYTES, 0);
        for index in (0..chunks).rev() {
            let (from, to) = (index * CHUNK_BYTES, index * STORED_CHUNK_BYTES);
            let len = CHUNK_BYTES.min(plain_len - from);
            data.copy_within(from..from + len, to + SALT_BYTES);
            let (head, rest) = data[to..][..len + OVERHEAD_BYTES].split_at_mut(SALT_BYTES);
            let (text, tail) = rest.split_at_mut(len);
            let tag = key.seal_in_place_separate_tag(nonce(index as u64, len), Aad::empty(), text);
            head.copy_from_slice(&salt.0);
            tail.copy_from_slice(tag.expect("a chunk is within GCM's limit").as_ref());
        }
        data
    }

    /// Decrypts a whole object. `None` unless all of it is authentic.
    pub fn decrypt(&self, name: &str, stored: &[u8]) -> Option<Vec<u8>> {
        let mut decryptor = Decryptor::new(self.clone(), name, 0..u64::MAX);
        let mut plain = decryptor.push(stored);
        plain.append(&mut decryptor.finish());
        decryptor.authentic.then_some(plain)
    }
}

/// `index:u64 last:u32`
fn nonce(index: u64, plain_len: usize) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&index.to_le_bytes());
    nonce[8] = u8::from(plain_len < CHUNK_BYTES);
    Nonce::assume_unique_for_key(nonce)
}

/// The length of an object's plaintext, from the length that the store lists.
pub fn plain_len(stored_len: u64) -> u64 {
    let (chunks, rest) = (
        stored_len / STORED_CHUNK_BYTES as u64,
        stored_len % STORED_CHUNK_BYTES as u64,
    );
    chunks * CHUNK_BYTES as u64 + rest.saturating_sub(OVERHEAD_BYTES as u64)
}

fn chunks_of(plain: &Range<u64>) -> Range<u64> {
    let first = plain.start / CHUNK_BYTES as u64;
    match plain.is_empty() {
        true => first..first,
        false => first..plain.end.div_ceil(CHUNK_BYTES as u64),
    }
}

/// The stored bytes that hold a range of the plaintext.
pub fn stored_range(plain: &Range<u64>) -> Range<u64> {
    let offset = |index: u64| index.saturating_mul(STORED_CHUNK_BYTES as u64);
    let chunks = chunks_of(plain);
    offset(chunks.start)..offset(chunks.end)
}

/// Turns the bytes of [`stored_range`], as they arrive, into that range of the plaintext.
pub struct Decryptor {
    cipher: Cipher,
    name: String,
    wanted: Range<u64>,
    /// The chunks that are yet to come.
    chunks: Range<u64>,
    /// Of the first authentic chunk. Chunks of another write to the same name then fail.
    version: Option<(Salt, LessSafeKey)>,
    /// The start of the next chunk.
    partial: Vec<u8>,
    authentic: bool,
}

impl Decryptor {
    pub fn new(cipher: Cipher, name: &str, wanted: Range<u64>) -> Self {
        Self {
            cipher,
            name: name.to_owned(),
            chunks: chunks_of(&wanted),
            wanted,
            version: None,
            partial: Vec::new(),
            authentic: true,
        }
    }

    /// Returns the plaintext of the chunks that these bytes complete.
    pub fn push(&mut self, mut stored: &[u8]) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.partial.len() + stored.len());
        if !self.partial.is_empty() {
            let missing = STORED_CHUNK_BYTES - self.partial.len();
            let (rest, others) = stored.split_at(missing.min(stored.len()));
            self.partial.extend_from_slice(rest);
            if rest.len() < missing {
                return Vec::new();
            }
            let chunk = std::mem::take(&mut self.partial);
            self.next_chunk(&chunk, &mut out);
            stored = others;
        }
        let (whole, rest) = stored.as_chunks::<STORED_CHUNK_BYTES>();
        for chunk in whole {
            self.next_chunk(chunk, &mut out);
        }
        self.partial.extend_from_slice(rest);
        out
    }

    /// Returns the object's last chunk, if the range reaches it. One that is missing has failed.
    pub fn finish(&mut self) -> Vec<u8> {
        let (chunk, mut out) = (std::mem::take(&mut self.partial), Vec::new());
        let untouched = self.chunks == chunks_of(&self.wanted) && chunk.is_empty();
        let starts_past_the_end = untouched && self.chunks.start > 0;
        if !starts_past_the_end {
            self.next_chunk(&chunk, &mut out);
        }
        out
    }

    fn next_chunk(&mut self, chunk: &[u8], out: &mut Vec<u8>) {
        let Some(index) = self.chunks.next() else {
            return;
        };
        let at = out.len();
        if self.authenticate(index, chunk, out).is_none() {
            self.authentic = false;
            out.truncate(at);
            out.append(&mut self.noise(index, chunk));
        }
        let (start, len) = (index * CHUNK_BYTES as u64, (out.len() - at) as u64);
        let place = |offset: u64| at + to_usize(offset.saturating_sub(start).min(len));
        out.truncate(place(self.wanted.end));
        out.drain(at..place(self.wanted.start));
    }

    /// Appends a chunk's plaintext. After a failure, the caller must drop what was appended.
    fn authenticate(&mut self, index: u64, chunk: &[u8], out: &mut Vec<u8>) -> Option<()> {
        let len = chunk.len().checked_sub(OVERHEAD_BYTES)?;
        let (&salt, text) = chunk.split_first_chunk()?;
        let (salt, at) = (Salt(salt), out.len());
        out.extend_from_slice(text);
        let mut open = |key: &LessSafeKey| {
            let opened = key.open_in_place(nonce(index, len), Aad::empty(), &mut out[at..]);
            opened.ok().map(drop)
        };
        match &self.version {
            Some((known, key)) if *known == salt => open(key)?,
            Some(_) => return None,
            None => {
                let key = self.cipher.object_key(&self.name, salt);
                open(&key)?;
                self.version = Some((salt, key));
            }
        }
        out.truncate(at + len);
        Some(())
    }

    /// The same damage always reads the same, since `repair` compares two reads before it writes.
    fn noise(&self, index: u64, chunk: &[u8]) -> Vec<u8> {
        let len = chunk.len().saturating_sub(OVERHEAD_BYTES);
        let mut noise = vec![0; len.max(OVERHEAD_BYTES)];
        let damage = digest::digest(&digest::SHA256, chunk);
        let (place, name) = (index.to_le_bytes(), self.name.as_bytes());
        let info: [&[u8]; 4] = [b"noise", damage.as_ref(), &place, name];
        self.cipher.expand(&info, &mut noise);
        if index == 0 {
            noise[..8].copy_from_slice(match chunk.starts_with(b"FBLK") {
                true => &UNENCRYPTED,
                false => &UNAUTHENTIC,
            });
        }
        noise
    }
}
