//! Reads request logs: CSV of time and image, or Azure arrivals (`300 a,a,|,b,|`).
//!
//! A line that cannot be read is an error that names it; nothing is skipped but blank lines,
//! headers, and the comments and titles above the first.

use std::collections::HashMap;
use std::io::Read;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::time::{self, Unit};
use crate::format::Name;
use crate::pool::policy::ImageIndex;
use crate::util::csv;
use crate::util::text::excerpt;

/// The policies look at every image for every request.
const MAX_IMAGES: usize = 10_000;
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
        let mut reader = csv::Reader::new(input);
        let mut parser = Parser::default();
        while reader.advance()? {
            parser.read(&mut reader).with_context(|| reader.place())?;
        }
        parser.require_known_unit()?;
        parser.warn_of_misspellings();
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
    Csv(Columns),
}

#[derive(Clone, Copy)]
struct Columns {
    delimiter: u8,
    time: usize,
    image: usize,
    /// Of a time that is a bare number, if the header says.
    unit: Option<Unit>,
}

#[derive(Default)]
struct Parser {
    /// The first line that names an image or our columns decides it.
    layout: Option<Layout>,
    /// The first line before that which held only a time, as only arrivals may.
    lone_time: Option<String>,
    /// The lines before it that had several fields and no time: how many, and the place and the
    /// width of the first.
    unknown_headers: Option<(usize, String, usize)>,
    /// What a spreadsheet's `sep=` line announced.
    delimiter: Option<u8>,
    /// It comes again where files were joined.
    header: Option<String>,
    requests: Vec<(Duration, ImageIndex)>,
    images: HashMap<String, ImageIndex>,
}

impl Parser {
    fn read(&mut self, reader: &mut csv::Reader<impl Read>) -> Result<()> {
        let line = reader.line().trim();
        let is_blank = line.trim_matches([' ', '\t', ',', ';', '"']).is_empty();
        if is_blank || line.starts_with("```") || self.header.as_deref() == Some(line) {
            return Ok(());
        }
        match self.layout {
            None if line.starts_with('#') => {}
            None if let [b's', b'e', b'p', b'=', delimiter] = line.trim_matches('"').as_bytes() => {
                self.delimiter = Some(*delimiter);
            }
            None if line.parse::<f64>().is_ok() => {
                time::parse(line, Unit::Seconds)?;
                self.lone_time.get_or_insert_with(|| reader.place());
            }
            None if !line.contains(",|") => return self.read_first_row(reader),
            None | Some(Layout::Arrivals) => {
                self.layout = Some(Layout::Arrivals);
                let (time, images) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
                let time = time::parse(time, Unit::Seconds)?;
                let images = images.split(',').map(str::trim);
                for image in images.filter(|image| !["", "|"].contains(image)) {
                    self.add(time, image)?;
                }
            }
            Some(Layout::Csv(columns)) => {
                let fields = reader.fields(columns.delimiter)?;
                let field = |column: usize| fields.get(column).filter(|field| !field.is_empty());
                let request = field(columns.time).zip(field(columns.image));
                let (time, image) = request.context(EXPECTED)?;
                // Spreadsheets that separate fields with semicolons also separate thousands with points.
                let grouped = time
                    .split_once('.')
                    .is_some_and(|(head, tail)| head.len() <= 3 && tail.len() == 3);
                ensure!(
                    columns.delimiter != b';' || !grouped,
                    "the point in `{time}` could separate thousands; write whole seconds without one"
                );
                let time = time::parse(time, columns.unit.unwrap_or(Unit::Seconds))?;
                self.add(time, image)?;
            }
        }
        Ok(())
    }

