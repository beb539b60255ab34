//! Where a store is, as a user writes it. Two spellings of one place parse to equal values.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use super::StoreError;
use super::link::EMULATED;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Location {
    /// An absolute path.
    Directory(PathBuf),
    S3 {
        bucket: String,
        /// Empty, or ends in one `/`. It is taken as typed, with no percent-decoding.
        prefix: String,
    },
}

impl FromStr for Location {
    type Err = StoreError;

    fn from_str(text: &str) -> Result<Self, StoreError> {
        let parsed = match text.split_once("://") {
            Some((scheme, rest)) => match scheme.to_ascii_lowercase().as_str() {
                "s3" => bucket_and_prefix(rest),
                "file" => directory(rest),
                // The rest may hold a password, so it is not repeated.
                "http" | "https" => Err(format!(
                    "a store is not an {scheme} URL: put the server in AWS_ENDPOINT_URL, and name \
                     the store s3://BUCKET/PREFIX"
                )),
                _ => Err(format!(
                    "{scheme}:// is no kind of store: use s3://BUCKET/PREFIX or a directory"
                )),
            },
            // Taking this for a directory would keep on one host what was meant for a bucket.
            None if text.to_ascii_lowercase().starts_with("s3:") => Err(format!(
                "the store {text:?} lacks a slash: write s3://BUCKET/PREFIX"
            )),
            None => directory(text),
        };
        parsed.map_err(StoreError::Refused)
    }
}

/// Whether two of [`Store::describe`](super::Store::describe)'s answers name one store.
pub fn is_same_store(one: &str, other: &str) -> bool {
    let [one, other] =
        [one, other].map(|it| it.split_once(EMULATED).map_or(it, |(place, _)| place));
    let real = |path: &str| std::fs::canonicalize(path.starts_with('/').then_some(path)?).ok();
    one == other || real(one).is_some_and(|one| Some(one) == real(other))
}

fn directory(path: &str) -> Result<Location, String> {
    if path.is_empty() {
        return Err("the store is empty: name a directory or s3://BUCKET/PREFIX".to_owned());
    }
    let absolute = std::path::absolute(path)
        .map_err(|error| format!("cannot resolve the store {path:?}: {error}"))?;
    Ok(Location::Directory(absolute.components().collect()))
}

fn bucket_and_prefix(text: &str) -> Result<Location, String> {
    if text
        .split('/')
        .next()
        .is_some_and(|s| s.contains(['@', ':']))
    {
        return Err(
            "an s3:// store holds no credentials or port: use AWS_ACCESS_KEY_ID, \
                    AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL"
                .to_owned(),
        );
    }
    let (bucket, prefix) = text.split_once('/').unwrap_or((text, ""));
    let allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric()) || !bucket.chars().all(allowed) {
        return Err(format!(
            "{bucket:?} is not a bucket's name: write s3://BUCKET/PREFIX"
        ));
    }
    let parts = prefix.split('/').filter(|part| !part.is_empty());
    // URL parsers fold dot segments away, and a list's XML cannot carry control characters.
    if parts.clone().any(|part| part == "." || part == "..") || prefix.contains(char::is_control) {
        return Err(format!(
            "the prefix {prefix:?} may not hold `.`, `..` or a control character"
        ));
    }
    Ok(Location::S3 {
        bucket: bucket.to_owned(),
        prefix: parts.flat_map(|part| [part, "/"]).collect(),
    })
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(path) => path.display().fmt(f),
            Self::S3 { bucket, prefix } => {
                f.write_str(format!("s3://{bucket}/{prefix}").trim_end_matches('/'))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_is_the_same_store_behind_an_emulated_link() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().to_str().unwrap();
        let far = crate::store::emulate(path, "cloud".parse().unwrap()).unwrap();
        assert!(is_same_store(&far.describe(), path));
        assert!(!is_same_store(&far.describe(), &format!("{path}/other")));
    }

    #[test]
    fn spellings_of_one_place_are_equal() {
        for (text, canonical) in [
            ("s3://b", "s3://b"),
            ("S3://b/", "s3://b"),
            ("s3://b/my disks/", "s3://b/my disks"),
            ("s3://b//x//y//", "s3://b/x/y"),
            ("/srv/./disks/", "/srv/disks"),
            ("file:///srv/disks", "/srv/disks"),
        ] {
            let location: Location = text.parse().unwrap();
            assert_eq!(location.to_string(), canonical);
            assert_eq!(location, canonical.parse().unwrap());
        }
    }

    #[test]
    fn a_mistyped_store_is_refused_and_never_echoes_a_secret() {
        for (text, cause) in [
            ("", "empty"),
            ("s3://", "bucket's name"),
            ("s3:/b/x", "lacks a slash"),
            ("s3://b/../c", "may not hold"),
            ("gs://b", "no kind of store"),
            ("s3://key:hunter2@b/x", "AWS_ACCESS_KEY_ID"),
            ("s3://key:hunter2/x@b/x", "AWS_ACCESS_KEY_ID"),
            ("https://key:hunter2@host/b", "AWS_ENDPOINT_URL"),
        ] {
            let message = text.parse::<Location>().unwrap_err().to_string();
            assert!(message.contains(cause), "{text}: {message}");
            assert!(!message.contains("hunter2"), "{message}");
        }
    }
}
