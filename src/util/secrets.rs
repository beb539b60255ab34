//! Keeps the means to reach the store and its key from programs that handle untrusted input.

use std::process::Command;

const PREFIXES: [&str; 4] = [
    "AWS_",
    "VAULT_",
    "FOREBLK_KEY_FILE",
    "CREDENTIALS_DIRECTORY",
];

/// Keeps such a program from inheriting them.
pub fn hide(command: &mut Command) {
    for (name, _) in std::env::vars_os() {
        let starts_with = |start: &&str| name.as_encoded_bytes().starts_with(start.as_bytes());
        if PREFIXES.iter().any(starts_with) {
            command.env_remove(name);
        }
    }
}
