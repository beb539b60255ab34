//! Reads request logs: CSV of time and image, or Azure arrivals (`300 a,a,|,b,|`).
//!
//! A line that cannot be read is an error that names it; nothing is skipped but blank lines,
//! leading comments and a header.

use std::collections::HashMap;
use std::io::Read;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use jiff::{Timestamp, civil, tz::TimeZone};

use crate::pool::policy::ImageIndex;
use crate::util::csv;

/// Later than this is no count of seconds: it is the year 5138, or 1973 in milliseconds.
const MAX_SECONDS: f64 = 1e11;
const EXPECTED: &str = "expected a time and an image, as in `1500,debian`";

/// Requests in order of time, which counts from the first.
#[derive(Debug, PartialEq)]
pub struct RequestLog {
    pub requests: Vec<(Duration, ImageIndex)>,
    /// How many different images they name.
    pub images: usize,
}

impl RequestLog {
    pub fn parse(input: impl Read) -> Result<Self> {
        let mut reader = csv::Reader::new(input)?;
        let mut parser = Parser::default();
        while reader.advance()? {
            parser.read(&mut reader).with_context(|| reader.place())?;
        }
        let Parser {
            mut requests,
            images,
            ..
        } = parser;
        requests.sort_by_key(|&(time, _)| time);
        let start = requests.first().context("it holds no requests")?.0;
        // Policies break ties by index, so the order of the file's lines must not decide that.
        let mut indexes = HashMap::new();
        for (time, image) in &mut requests {
            let next = ImageIndex(indexes.len());
            (*time, *image) = (*time - start, *indexes.entry(image.0).or_insert(next));
        }
        Ok(Self {
            requests,
            images: images.len(),
        })
    }
}

#[derive(Clone, Copy)]
enum Layout {
    /// Each line is a time and that period's requests, with `|` after each tenant's batch.
    Arrivals,
    Csv {
        delimiter: u8,
        time: usize,
        image: usize,
    },
}

#[derive(Default)]
struct Parser {
    /// The first line that names an image or a column decides it.
    layout: Option<Layout>,
    /// The first line before that which held only a time, as only arrivals may.
    lone_time: Option<String>,
    requests: Vec<(Duration, ImageIndex)>,
    images: HashMap<String, ImageIndex>,
}

impl Parser {
    fn read(&mut self, reader: &mut csv::Reader<impl Read>) -> Result<()> {
        let line = reader.line().trim();
        ensure!(
            !line.contains(['\0', '\u{fffd}']),
            "it is not UTF-8 text; save it as UTF-8"
        );
        if line.trim_matches([' ', '\t', ',', ';']).is_empty() {
            return Ok(());
        }
        match self.layout {
            None if line.starts_with('#') => {}
            None if line.parse::<f64>().is_ok() => {
                parse_time(line)?;
                self.lone_time.get_or_insert_with(|| reader.place());
            }
            None if !line.contains(",|") => return self.read_first_row(reader),
            None | Some(Layout::Arrivals) => {
                self.layout = Some(Layout::Arrivals);
                let (time, images) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
                let time = parse_time(time)?;
                let images = images.split(',').map(str::trim);
                images
                    .filter(|image| !["", "|"].contains(image))
                    .for_each(|image| self.add(time, image));
            }
            Some(Layout::Csv {
                delimiter,
                time,
                image,
            }) => {
                let fields = reader.fields(delimiter)?;
                let field = |column: usize| fields.get(column).filter(|field| !field.is_empty());
                let (time, image) = field(time).zip(field(image)).context(EXPECTED)?;
                // Spreadsheets that separate fields with semicolons also separate thousands with points.
                let grouped = time
                    .split_once('.')
                    .is_some_and(|(head, tail)| head.len() <= 3 && tail.len() == 3);
                ensure!(
                    delimiter != b';' || !grouped,
                    "the point in `{time}` could separate thousands; write whole seconds without one"
                );
                self.add(parse_time(time)?, image);
            }
        }
        Ok(())
    }

