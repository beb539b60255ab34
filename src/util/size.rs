//! Sizes as people type and read them. Every unit is a power of 1024, as in qemu-img.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, de};

const UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/// A number of bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("invalid size {text:?}: {reason}; write it like 512M, 10G or 1.5 TiB")]
pub struct SizeError {
    text: String,
    reason: &'static str,
}

impl FromStr for Size {
    type Err = SizeError;

    fn from_str(text: &str) -> Result<Self, SizeError> {
        parse(text.trim()).map(Self).map_err(|reason| SizeError {
            text: text.to_owned(),
            reason,
        })
    }
}

/// Uses whole numbers throughout, so that a large size loses no digits. A part of a byte is dropped.
fn parse(text: &str) -> Result<u64, &'static str> {
    if text.contains(',') {
        return Err("a comma could be a decimal point or a thousands separator");
    }
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number = &text[..text.len() - unit.len()];
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if whole.len() + fraction.len() == 0 || fraction.contains('.') {
        return Err("it must start with a number that is not negative");
    }
    let unit = unit_bytes(unit.trim_start()).ok_or("the unit is not one of K, M, G, T and P")?;
    if unit == 1 && !fraction.is_empty() {
        return Err("a fraction needs a unit");
    }
    let exact = || {
        let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
        let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
        (digits.checked_mul(unit)? / scale).try_into().ok()
    };
    exact().ok_or("it is too large")
}

fn unit_bytes(unit: &str) -> Option<u128> {
    let unit = unit.to_ascii_lowercase();
    if matches!(unit.as_str(), "" | "b") {
        return Some(1);
    }
    let (letter, rest) = unit.split_at_checked(1)?;
    let power = "kmgtp".find(letter)? + 1;
    matches!(rest, "" | "b" | "i" | "ib").then_some(1 << (10 * power))
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog(1024) as usize).min(UNITS.len() - 1);
        let value = format!("{:.1}", self.0 as f64 / (1u64 << (10 * power)) as f64);
        let value = value.trim_end_matches(".0");
        f.pad(&format!("{value} {}", UNITS[power]))
    }
}

/// Takes a string with a unit, or a plain number of bytes.
impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl de::Visitor<'_> for Visitor {
            type Value = Size;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a size such as \"10G\"")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Size, E> {
                text.parse().map_err(E::custom)
            }

            fn visit_i64<E: de::Error>(self, bytes: i64) -> Result<Size, E> {
                self.visit_str(&bytes.to_string())
            }

            fn visit_u64<E: de::Error>(self, bytes: u64) -> Result<Size, E> {
                Ok(Size(bytes))
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for (text, bytes) in [
            ("10G", 10 << 30),
            ("10 GiB", 10 << 30),
            (" 10gb ", 10 << 30),
            ("10\u{a0}Gi", 10 << 30),
            ("1.5t", 3 << 39),
            (".5M", 1 << 19),
            ("4096", 4096),
            ("9007199254740993 B", (1 << 53) + 1),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
    }

    #[test]
    fn a_doubtful_size_is_refused_with_the_cause() {
        for (text, cause) in [
            ("", "number"),
            ("-1G", "negative"),
            ("1.2.3G", "number"),
            ("1,5G", "comma"),
            ("10X", "unit"),
            ("10é", "unit"),
            ("1e9", "unit"),
            ("1.5", "needs a unit"),
            ("99999P", "too large"),
        ] {
            let message = text.parse::<Size>().unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }

    #[test]
    fn sizes_are_shown_in_the_largest_unit_that_fits() {
        let shown = [0, 1023, 1536, 10 << 30].map(|bytes| Size(bytes).to_string());
        assert_eq!(shown, ["0 B", "1023 B", "1.5 KiB", "10 GiB"]);
    }
}
