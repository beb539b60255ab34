//! Signature Version 4, in the `Authorization` header, which servers keep out of their logs.
//!
//! rusty-s3 signs only URLs. The time is given, since this host's clock may be the wrong one.

use std::fmt::Write;

use http::{HeaderMap, HeaderValue};
use jiff::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ring::{digest, hmac};
use url::{Position, Url};

use super::sources::Credential;

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
/// A body is covered by its checksum instead, which is in a signed header and is cheaper.
const PAYLOAD: &str = "UNSIGNED-PAYLOAD";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// A query string, encoded and ordered as a signature needs it. `None` if it is empty.
pub fn canonical_query(pairs: &[(&str, String)]) -> Option<String> {
    let encode = |value: &str| utf8_percent_encode(value, RESERVED).to_string();
    let mut pairs = Vec::from_iter(pairs.iter().map(|(name, value)| (*name, encode(value))));
    pairs.sort_unstable();
    let pairs = pairs.iter().map(|(name, value)| format!("{name}={value}"));
    Some(Vec::from_iter(pairs).join("&")).filter(|query| !query.is_empty())
}

/// The given headers, and those that sign them all. The URL's query must be a [`canonical_query`].
pub fn signed_headers(
    method: &str,
    url: &Url,
    mut headers: Vec<(&'static str, String)>,
    credential: &Credential,
    region: &str,
    now: Timestamp,
) -> Result<HeaderMap, String> {
    let time = now.strftime("%Y%m%dT%H%M%SZ").to_string();
    let host = &url[Position::BeforeHost..Position::AfterPort];
    headers.push(("host", host.to_owned()));
    headers.push(("x-amz-content-sha256", PAYLOAD.to_owned()));
    headers.push(("x-amz-date", time.clone()));
    let token = credential.session_token.clone();
    headers.extend(token.map(|token| ("x-amz-security-token", token)));
    headers.sort_unstable();

    let names = Vec::from_iter(headers.iter().map(|(name, _)| *name)).join(";");
    let query = url.query().unwrap_or_default();
    let mut request = format!("{method}\n{}\n{query}\n", url.path());
    for (name, value) in &headers {
        let value = Vec::from_iter(value.split_whitespace()).join(" ");
        let _ = writeln!(request, "{name}:{value}");
    }
    let _ = write!(request, "\n{names}\n{PAYLOAD}");
    let request = hex::encode(digest::digest(&digest::SHA256, request.as_bytes()));

    let day = now.strftime("%Y%m%d").to_string();
    let scope = [day.as_str(), region, "s3", "aws4_request"];
    let message = format!("{ALGORITHM}\n{time}\n{}\n{request}", scope.join("/"));
    // Each part of the scope keys the next, and the last keys the message.
    let secret = format!("AWS4{}", credential.secret_access_key).into_bytes();
    let signature = (scope.iter().chain([&message.as_str()])).fold(secret, |key, text| {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &key);
        hmac::sign(&key, text.as_bytes()).as_ref().to_vec()
    });
    let authorization = format!(
        "{ALGORITHM} Credential={}/{}, SignedHeaders={names}, Signature={}",
        credential.access_key_id,
        scope.join("/"),
        hex::encode(signature)
    );
    headers.push(("authorization", authorization));

    let mut map = HeaderMap::new();
    for (name, value) in headers {
        let value = HeaderValue::try_from(value).map_err(|_| {
            format!("the credentials or settings put a control character in the header {name}")
        })?;
        map.insert(name, value);
    }
    Ok(map)
}
