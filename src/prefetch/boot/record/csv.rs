//! The CSV form of a block trace: `time_us,op,offset,length`.
//!
//! The reader takes what editors and spreadsheets make of such a file, and never guesses at a
//! number: whatever it cannot read for certain is an error that names the line.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::format::MAX_DISK_BYTES;
pub use crate::format::trace::{Event, Op, Trace};
use crate::util::csv;

const HEADER: &str = "time_us,op,offset,length";

/// No guest issues a longer request; a row that claims to would cost memory for every frame.
const MAX_LENGTH: u64 = 1 << 30;
/// The same holds for all rows together.
const MAX_TOTAL_LENGTH: u64 = 256 << 30;

/// A year. Longer is a mistake in the unit, and would overflow a replay's clock.
const MAX_SPAN_US: u64 = 366 * 86_400 * 1_000_000;
/// In all the files of one command, which holds them in memory together.
const MAX_REQUESTS: usize = 20_000_000;

/// Reads CSV traces, one at a time.
pub fn read_files(paths: &[PathBuf]) -> impl Iterator<Item = Result<(&Path, Trace)>> {
    let mut requests = 0;
    paths.iter().map(move |path| {
        let trace = read_file(path)?;
        requests += trace.events.len();
        ensure!(
            requests <= MAX_REQUESTS,
            "the traces are over the limit of 20 million requests; give fewer"
        );
        Ok((path.as_path(), trace))
    })
}

fn read_file(path: &Path) -> Result<Trace> {
    let file = csv::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    parse_csv(file).with_context(|| path.display().to_string())
}

/// Writes `trace` in the canonical form.
pub fn write_csv(trace: &Trace, mut out: impl Write) -> io::Result<()> {
    writeln!(out, "{HEADER}")?;
    for event in &trace.events {
        let op = match event.op {
            Op::Read => 'R',
            Op::Write => 'W',
        };
        let (time_us, offset, length) = (event.time_us, event.offset, event.length);
        writeln!(out, "{time_us},{op},{offset},{length}")?;
    }
    out.flush()
}

/// Parses a CSV trace. Rows are put in time order.
pub fn parse_csv(input: impl Read) -> Result<Trace> {
    let mut reader = csv::Reader::new(input);
    let (mut layout, mut delimiter, mut events) = (Layout::PLAIN, None, Vec::<Event>::new());
    // Text before the first header is a title. If no header comes, it was a bad row.
    let (mut has_header, mut bad_title) = (false, None);
    while reader.advance()? {
        let line = reader.line();
        if is_blank(line) {
            continue;
        }
        let (numbered, guess) = (is_numbered(line), delimiter_of(line));
        // A header may come again where files were joined.
        if !numbered && is_header(line) {
            let header = reader
                .fields(*delimiter.insert(guess))
                .and_then(|fields| Layout::from_header(&fields));
            layout = header.with_context(|| reader.place())?;
            (has_header, bad_title) = (true, None);
            continue;
        }
        delimiter = delimiter.or(numbered.then_some(guess));
        let event = reader
            .fields(delimiter.unwrap_or(guess))
            .and_then(|fields| layout.event(&fields));
        match event.with_context(|| reader.place()) {
            Err(error) if !numbered && !has_header => bad_title = bad_title.or(Some(error)),
            event => events.push(event?),
        }
    }
    bad_title.map_or(Ok(()), Err)?;
    ensure!(
        !events.is_empty(),
        "it holds no requests; a trace is rows of {HEADER}"
    );
    let total: u64 = events.iter().map(|event| u64::from(event.length)).sum();
    ensure!(
        total <= MAX_TOTAL_LENGTH,
        "its requests add up to over the limit of 256 GiB; take a part of it"
    );
    events.sort_by_key(|event| event.time_us);
    ensure!(
        events[events.len() - 1].time_us - events[0].time_us <= MAX_SPAN_US,
        "its requests span over the limit of a year; time_us is in microseconds"
    );
    Ok(Trace { events })
}

/// An empty row, a row of empty cells, a code fence or a comment. A spreadsheet's `#VALUE!` is none.
fn is_blank(line: &str) -> bool {
    let rest = line.trim_start_matches(|c: char| c.is_whitespace() || ",;|\"".contains(c));
    matches!(rest.split_whitespace().next(), None | Some("#")) || rest.starts_with("```")
}

fn is_numbered(line: &str) -> bool {
    line.trim_start_matches([' ', '"'])
        .starts_with(|c: char| c.is_ascii_digit())
}

fn is_header(line: &str) -> bool {
    let line = line.to_ascii_lowercase();
    line.contains("offset") && line.contains("length")
}

/// The delimiter that `sample` uses most.
fn delimiter_of(sample: &str) -> u8 {
    let uses = |&delimiter: &u8| sample.matches(char::from(delimiter)).count();
    b"|\t;,".iter().copied().max_by_key(uses).unwrap_or(b',')
}

/// Where each column of [`HEADER`] stands in a row.
struct Layout {
    positions: [usize; 4],
    width: usize,
}

impl Layout {
    const PLAIN: Self = Self {
        positions: [0, 1, 2, 3],
        width: 4,
    };

