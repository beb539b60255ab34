//! The times of a request log, as programs and spreadsheets write them.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use jiff::fmt::strtime::BrokenDownTime;
use jiff::{Timestamp, civil, tz::TimeZone};

use crate::util::text::excerpt;

/// Later than this is no count of seconds: it is the year 5138, or 1973 in milliseconds.
const MAX_SECONDS: f64 = 1e11;
/// The years 2000 to 2049, as spreadsheets number their days.
const DAY_NUMBERS: Range<u64> = 36_526..54_789;

/// What a bare number counts.
#[derive(Clone, Copy)]
pub enum Unit {
    Seconds,
    Days,
}

/// Whether a number that was read as seconds may have been a spreadsheet's date.
pub fn could_be_day_number(time: Duration) -> bool {
    DAY_NUMBERS.contains(&time.as_secs())
}

/// Reads a number, or a date and time, which is UTC if it has no offset.
pub fn parse(text: &str, unit: Unit) -> Result<Duration> {
    let shown = || excerpt(text);
    // A no-break space can only separate thousands.
    let plain = text
        .replace(['\u{a0}', '\u{202f}'], "")
        .replacen(',', ".", 1);
    let time = if let Ok(number) = plain.parse::<f64>() {
        let grouped = text
            .split_once(',')
            .is_some_and(|(head, tail)| head.len() <= 3 && tail.len() == 3);
        ensure!(
            !grouped,
            "the comma in `{text}` could separate thousands; write whole seconds without one"
        );
        let seconds = match unit {
            Unit::Seconds => number,
            // Spreadsheets keep times to the millisecond.
            Unit::Days => (number * 86_400e3).round() / 1e3,
        };
        ensure!(
            seconds.is_nan() || seconds < MAX_SECONDS,
            "the time `{}` is too large; times are in seconds",
            shown()
        );
        Duration::try_from_secs_f64(seconds).ok()
    } else {
        let iso = as_iso_8601(text)?;
        let civil = || TimeZone::UTC.to_timestamp(iso.parse::<civil::DateTime>()?);
        let stamp = iso.parse::<Timestamp>().or_else(|_| civil());
        stamp
            .ok()
            .and_then(|stamp| stamp.as_duration().try_into().ok())
    };
    time.with_context(|| {
        format!(
            "`{}` is not a time; give seconds, as in 1500.5, or a date, as in 2026-01-31T09:30:00Z",
            shown()
        )
    })
}

/// Respells dates such as `2026/3/4 9:30 PM` and `4 Mar 2026 09:30 UTC`. Other text is unchanged.
fn as_iso_8601(text: &str) -> Result<String> {
    let parts = match split_named_date(text) {
        Some(parts) => Some(parts),
        None => split_numeric_date(text)?,
    };
    let Some((date, clock)) = parts else {
        return Ok(text.to_owned());
    };
    let clock = clock.to_uppercase().replace(char::is_whitespace, "");
    let clock = clock.trim_end_matches("UTC").trim_end_matches("GMT");
    let clock = if clock.is_empty() { "00:00" } else { clock };
    let read = |format| civil::Time::strptime(format, clock).ok();
    let time = ["%I:%M:%S%.f%p", "%I:%M%p", "%H:%M:%S%.f", "%H:%M"]
        .into_iter()
        .find_map(read);
    let clock = time.map_or_else(|| clock.to_owned(), |time| time.to_string());
    Ok(format!("{date}T{clock}"))
}

/// A date whose month is named in English, as in ISO 8601, and the text after it.
fn split_named_date(text: &str) -> Option<(String, &str)> {
    const FORMATS: [&str; 8] = [
        "%d %b %Y",
        "%d %B %Y",
        "%d-%b-%Y",
        "%a, %d %b %Y",
        "%b %d %Y",
        "%B %d %Y",
        "%b %d, %Y",
        "%B %d, %Y",
    ];
    FORMATS.into_iter().find_map(|format| {
        let (parsed, length) = BrokenDownTime::parse_prefix(format, text).ok()?;
        let clock = text.get(length..)?.trim_start_matches(',');
        Some((parsed.to_date().ok()?.to_string(), clock))
    })
}

/// Like [`split_named_date`], for a date of three numbers.
fn split_numeric_date(text: &str) -> Result<Option<(String, &str)>> {
    let (date, clock) = text.split_once([' ', 'T', 't']).unwrap_or((text, ""));
    let parts: Vec<_> = date.split(['-', '/', '.']).collect();
    let is_number = |part: &&str| part.parse::<u16>().is_ok();
    let (year, month, day) = match parts[..] {
        _ if !parts.iter().all(is_number) => return Ok(None),
        [year, month, day] if year.len() == 4 => (year, month, day),
        // Wherever dates are written with points, the day comes first.
        [day, month, year] if year.len() == 4 && date.contains('.') => (year, month, day),
        [_, _, _] => bail!(
            "in `{}` the day or the month could come first; write dates as in 2026-01-31",
            excerpt(date)
        ),
        _ => return Ok(None),
    };
    Ok(Some((format!("{year}-{month:0>2}-{day:0>2}"), clock)))
}
