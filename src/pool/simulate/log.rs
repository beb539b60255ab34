//! Reads request logs: CSV of time and image, or Azure arrivals (`300 a,a,|,b,|`).
//!
//! A line that cannot be read is an error that names it; nothing is skipped but blank lines,
//! leading comments and a header.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use jiff::{Timestamp, civil, tz::TimeZone};

use crate::pool::policy::ImageIndex;

/// Later than this is no count of seconds: it is the year 5138, or 1973 in milliseconds.
const MAX_SECONDS: f64 = 1e11;

/// Requests in order of time, which counts from the first.
#[derive(Debug, PartialEq)]
pub struct RequestLog {
    pub requests: Vec<(Duration, ImageIndex)>,
    /// How many different images they name.
    pub images: usize,
}

impl RequestLog {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let text = crate::util::text::decode(bytes)?;
        let lines: Vec<Line> = (1..)
            .zip(text.lines())
            .filter(|(_, line)| !line.trim_matches([' ', '\t', ',', ';']).is_empty())
            .skip_while(|(_, line)| line.starts_with('#'))
            .collect();
        let mut named = if lines
            .iter()
            .any(|(_, line)| line.trim_end().ends_with(",|"))
        {
            read_arrivals(&lines)?
        } else {
            read_csv(&lines)?
        };
        named.sort_by_key(|&(time, _)| time);
        let start = named.first().context("it holds no requests")?.0;

        let mut indexes = HashMap::new();
        let mut requests = Vec::with_capacity(named.len());
        for (time, image) in named {
            let next = ImageIndex(indexes.len());
            requests.push((time - start, *indexes.entry(image).or_insert(next)));
        }
        Ok(Self {
            requests,
            images: indexes.len(),
        })
    }
}

/// A line's number and text.
type Line<'a> = (usize, &'a str);

/// Each line is a time and that period's requests, with `|` after each tenant's batch.
fn read_arrivals(lines: &[Line]) -> Result<Vec<(Duration, String)>> {
    let mut requests = Vec::new();
    for &(number, line) in lines {
        let line = line.trim();
        let (time, images) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        let time = parse_time(time).with_context(|| format!("line {number}"))?;
        let images = images
            .split(',')
            .map(str::trim)
            .filter(|image| !["", "|"].contains(image));
        requests.extend(images.map(|image| (time, image.to_owned())));
    }
    Ok(requests)
}

/// Time and image are the first two columns, unless a header says otherwise.
fn read_csv(lines: &[Line]) -> Result<Vec<(Duration, String)>> {
    let Some(&(_, first)) = lines.first() else {
        return Ok(Vec::new());
    };
    let delimiter = [b'\t', b';']
        .into_iter()
        .find(|byte| first.as_bytes().contains(byte))
        .unwrap_or(b',');
    // One reader for the whole text; a record's line is found from its place among `lines`.
    let text = lines
        .iter()
        .map(|&(_, line)| line)
        .collect::<Vec<_>>()
        .join("\n");
    let reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .from_reader(text.as_bytes());

    let (mut time_column, mut image_column) = (0, 1);
    let mut requests = Vec::new();
    for (row, record) in reader.into_records().enumerate() {
        let record = record?;
        let number = lines[row].0;
        ensure!(
            !record.as_slice().contains('\n'),
            "line {number}: a quotation mark is not closed"
        );
        if row == 0
            && record.len() > 1
            && !record[0].starts_with(|c: char| c.is_ascii_digit() || c == '-')
        {
            let column = |names: [&str; 2]| {
                record
                    .iter()
                    .position(|title| names.iter().any(|name| title.eq_ignore_ascii_case(name)))
            };
            match (column(["time", "timestamp"]), column(["image", "name"])) {
                (Some(time), Some(image)) => (time_column, image_column) = (time, image),
                _ => ensure!(
                    record.len() == 2,
                    "line {number}: the header has no columns named `time` and `image`"
                ),
            }
            continue;
        }
        let field = |column| record.get(column).filter(|field: &&str| !field.is_empty());
        let (Some(time), Some(image)) = (field(time_column), field(image_column)) else {
            bail!("line {number}: expected a time and an image, as in `1500,debian`");
        };
        // Spreadsheets that separate fields with semicolons also separate thousands with points.
        let grouped = time
            .split_once('.')
            .is_some_and(|(head, tail)| head.len() <= 3 && tail.len() == 3);
        ensure!(
            delimiter != b';' || !grouped,
            "line {number}: the point in `{time}` could separate thousands; write whole seconds without one"
        );
        let time = parse_time(time).with_context(|| format!("line {number}"))?;
        requests.push((time, image.to_owned()));
    }
    Ok(requests)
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
            b"2100000 a,|,b,|\n2100150\n2100300 a,|\n",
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
            if let Ok(log) = RequestLog::parse(&bytes) {
                prop_assert!(log.requests.is_sorted_by_key(|&(time, _)| time));
            }
        }
    }
}