    /// Time and image are the first two columns, unless this row is a header that says otherwise.
    fn read_first_row(&mut self, reader: &mut csv::Reader<impl Read>) -> Result<()> {
        if let Some(place) = &self.lone_time {
            bail!("this is CSV, but {place} is not: {EXPECTED}");
        }
        let is_used = |byte: &u8| reader.line().as_bytes().contains(byte);
        let delimiter = [b'\t', b';'].into_iter().find(is_used).unwrap_or(b',');
        let fields = reader.fields(delimiter)?;
        let is_header =
            fields.len() > 1 && !fields[0].starts_with(|c: char| c.is_ascii_digit() || c == '-');
        let column = |names: [&str; 2]| {
            let is_named = |title: &&str| names.iter().any(|name| title.eq_ignore_ascii_case(name));
            fields.iter().position(is_named).filter(|_| is_header)
        };
        let named = column(["time", "timestamp"]).zip(column(["image", "name"]));
        ensure!(
            !is_header || named.is_some() || fields.len() == 2,
            "the header has no columns named `time` and `image`"
        );
        let (time, image) = named.unwrap_or((0, 1));
        self.layout = Some(Layout::Csv {
            delimiter,
            time,
            image,
        });
        if is_header { Ok(()) } else { self.read(reader) }
    }

    fn add(&mut self, time: Duration, image: &str) {
        let next = ImageIndex(self.images.len());
        self.requests
            .push((time, *self.images.entry(image.to_owned()).or_insert(next)));
    }
}

/// Reads seconds, or an ISO 8601 date and time, which is UTC if it has no offset.
fn parse_time(text: &str) -> Result<Duration> {
    let time = if let Ok(seconds) = text.parse::<f64>() {
        ensure!(
            seconds.is_nan() || seconds < MAX_SECONDS,
            "the time `{text}` is too large; times are in seconds"
        );
        Duration::try_from_secs_f64(seconds).ok()
    } else {
        let civil = || TimeZone::UTC.to_timestamp(text.parse::<civil::DateTime>()?);
        let stamp = text.parse::<Timestamp>().or_else(|_| civil());
        stamp
            .ok()
            .and_then(|stamp| stamp.as_duration().try_into().ok())
    };
    time.with_context(|| format!("`{text}` is not a time; give seconds, as in 1500.5, or a date, as in 2026-01-31T09:30:00Z"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn every_spelling_of_a_log_reads_the_same() {
        let at = |seconds, image| (Duration::from_secs(seconds), ImageIndex(image));
        let expected = RequestLog {
            requests: vec![at(0, 0), at(0, 1), at(300, 0)],
            images: 2,
        };
        let utf16: Vec<u8> = "\u{feff}0,a\n0,b\n300,a"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        for text in [
            &b"0,a\n0,b\n300,a\n"[..],
            b"\xef\xbb\xbftime,image\r\n10.5, a\r\n\r\n10.5,\"b\"\r\n310.5,a\r\n,\r\n",
            b"# from billing\nImage;User;Time\na;x;300\na;y;0\nb;z;0",
            b"2026-01-31T09:30:00Z,a\n2026-01-31 09:30:00,b\n2026-01-31T10:35:00+01:00,a\n",
            b"2099700\n2100000 a,|,b,|\n2100150\n2100300 a,|\n",
            &utf16,
        ] {
            assert_eq!(
                RequestLog::parse(text).unwrap(),
                expected,
                "{}",
                text.escape_ascii()
            );
        }
    }

    #[test]
    fn a_bad_log_is_refused_with_its_line_and_cause() {
        for (text, cause) in [
            ("", "no requests"),
            ("time,image\n", "no requests"),
            ("0,a\n\nsoon,b\n", "line 3: `soon` is not a time"),
            ("-5,a\n", "line 1: `-5` is not a time"),
            ("0,a\nNaN,a\n", "line 2: `NaN` is not a time"),
            ("0,a\n5\n", "line 2: expected a time and an image"),
            ("5\n6,a\n", "line 1 is not: expected a time and an image"),
            ("0,\"a\n5,b\n", "line 1: a quotation mark"),
            ("1769851800000,a\n", "times are in seconds"),
            ("0,a\n#N/A,b\n", "line 2: `#N/A` is not a time"),
            ("14.715;a\n", "could separate thousands"),
            ("who,what,when\n", "line 1: the header"),
            ("0 a,|\nx b,|\n", "line 2: `x` is not a time"),
        ] {
            let error = format!("{:#}", RequestLog::parse(text.as_bytes()).unwrap_err());
            assert!(error.contains(cause), "{text:?}: {error}");
        }
    }

    proptest! {
        #[test]
        fn any_text_is_read_in_order_or_refused(
            bytes in prop::collection::vec(prop::sample::select(&b"019.-ea,;|\" \n\r#"[..]), 0..40),
        ) {
            if let Ok(log) = RequestLog::parse(&bytes[..]) {
                prop_assert!(log.requests.is_sorted_by_key(|&(time, _)| time));
            }
        }
    }
}
