//! Reads TOML as people type it: `log_size` for `log-size`, `"WARN"` for `"warn"`, `"4"` for `4`.
//!
//! serde tells a deserializer which keys, choices or kind of value the target type wants, and only
//! those are respelled. So users' own names and strings stay as they are, in every table.

use std::fmt::Display;

use anyhow::{Result, anyhow};
use serde::de::value::{SeqDeserializer, StringDeserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};
use toml::Spanned;
use toml::de::{DeTable, DeValue, ValueDeserializer};

/// An error names its line.
pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T> {
    let locate = |error: Error| match error.offset.and_then(|offset| text.get(..offset)) {
        Some(before) => anyhow!("line {}: {error}", before.split('\n').count()),
        None => anyhow!(error),
    };
    let table = DeTable::parse(text).map_err(|error| {
        let mut error = Error::from(error);
        let hint = error.offset.and_then(|offset| look_alike(text, offset));
        error.message += hint.unwrap_or_default();
        locate(error)
    })?;
    let root = Spanned::new(table.span(), DeValue::Table(table.into_inner()));
    T::deserialize(Value(root)).map_err(locate)
}

/// Names a character on this line that a web page or a word processor put for a plain one.
fn look_alike(text: &str, offset: usize) -> Option<&'static str> {
    let start = text.get(..offset)?.rfind('\n');
    let line = text[start.map_or(0, |at| at + 1)..].lines().next()?;
    line.chars().find_map(|c| match c {
        '\u{a0}' | '\u{202f}' => Some("; the line has a no-break space, so type a plain one"),
        '\u{2018}'..='\u{201e}' => Some("; the line has curly quotation marks, so type plain ones"),
        _ => None,
    })
}

/// The wanted name that `written` is a spelling of, or else `written` itself.
fn respell(written: &str, wanted: &[&str]) -> String {
    let fold = |name: &str| name.trim().to_lowercase().replace('_', "-");
    let found = wanted.iter().find(|name| fold(name) == fold(written));
    found.map_or(written, |name| name).to_owned()
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Error {
    message: String,
    /// Where in the text it is, in bytes.
    offset: Option<usize>,
}

impl Error {
    /// Keeps the innermost place, which is the most exact.
    fn at(mut self, offset: usize) -> Self {
        self.offset.get_or_insert(offset);
        self
    }
}

impl From<toml::de::Error> for Error {
    fn from(error: toml::de::Error) -> Self {
        Self {
            message: error.message().to_owned(),
            offset: error.span().map(|span| span.start),
        }
    }
}

impl de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self {
            message: message.to_string(),
            offset: None,
        }
    }

    /// Leaves the value out, since a `key-command` may hold a secret.
    fn invalid_type(_: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::custom(format!("invalid type, expected {expected}"))
    }

    fn unknown_field(key: &str, expected: &'static [&'static str]) -> Self {
        let expected = expected.join("`, `");
        Self::custom(format!("unknown key `{key}`, expected one of `{expected}`"))
    }

    fn duplicate_field(key: &'static str) -> Self {
        Self::custom(format!("the key `{key}` is set twice"))
    }
}

struct Value<'de>(Spanned<DeValue<'de>>);

impl<'de> Value<'de> {
    /// `keys` are those that a table is wanted to have. It is empty if the user chooses them.
    fn visit<V: Visitor<'de>>(
        self,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let span = self.0.span();
        match self.0.into_inner() {
            DeValue::Table(table) => {
                let mut entries = Entries {
                    rest: table.into_iter(),
                    keys,
                    value: None,
                };
                let visited = visitor.visit_map(&mut entries);
                // A key that is set twice is refused before its value is asked for.
                let refused = entries.value.map_or(span, |value| value.span());
                visited.map_err(|error| error.at(refused.start))
            }
            DeValue::Array(items) => {
                SeqDeserializer::new(items.into_iter().map(Value)).deserialize_any(visitor)
            }
            scalar => {
                let plain = ValueDeserializer::from(Spanned::new(span, scalar));
                // The visitor is called from here so that its errors are worded by our `Error`.
                match de::Deserialize::deserialize(plain)? {
                    toml::Value::String(text) => visitor.visit_string(text),
                    toml::Value::Integer(number) => visitor.visit_i64(number),
                    toml::Value::Float(number) => visitor.visit_f64(number),
                    toml::Value::Boolean(switch) => visitor.visit_bool(switch),
                    _ => Err(de::Error::invalid_type(
                        de::Unexpected::Other("a date"),
                        &visitor,
                    )),
                }
            }
        }
    }

    fn text(&self) -> Option<&str> {
        self.0.get_ref().as_str().map(str::trim)
    }
}

/// Defines the methods that take a number, which may stand between quotation marks.
macro_rules! numbers {
    ($($method:ident: $number:ty => $visit:ident,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            match self.text().and_then(|text| text.parse::<$number>().ok()) {
                Some(number) => visitor.$visit(number),
                None => self.deserialize_any(visitor),
            }
        }
    )*};
}

impl<'de> Deserializer<'de> for Value<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.visit(&[], visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.visit(keys, visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        choices: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self.text() {
            Some(text) => visitor.visit_enum(StringDeserializer::new(respell(text, choices))),
            None => Ok(ValueDeserializer::from(self.0).deserialize_enum(name, choices, visitor)?),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.text().map(str::to_lowercase).as_deref() {
            Some("true" | "yes" | "on") => visitor.visit_bool(true),
            Some("false" | "no" | "off") => visitor.visit_bool(false),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    numbers! {
        deserialize_u8: u64 => visit_u64,
        deserialize_u16: u64 => visit_u64,
        deserialize_u32: u64 => visit_u64,
        deserialize_u64: u64 => visit_u64,
        deserialize_f64: f64 => visit_f64,
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 f32 char str string bytes byte_buf unit unit_struct seq tuple tuple_struct
        map identifier ignored_any
    }
}

impl<'de> IntoDeserializer<'de, Error> for Value<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

struct Entries<'de> {
    rest: <DeTable<'de> as IntoIterator>::IntoIter,
    keys: &'static [&'static str],
    /// The value of the key that was read last, until it is asked for.
    value: Option<Spanned<DeValue<'de>>>,
}

impl<'de> de::MapAccess<'de> for Entries<'de> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        let Some((key, value)) = self.rest.next() else {
            return Ok(None);
        };
        self.value = Some(value);
        let name = StringDeserializer::<Error>::new(respell(key.get_ref(), self.keys));
        let read = seed.deserialize(name).map(Some);
        read.map_err(|error| error.at(key.span().start))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        let value = self.value.take();
        let value = value.ok_or_else(|| <Error as de::Error>::custom("a value has no key"))?;
        let offset = value.span().start;
        (seed.deserialize(Value(value))).map_err(|error| error.at(offset))
    }
}