    fn from_header(fields: &[&str]) -> Result<Self> {
        let letters = |name: &str| -> String {
            let name = name.to_lowercase().replace(['µ', 'μ'], "u");
            name.chars().filter(char::is_ascii_alphanumeric).collect()
        };
        let mut positions = [0; 4];
        for (position, column) in positions.iter_mut().zip(HEADER.split(',')) {
            let mut found = (0..fields.len()).filter(|&i| letters(fields[i]) == letters(column));
            *position = match (found.next(), found.next()) {
                (Some(index), None) => index,
                (Some(_), Some(_)) => bail!("the header names {column} twice"),
                (None, _) => bail!("the header has no column {column}; it needs {HEADER}"),
            };
        }
        Ok(Self {
            positions,
            width: fields.len(),
        })
    }

    fn event(&self, fields: &[&str]) -> Result<Event> {
        if fields.len() > self.width || self.positions.iter().any(|&at| at >= fields.len()) {
            let (width, found) = (self.width, fields.len());
            bail!("expected {width} fields ({HEADER}), found {found}");
        }
        let [time_us, op, offset, length] = self.positions.map(|at| fields[at]);
        let time_us = number("time_us", time_us)?;
        let op = match op.to_ascii_lowercase().as_str() {
            "r" | "read" => Op::Read,
            "w" | "write" => Op::Write,
            _ => bail!("op is {}; it must be R or W", excerpt(op)),
        };
        let (offset, length) = (number("offset", offset)?, number("length", length)?);
        if length > MAX_LENGTH {
            bail!("length {length} is over the limit of 1 GiB");
        }
        if offset > MAX_DISK_BYTES - length {
            bail!("offset {offset} is beyond the largest disk, of 16 TiB");
        }
        Ok(Event {
            time_us,
            op,
            offset,
            length: length as u32,
        })
    }
}

/// Parses a whole number. A spreadsheet's `4096.0` is one; `4.000` could be two, and is refused.
fn number(column: &str, field: &str) -> Result<u64> {
    let digits = [".0", ".00", ",0", ",00"]
        .iter()
        .find_map(|zeros| field.strip_suffix(zeros))
        .unwrap_or(field);
    digits.parse().ok().with_context(|| {
        let hint = match field.contains("E+") {
            true => ", since a spreadsheet drops digits where it writes an exponent",
            false => "",
        };
        format!(
            "{column} is {}; it must be a whole number in plain digits{hint}",
            excerpt(field)
        )
    })
}

/// The start of a field, quoted and escaped, fit for a terminal.
fn excerpt(field: &str) -> String {
    format!("{:?}", field.chars().take(32).collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: &str = "time_us,op,offset,length\n0,R,0,512\n1342,W,8192,4096\n";

    #[test]
    fn a_written_trace_reads_back_the_same() {
        let mut written = Vec::new();
        write_csv(&parse_csv(PLAIN.as_bytes()).unwrap(), &mut written).unwrap();
        assert_eq!(written, PLAIN.as_bytes());
    }

    #[test]
    fn what_editors_and_spreadsheets_do_to_a_file_changes_nothing() {
        let utf16 = format!("\u{feff}{PLAIN}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        let texts = [
            PLAIN.replace('\n', "\r\n"),
            PLAIN.replace('\n', "\r"),
            format!("\u{feff}{PLAIN}"),
            format!("sep=;\n{}", PLAIN.replace(',', ";")),
            PLAIN.replace(',', "\t"),
            PLAIN.replace(',', " , "),
            PLAIN.replace('\n', ",\n\n,,,\n"),
            PLAIN.to_uppercase(),
            PLAIN.to_lowercase(),
            format!("Boot of web-1\n# by hand\n{PLAIN}"),
            "0,R,0,512\n1342,W,8192,4096".into(),
            "Op,Length,Note,Offset,Time (µs)\nwrite,4096.0,\"a, b\",8192,1342\nread,\"512\",,0,0"
                .into(),
        ];
        for variant in texts.map(String::into_bytes).into_iter().chain([utf16]) {
            let text = String::from_utf8_lossy(&variant);
            assert_eq!(
                parse_csv(&variant[..]).unwrap(),
                parse_csv(PLAIN.as_bytes()).unwrap(),
                "{text}"
            );
        }
    }

    #[test]
    fn a_malformed_row_is_named_by_its_line() {
        for (row, cause) in [
            ("5,R,0", "found 3"),
            ("5,R,1,024,512", "found 5"),
            ("#VALUE!,R,0,512", "time_us is \"#VALUE!\""),
            ("5,X,0,512", "op is \"X\""),
            ("5,R,-1,512", "offset is \"-1\""),
            ("5,R,4.000,512", "offset is \"4.000\""),
            ("5,R,2.2E+08,512", "plain digits"),
            ("5,R,0,99999999999", "over the limit"),
            ("5,R,18446744073709551615,512", "beyond the largest disk"),
            ("time_ms,op,offset,length", "no column time_us"),
        ] {
            let text = format!("{PLAIN}\n{row}\n").replace('\n', "\r\n");
            let error = format!("{:#}", parse_csv(text.as_bytes()).unwrap_err());
            assert!(
                error.starts_with("line 5: ") && error.contains(cause),
                "{error}"
            );
        }
    }

    #[test]
    fn without_a_header_a_bad_first_row_is_not_taken_for_a_title() {
        let error = parse_csv(&b"#VALUE!,R,0,512\n5,R,0,512\n"[..]).unwrap_err();
        assert_eq!(error.to_string(), "line 1");
    }

    #[test]
    fn a_file_without_requests_is_refused() {
        for text in ["", "\n\n", "time_us,op,offset,length\n"] {
            let error = parse_csv(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains("no requests"), "{error}");
        }
    }
}
