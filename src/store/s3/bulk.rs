//! Lists and deletes, which S3 does a thousand keys at a time.

use std::collections::HashSet;
use std::time::Duration;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use rusty_s3::Method;
use rusty_s3::actions::{
    DeleteObjectsResponse, ListObjectsV2, ListObjectsV2Response, ObjectIdentifier,
};
use serde::Deserialize;

use super::S3;
use super::client::{Request, read_document};
use super::failure::{ErrorDocument, Failure, Outlook, root_element};
use crate::store::{Entry, StoreError, check_key};

const KEYS_PER_REQUEST: usize = 1000;
const ID_DIGITS: usize = 32;
const SINGLE_DELETES_AT_ONCE: usize = 16;
const NAMESPACE: &str = "http://s3.amazonaws.com/doc/2006-03-01/";

/// The parameter that says where a page starts.
type Cursor = (&'static str, String);

/// What a page says of the keys that follow it, other than a continuation token.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Truncation {
    is_truncated: Option<bool>,
    next_marker: Option<String>,
}

impl S3 {
    /// Pages come one after another. Keys that start with a random id spread evenly, so a long list
    /// of those is split at each first digit, and its parts are fetched together.
    pub(super) async fn list_all(
        &self,
        prefix: &str,
        after: Option<&str>,
    ) -> Result<Vec<Entry>, Failure> {
        let start_after = |key: &str| ("start-after", self.object(key));
        let first = self.page(prefix, after.map(start_after), None);
        let (mut entries, next) = first.await?;
        if let Some(next) = next {
            let splits = split_points(prefix, &entries);
            let starts = std::iter::once(next).chain(splits.iter().map(|key| start_after(key)));
            let ends = splits.iter().map(Some).chain([None]);
            let parts = (starts.zip(ends))
                .map(|(from, end)| self.pages_from(prefix, Some(from), end, None));
            let parts = Vec::from_iter(parts);
            entries.extend(try_join_all(parts).await?.into_iter().flatten().flatten());
        }
        entries.retain(|entry| Some(entry.key.as_str()) > after);
        entries.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        entries.dedup_by(|a, b| a.key == b.key);
        Ok(entries)
    }

    /// The pages of a list, when the server is asked for so few keys at a time.
    pub async fn pages(
        &self,
        prefix: &str,
        max_keys: usize,
    ) -> Result<Vec<Vec<Entry>>, StoreError> {
        let pages = self.pages_from(prefix, None, None, Some(max_keys)).await;
        pages.map_err(|failure| self.error("list", prefix, failure))
    }

    /// Whole pages, until one goes past `end` or the list ends.
    async fn pages_from(
        &self,
        prefix: &str,
        mut from: Option<Cursor>,
        end: Option<&String>,
        max_keys: Option<usize>,
    ) -> Result<Vec<Vec<Entry>>, Failure> {
        let mut pages = Vec::new();
        let mut followed = HashSet::new();
        while followed.insert(from.clone()) {
            let (page, next) = self.page(prefix, from, max_keys).await?;
            let is_past = (page.last().zip(end)).is_some_and(|(last, end)| last.key > *end);
            pages.push(page);
            if next.is_none() || is_past {
                return Ok(pages);
            }
            from = next;
        }
        Err(Failure::transient("the list repeats a page"))
    }

    /// One page, and where the next starts.
    async fn page(
        &self,
        prefix: &str,
        from: Option<Cursor>,
        max_keys: Option<usize>,
    ) -> Result<(Vec<Entry>, Option<Cursor>), Failure> {
        let limit = max_keys.map(|keys| ("max-keys", keys.to_string()));
        let parameters = Vec::from_iter(from.into_iter().chain(limit));
        let parse = |text: &str| parse_page(text, max_keys.unwrap_or(KEYS_PER_REQUEST));
        let page = self.list_request(prefix, parameters, parse).await??;
        let mut entries = Vec::new();
        for object in page.contents {
            let key = object.key.strip_prefix(&self.0.prefix).unwrap_or_default();
            // Consoles leave folder markers, which are no keys of ours.
            if key.starts_with(prefix) && check_key(key).is_ok() {
                let size = (object.size)
                    .ok_or_else(|| Failure::transient("the list gives no size for a key"))?;
                entries.push(Entry {
                    key: key.to_owned(),
                    size,
                    modified: object.last_modified.and_then(|time| time.parse().ok()),
                });
            }
        }
        let next = (page.next_continuation_token).map(|token| ("continuation-token", token));
        Ok((entries, next))
    }

