//! CSV files as people's editors and spreadsheets save them, read a line at a time.
//!
//! No field of ours spans lines, so a stray quotation mark is an error on its own line. Callers see
//! each line before it is split, since titles, comments and the delimiter depend on the format.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use csv::{ReaderBuilder, StringRecord};
use encoding_rs::WINDOWS_1252;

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

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
}

/// Takes UTF-8 or UTF-16, with any line ending. A line that is neither is read as Windows-1252:
/// in another code page a name comes out misspelt, but still differs from every other.
pub struct Reader<R> {
    input: BufReader<R>,
    encoding: Encoding,
    bytes_read: u64,
    after_carriage_return: bool,
    number: usize,
    line: String,
    /// The parser of the last delimiter used. It is fed one line at a time.
    parser: Option<(u8, csv::Reader<VecDeque<u8>>)>,
    record: StringRecord,
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Result<Self> {
        let mut input = BufReader::new(input);
        let encoding = match input.fill_buf()? {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Encoding::Utf16(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Encoding::Utf16(u16::from_be_bytes),
            _ => Encoding::Utf8,
        };
        Ok(Self {
            input,
            encoding,
            bytes_read: 0,
            after_carriage_return: false,
            number: 0,
            line: String::new(),
            parser: None,
            record: StringRecord::new(),
        })
    }

    /// Moves to the next line. False at the end of the file.
    pub fn advance(&mut self) -> Result<bool> {
        self.number += 1;
        let mut bytes = Vec::new();
        let ended = self.read_line(&mut bytes).with_context(|| self.place())?;
        let found = ended || !bytes.is_empty();
        ensure!(
            !found || self.number <= MAX_LINES,
            "the file is over the limit of 5 million lines; take a part of it"
        );
        self.line = match self.encoding {
            Encoding::Utf8 => String::from_utf8(bytes).unwrap_or_else(|error| {
                let (line, _) = WINDOWS_1252.decode_without_bom_handling(error.as_bytes());
                line.into_owned()
            }),
            Encoding::Utf16(unit) => {
                let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
                String::from_utf16_lossy(&units)
            }
        };
        self.line
            .retain(|c| !['\u{feff}', '\u{200b}', '\u{1a}'].contains(&c));
        Ok(found)
    }

    pub fn line(&self) -> &str {
        &self.line
    }

    /// What an error about this line starts with.
    pub fn place(&self) -> String {
        format!("line {}", self.number)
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
        while !self.input.fill_buf()?.is_empty() {
            let mut unit = [0; 2];
            let width = if let Encoding::Utf8 = self.encoding {
                1
            } else {
                2
            };
            self.input
                .read_exact(&mut unit[..width])
                .context("it ends within a character")?;
            self.bytes_read += width as u64;
            require_short(self.bytes_read)?;
            let code = match self.encoding {
                Encoding::Utf8 => unit[0].into(),
                Encoding::Utf16(decode) => decode(unit),
            };
            match (
                std::mem::replace(&mut self.after_carriage_return, code == 0x0d),
                code,
            ) {
                (true, 0x0a) => {}
                (_, 0x0a | 0x0d) => return Ok(true),
                _ => bytes.extend(&unit[..width]),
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
        let mut reader = Reader::new(b"a\r\n".chain(std::io::repeat(b'x'))).unwrap();
        assert!(reader.advance().unwrap());
        let error = format!("{:#}", reader.advance().unwrap_err());
        assert!(error.starts_with("line 2: it is over 1 MiB"), "{error}");
    }

    #[test]
    fn an_empty_line_or_a_stray_quotation_mark_spoils_no_later_line() {
        let mut reader = Reader::new(&b"\n\"a,b\n\"c,d\", \"e\" ,,"[..]).unwrap();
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
