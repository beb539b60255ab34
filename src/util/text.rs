//! Text as people's editors save it, and as it may safely be shown to them.

use std::borrow::Cow;
use std::fmt::Write;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};

/// The longest file of settings.
const MAX_FILE_BYTES: u64 = 1 << 20;

/// Reads and [`decode`]s a file of settings.
pub fn read_file(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let mut file = File::open(path)?.take(MAX_FILE_BYTES + 1);
    file.read_to_end(&mut bytes)?;
    ensure!(file.limit() > 0, "it is over the limit of 1 MiB");
    decode(&bytes)
}

/// Takes UTF-8, or the UTF-16 that a byte-order mark announces, with any line ending.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let (text, _, malformed) = encoding_rs::UTF_8.decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.find(|c| c == '\0' || (malformed && c == '\u{fffd}')) {
        None => Ok(text),
        Some(at) => Err(anyhow!(
            "line {} is not UTF-8 text; save the file as UTF-8",
            text[..at].split('\n').count()
        )),
    }
}

/// Like [`decode`], for a file whose useful part is ASCII. Other bytes become U+FFFD.
pub fn decode_lossy(bytes: &[u8]) -> Cow<'_, str> {
    encoding_rs::UTF_8.decode(bytes).0
}

/// Escapes whatever a terminal would act on or reorder text by, but for the characters in `kept`.
/// The escapes are JSON's, so a JSON document keeps its meaning.
pub fn printable(text: &str, kept: &[char]) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        let reorders = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if (c.is_control() || reorders) && !kept.contains(&c) {
            // Writing to a string cannot fail.
            let _ = write!(shown, "\\u{:04x}", u32::from(c));
        } else {
            shown.push(c);
        }
    }
    shown
}

/// The start of a value from a user's file, short enough for a message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}
