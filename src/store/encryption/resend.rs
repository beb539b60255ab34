//! Makes the retry of a write send the same bytes as the try that failed, which may still land.
//!
//! A salt is used again only for the same name and the same plaintext, which gives the same
//! ciphertext. Only failed writes are hashed, so a healthy store pays nothing for this.

use std::collections::VecDeque;

use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use crate::format::cipher::{Cipher, Salt};

/// A write that has been forgotten takes a new salt, which is as safe.
const MOST_REMEMBERED: usize = 1024;

struct FailedWrite {
    name: String,
    salt: Salt,
    plaintext_hash: [u8; 32],
}

#[derive(Default)]
pub struct FailedWrites(Mutex<VecDeque<FailedWrite>>);

impl FailedWrites {
    pub fn note(&self, cipher: &Cipher, name: String, stored: &[u8]) {
        let (Some(plain), Some(&salt)) = (cipher.decrypt(&name, stored), stored.first_chunk())
        else {
            return;
        };
        let write = FailedWrite {
            name,
            salt: Salt(salt),
            plaintext_hash: Sha256::digest(&plain).into(),
        };
        let mut writes = self.0.lock();
        writes.push_front(write);
        writes.truncate(MOST_REMEMBERED);
    }

    pub fn salt_for(&self, name: &str, plain: &[u8]) -> Salt {
        let earlier = {
            let mut writes = self.0.lock();
            let at = writes.iter().position(|write| write.name == name);
            at.and_then(|at| writes.remove(at))
        };
        let same = earlier.filter(|write| write.plaintext_hash[..] == Sha256::digest(plain)[..]);
        same.map_or_else(Salt::random, |write| write.salt)
    }
}