    pub(super) async fn list_request<T>(
        &self,
        prefix: &str,
        parameters: Vec<(&'static str, String)>,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<T, Failure> {
        let mut request = Request::new(Method::Get, String::new());
        // No `encoding-type`: some servers claim to honour it and do not, which garbles `+` and `%`.
        request.query = vec![("list-type", "2".into()), ("prefix", self.object(prefix))];
        request.query.extend(parameters);
        let attempt = |idle| self.document(&request, idle, "ListBucketResult", &parse);
        let page = self.0.client.retry(attempt).await?;
        let _ = self.0.bucket_exists.set(());
        Ok(page)
    }

    pub(super) async fn delete_all(&self, keys: &[String]) -> Result<(), Failure> {
        for batch in keys.chunks(KEYS_PER_REQUEST) {
            let objects: Vec<String> = batch.iter().map(|key| self.object(key)).collect();
            if objects.len() > 1 {
                match self.delete_batch(objects.clone()).await {
                    Err(failure) if failure.is_not_offered() => {}
                    Err(failure) => return Err(failure),
                    Ok(()) => continue,
                }
            }
            let deletes = stream::iter(objects).map(|object| self.delete_one(object));
            (deletes.buffer_unordered(SINGLE_DELETES_AT_ONCE))
                .try_collect::<()>()
                .await?;
        }
        Ok(())
    }

    async fn delete_one(&self, object: String) -> Result<(), Failure> {
        let request = &Request::new(Method::Delete, object);
        let attempt = |idle| async move {
            let mut response = self.0.client.send(request, idle).await?;
            let body = read_document(&mut response, idle).await?;
            match body.trim_ascii() {
                [] => Ok(()),
                body => Err(Failure::unexpected(response.status().as_u16(), body)),
            }
        };
        match self.0.client.retry(attempt).await {
            Err(failure) if failure.is_no_such_key() => Ok(()),
            outcome => outcome,
        }
    }

    /// Each key of a multi-delete fails on its own. Only those that failed are tried again.
    async fn delete_batch(&self, mut objects: Vec<String>) -> Result<(), Failure> {
        let mut tries = self.0.client.tries();
        loop {
            let (request, idle) = (self.delete_request(&objects), tries.idle_limit());
            let parse = |text: &str| DeleteObjectsResponse::parse(text).ok();
            let mut errors = match self.document(&request, idle, "DeleteResult", parse).await {
                Ok(result) => result.errors,
                Err(failure) => {
                    tries.pause(failure).await?;
                    continue;
                }
            };
            errors.retain(|error| error.code != "NoSuchKey");
            let failures = errors.iter().map(|error| {
                let document = ErrorDocument {
                    code: error.code.clone(),
                    message: format!("{}: {}", error.key, error.message),
                    region: None,
                };
                Failure::answer(200, &document)
            });
            match failures.max_by_key(|failure| failure.outlook == Outlook::Final) {
                Some(worst) => tries.pause(worst).await?,
                None => return Ok(()),
            }
            // Never a key that only the server named.
            let failed = |object: &String| errors.iter().any(|error| error.key == *object);
            if objects.iter().filter(|object| failed(object)).count() == errors.len() {
                objects.retain(failed);
            }
        }
    }

    fn delete_request(&self, objects: &[String]) -> Request {
        let objects: Vec<_> = objects.iter().cloned().map(ObjectIdentifier::new).collect();
        let bucket = self.0.client.bucket();
        let mut action = bucket.delete_objects(None, objects.iter());
        action.set_quiet(true);
        let (body, md5) = action.body_with_md5();
        Request {
            query: vec![("delete", String::new())],
            headers: vec![
                ("content-md5", md5),
                ("content-type", "application/xml".into()),
            ],
            body: body.into(),
            ..Request::new(Method::Post, String::new())
        }
    }

    /// One try at a request whose answer is an XML document with this root.
    pub(super) async fn document<T>(
        &self,
        request: &Request,
        idle: Duration,
        root: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T, Failure> {
        let mut response = self.0.client.send(request, idle).await?;
        let body = read_document(&mut response, idle).await?;
        let parsed = in_s3_namespace(&body, root).and_then(|text| parse(&text));
        parsed.ok_or_else(|| Failure::unexpected(response.status().as_u16(), &body))
    }
}

/// `None` if the text is no page. A page with no continuation token ends its list, so it is an error
/// unless it is certain that no key follows.
fn parse_page(text: &str, max_keys: usize) -> Option<Result<ListObjectsV2Response, Failure>> {
    let page = match ListObjectsV2::parse_response(text).ok() {
        Some(page) if page.next_continuation_token.is_some() => return Some(Ok(page)),
        other => other,
    };
    let said: Truncation = quick_xml::de::from_str(text).ok()?;
    let has_marker = said.next_marker.is_some_and(|marker| !marker.is_empty());
    let is_full = page.as_ref().is_some_and(|page| {
        let servers_limit = page.max_keys.map_or(max_keys, usize::from);
        page.contents.len() >= max_keys.min(servers_limit).max(1)
    });
    if said.is_truncated.unwrap_or(has_marker || is_full) {
        return Some(Err(Failure::transient(
            "the server cut the list short and gave no continuation token; foreblk needs \
             ListObjectsV2, and cannot page by marker",
        )));
    }
    page.map(Ok)
}

/// Where to split what follows a list's first page. Nowhere, unless that page is in order and ends
/// on a key that starts with an id.
fn split_points(prefix: &str, page: &[Entry]) -> Vec<String> {
    let starts_with_id = |entry: &&Entry| {
        let digits = entry.key[prefix.len()..].bytes();
        digits.take_while(u8::is_ascii_hexdigit).count() == ID_DIGITS
    };
    let in_order = page.is_sorted_by(|a, b| a.key <= b.key);
    let Some(last) = page.last().filter(starts_with_id).filter(|_| in_order) else {
        return Vec::new();
    };
    let points = (1..16).map(|digit| format!("{prefix}{digit:x}"));
    points.filter(|point| *point > last.key).collect()
}

/// rusty-s3 insists on Amazon's namespace, which other servers omit or spell their own way.
/// A document that is cut off is refused here, lest it pass for a short list.
fn in_s3_namespace(body: &[u8], root: &str) -> Option<String> {
    let element = root_element(std::str::from_utf8(body).ok()?, root)?;
    let (start_tag, rest) = element.trim_end().split_once('>')?;
    let end_tag = format!("</{root}>");
    let content = if start_tag.ends_with('/') {
        ""
    } else {
        rest.strip_suffix(&end_tag)?
    };
    Some(format!("<{root} xmlns=\"{NAMESPACE}\">{content}{end_tag}"))
}