    /// Time and image are the first two columns, unless a header says otherwise.
    fn read_first_row(&mut self, reader: &mut csv::Reader<impl Read>) -> Result<()> {
        if let Some(place) = &self.lone_time {
            bail!("this is CSV, but {place} is not: {EXPECTED}");
        }
        let (line, place) = (reader.line().trim().to_owned(), reader.place());
        let is_used = |byte: &u8| line.as_bytes().contains(byte);
        let used = [b'\t', b';', b',', b'|'].into_iter().find(is_used);
        let delimiter = self.delimiter.or(used).unwrap_or(b',');
        let fields = reader.fields(delimiter)?;
        let column = |names: &[&str]| {
            let is_named = |title: &&str| names.iter().any(|name| title.eq_ignore_ascii_case(name));
            fields.iter().position(is_named)
        };
        let times = [
            (column(&["seconds"]), Some(Unit::Seconds)),
            (column(&["days"]), Some(Unit::Days)),
            (column(&["time", "timestamp"]), None),
        ];
        let time = times.iter().find_map(|&(at, unit)| Some((at?, unit)));
        let image = column(&["image"]).or_else(|| column(&["name"]));
        let layout = |time, image, unit| {
            Some(Layout::Csv(Columns {
                delimiter,
                time,
                image,
                unit,
            }))
        };
        let starts_time = |c: char| c.is_ascii_digit() || c == '-';
        if fields.first().is_some_and(|at| at.starts_with(starts_time)) {
            if let Some((count, place, width)) = &self.unknown_headers {
                ensure!(
                    (*count, *width) == (1, 2),
                    "the header, on {place}, has no columns named `time` and `image`"
                );
            }
            self.layout = layout(0, 1, None);
            return self.read(reader);
        } else if let Some((time, unit)) = time
            && let Some(image) = image.or((fields.len() == 2 && time == 0).then_some(1))
        {
            self.layout = layout(time, image, unit);
        } else if fields.len() > 1 {
            let width = fields.len();
            self.unknown_headers.get_or_insert((0, place, width)).0 += 1;
        }
        self.header = Some(line);
        Ok(())
    }

    fn add(&mut self, time: Duration, image: &str) -> Result<()> {
        // Two names that differ only in such bytes would count as one image.
        ensure!(
            !image.contains(char::REPLACEMENT_CHARACTER),
            "the image's name cannot be read"
        );
        let next = ImageIndex(self.images.len());
        let image = *self.images.entry(image.to_owned()).or_insert(next);
        self.requests.push((time, image));
        ensure!(
            self.images.len() <= MAX_IMAGES,
            "the log is over the limit of 10,000 images; does that column hold images?"
        );
        ensure!(
            self.requests.len() <= csv::MAX_LINES,
            "the log is over the limit of 5 million requests; take a part of it"
        );
        Ok(())
    }

    /// Every spelling counts as an image of its own, which would skew the results unseen.
    fn warn_of_misspellings(&self) {
        if !matches!(self.layout, Some(Layout::Csv(_))) {
            return;
        }
        let mut names: Vec<_> = self.images.keys().collect();
        names.sort();
        let (mut seen, alone) = (HashMap::new(), "each spelling counts as an image");
        let fold = |name: &str| name.trim_matches('.').to_lowercase();
        let alike = |name| Some((seen.insert(fold(name), name)?, name));
        if let Some((a, b)) = names.iter().map(|name| name.as_str()).find_map(alike) {
            tracing::warn!(
                "the log has both `{}` and `{}`; {alone}",
                excerpt(a),
                excerpt(b)
            );
        }
        if let Some(name) = names.iter().find(|name| name.parse::<Name>().is_err()) {
            tracing::warn!("no image can be named `{}`; {alone}", excerpt(name));
        }
    }

    fn require_known_unit(&self) -> Result<()> {
        let mut times = self.requests.iter().map(|&(time, _)| time);
        match (self.layout, self.requests.first()) {
            (None, _) if let Some((_, place, _)) = &self.unknown_headers => {
                bail!("{place}: the header has no columns named `time` and `image`")
            }
            (Some(Layout::Csv(Columns { unit: None, .. })), Some((first, _)))
                if times.all(time::could_be_day_number) =>
            {
                bail!(
                    "its times, such as {}, could be seconds or a spreadsheet's day numbers; \
                     name their column `seconds` or `days`, as in the header `days,image`",
                    first.as_secs_f64()
                )
            }
            _ => Ok(()),
        }
    }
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
