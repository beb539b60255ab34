//! Reads TOML as people type it: `log_size` for `log-size`, `"WARN"` for `"warn"`, `"4"` for `4`.
//!
//! Only what the target type has refused is respelled, and only into something that it asks for.
//! So users' own names and strings stay as they are, and every key of every table is covered.

use std::ops::Range;

use anyhow::{Result, anyhow};
use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue, Deserializer, Error};

/// Each costs another pass over the file.
const MAX_RESPELLINGS: usize = 1000;

/// An error names its line.
pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T> {
    let locate = |message: &str, span: Option<Range<usize>>| {
        let message = message.replace("unknown field", "unknown key");
        match span.and_then(|span| text.get(..span.start)) {
            Some(before) => anyhow!("line {}: {message}", before.split('\n').count()),
            None => anyhow!(message),
        }
    };
    let mut table = DeTable::parse(text).map_err(|error| {
        let hint = look_alike(text, &error).unwrap_or_default();
        locate(&format!("{}{hint}", error.message()), error.span())
    })?;
    let mut respellings = 0;
    loop {
        let error = match T::deserialize(Deserializer::from(table.clone())) {
            Ok(value) => return Ok(value),
            Err(error) => error,
        };
        match respell(table.get_mut(), &error, text) {
            Ok(true) if respellings < MAX_RESPELLINGS => respellings += 1,
            Ok(_) => return Err(locate(error.message(), error.span())),
            Err(twice) => return Err(locate(&twice, error.span())),
        }
    }
}

/// Names a character on the line of `error` that a web page or a word processor put for a plain one.
fn look_alike(text: &str, error: &Error) -> Option<&'static str> {
    let start = text.get(..error.span()?.start)?.rfind('\n');
    let line = text[start.map_or(0, |at| at + 1)..].lines().next()?;
    line.chars().find_map(|c| match c {
        '\u{a0}' | '\u{202f}' => Some("; the line has a no-break space, so type a plain one"),
        '\u{2018}'..='\u{201e}' => Some("; the line has curly quotation marks, so type plain ones"),
        _ => None,
    })
}

/// Whether it changed the key or the value that `error` is about.
fn respell<'a>(table: &mut DeTable<'a>, error: &Error, text: &'a str) -> Result<bool, String> {
    let refused = |span| error.span() == Some(span);
    let key = table.keys().find(|key| refused(key.span())).cloned();
    if let Some(key) = key
        && let Some(name) = expected_name(key.get_ref(), error)
        && let Some((mut key, value)) = table.remove_entry(&key)
    {
        *key.get_mut() = name.clone().into();
        return match table.insert(key, value) {
            None => Ok(true),
            Some(_) => Err(format!("the key `{name}` is set twice")),
        };
    }
    for (_, value) in table.iter_mut() {
        let span = value.span();
        let respelled = match value.get_mut() {
            DeValue::Table(inner) => match respell(inner, error, text)? {
                true => return Ok(true),
                false => None,
            },
            DeValue::String(string) if refused(span.clone()) => {
                match error.message().starts_with("invalid type") {
                    true => text.get(span).and_then(unquoted),
                    false => expected_name(string, error).map(|name| DeValue::String(name.into())),
                }
            }
            _ => None,
        };
        if let Some(respelled) = respelled {
            *value.get_mut() = respelled;
            return Ok(true);
        }
    }
    Ok(false)
}

/// The usual spelling of a key or a choice, if it is among those that `error` lists.
fn expected_name(written: &str, error: &Error) -> Option<String> {
    let name = written.trim().to_lowercase().replace('_', "-");
    let (_, expected) = error.message().rsplit_once("expected")?;
    (name != written && expected.contains(&format!("`{name}`"))).then_some(name)
}

/// The number or boolean between quotation marks.
fn unquoted(quoted: &str) -> Option<DeValue<'_>> {
    let inner = quoted.trim_matches(['"', '\'']).trim();
    match inner.to_lowercase().as_str() {
        "true" | "yes" | "on" => Some(DeValue::Boolean(true)),
        "false" | "no" | "off" => Some(DeValue::Boolean(false)),
        _ => DeValue::parse(inner)
            .ok()
            .map(toml::Spanned::into_inner)
            .filter(|value| matches!(value, DeValue::Integer(_) | DeValue::Float(_))),
    }
}
