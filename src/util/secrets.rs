//! Keeps the means to reach the store and its key from programs that handle untrusted input.

use std::ffi::OsString;

const PREFIXES: [&str; 4] = [
    "AWS_",
    "VAULT_",
    "FOREBLK_KEY_FILE",
    "CREDENTIALS_DIRECTORY",
];

/// This process's variables that such a program must not inherit.
pub fn variables() -> impl Iterator<Item = OsString> {
    let is_secret = |name: &OsString| {
        (PREFIXES.iter()).any(|start| name.as_encoded_bytes().starts_with(start.as_bytes()))
    };
    std::env::vars_os().map(|(name, _)| name).filter(is_secret)
}
