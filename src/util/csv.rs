//! CSV files as people's editors and spreadsheets save them, read a line at a time.
//!
//! No field of ours spans lines, so a stray quotation mark is an error on its own line. Callers see
//! each line before it is split, since titles, comments and the delimiter depend on the format.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{BufReader, Bytes, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use csv::{ReaderBuilder, StringRecord};
use encoding_rs_io::DecodeReaderBytes;

const MAX_LINE_BYTES: usize = 1 << 20;
/// Callers keep something of each line, so these bound their memory.
const MAX_FILE_BYTES: u64 = 256 << 20;
pub const MAX_LINES: usize = 5_000_000;

/// Opens a file for a [`Reader`], and refuses at once one that it would give up on.
pub fn open(path: &Path) -> Result<File> {
    let file = File::open(path)?;
    require_short(file.metadata()?.len())?;
    Ok(file)
}

fn require_short(bytes: u64) -> Result<()> {
    ensure!(
        bytes <= MAX_FILE_BYTES,
        "the file is over the limit of 256 MiB; take a part of it"
    );
    Ok(())
}

/// Takes UTF-8, or the UTF-16 that a byte-order mark announces, with any line ending. Other bytes
/// become U+FFFD, which does no harm in a title or an unused column.
pub struct Reader<R> {
    input: Bytes<BufReader<DecodeReaderBytes<R, Vec<u8>>>>,
    bytes_read: u64,
    after_carriage_return: bool,
    number: usize,
    line: String,
    /// The parser of the last delimiter used. It is fed one line at a time.
    parser: Option<(u8, csv::Reader<VecDeque<u8>>)>,
    record: StringRecord,
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Self {
        Self {
            input: BufReader::new(DecodeReaderBytes::new(input)).bytes(),
            bytes_read: 0,
            after_carriage_return: false,
            number: 0,
            line: String::new(),
            parser: None,
            record: StringRecord::new(),
        }
    }

    /// Moves to the next line. False at the end of the file.
    pub fn advance(&mut self) -> Result<bool> {
        self.number += 1;
        self.line.clear();
        let mut bytes = Vec::new();
        let ended = self.read_line(&mut bytes).with_context(|| self.place())?;
        let found = ended || !bytes.is_empty();
        ensure!(
            !found || self.number <= MAX_LINES,
            "the file is over the limit of 5 million lines; take a part of it"
        );
        ensure!(
            !bytes.contains(&0),
            "line {} is not UTF-8 text; save the file as CSV, in UTF-8",
            self.number
        );
        self.line = String::from_utf8_lossy(&bytes).into_owned();
        self.line
            .retain(|c| !['\u{feff}', '\u{200b}', '\u{1a}'].contains(&c));
        Ok(found)
    }

    pub fn line(&self) -> &str {
        &self.line
    }

    /// What an error about this line starts with.
    pub fn place(&self) -> String {
        let number = self.number;
        if self.line.contains(char::REPLACEMENT_CHARACTER) {
            format!("line {number}, which is not UTF-8 (save the file as UTF-8)")
        } else {
            format!("line {number}")
        }
    }

    /// The line's fields, without quotation marks, padding or empty cells at the end.
    pub fn fields(&mut self, delimiter: u8) -> Result<Vec<&str>> {
        self.parser.take_if(|(used, _)| *used != delimiter);
        let (_, parser) = self.parser.get_or_insert_with(|| {
            let mut builder = ReaderBuilder::new();
            builder
                .delimiter(delimiter)
                .has_headers(false)
                .flexible(true);
            (delimiter, builder.from_reader(VecDeque::new()))
        });
        parser.get_mut().extend(self.line.bytes().chain([b'\n']));
        parser.read_record(&mut self.record)?;
        // A parser that has met the end of its input reads no more.
        self.parser
            .take_if(|(_, parser)| parser.is_done() || self.record.as_slice().contains('\n'));
        ensure!(
            !self.record.as_slice().contains('\n'),
            "a quotation mark is not closed"
        );
        let fields = self.record.iter();
        let mut fields: Vec<_> = fields
            .map(|field| field.trim().trim_matches('"').trim())
            .collect();
        while fields.pop_if(|field| field.is_empty()).is_some() {}
        Ok(fields)
    }

    /// False if the file ended before the line did.
    fn read_line(&mut self, bytes: &mut Vec<u8>) -> Result<bool> {
        for byte in &mut self.input {
            let byte = byte?;
            self.bytes_read += 1;
            require_short(self.bytes_read)?;
            let follows_return = std::mem::replace(&mut self.after_carriage_return, byte == b'\r');
            match byte {
                b'\n' if follows_return => {}
                b'\n' | b'\r' => return Ok(true),
                _ => bytes.push(byte),
            }
            ensure!(
                bytes.len() <= MAX_LINE_BYTES,
                "it is over 1 MiB long; is this a text file?"
            );
        }
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endless_line_is_refused_early() {
        let mut reader = Reader::new(b"a\r\n".chain(std::io::repeat(b'x')));
        assert!(reader.advance().unwrap());
        let error = format!("{:#}", reader.advance().unwrap_err());
        assert!(error.starts_with("line 2: it is over 1 MiB"), "{error}");
    }

    #[test]
    fn an_empty_line_or_a_stray_quotation_mark_spoils_no_later_line() {
        let mut reader = Reader::new(&b"\n\"a,b\n\"c,d\", \"e\" ,,"[..]);
        let mut next = || {
            reader
                .advance()
                .and_then(|_| Ok(reader.fields(b',')?.join("|")))
                .ok()
        };
        assert_eq!(
            [next(), next(), next()],
            [Some("".into()), None, Some("c,d|e".into())]
        );
    }
}
