//! Lists and deletes, which S3 does a thousand keys at a time.

use futures::{StreamExt, TryStreamExt, stream};
use rusty_s3::Method;
use rusty_s3::actions::{
    DeleteObjectsResponse, ListObjectsV2, ListObjectsV2Response, ObjectIdentifier,
};

use super::S3;
use super::client::{Request, read_document};
use super::failure::{ErrorDocument, Failure, Outlook, Tries, root_element};
use crate::store::{Entry, check_key};

const KEYS_PER_REQUEST: usize = 1000;
const SINGLE_DELETES_AT_ONCE: usize = 16;
const NAMESPACE: &str = "http://s3.amazonaws.com/doc/2006-03-01/";

impl S3 {
    pub(super) async fn list_all(
        &self,
        prefix: &str,
        after: Option<&str>,
    ) -> Result<Vec<Entry>, Failure> {
        let mut entries = Vec::new();
        let mut from = after.map(|key| ("start-after", self.object(key)));
        loop {
            let page = self.list_page(prefix, from.clone()).await?;
            for object in page.contents {
                let key = object.key.strip_prefix(&self.0.prefix).unwrap_or_default();
                // Consoles leave folder markers, which are no keys of ours.
                if key.starts_with(prefix) && Some(key) > after && check_key(key).is_ok() {
                    let size = (object.size)
                        .ok_or_else(|| Failure::transient("the list gives no size for a key"))?;
                    let key = key.to_owned();
                    let modified = object.last_modified.and_then(|time| time.parse().ok());
                    entries.push(Entry {
                        key,
                        size,
                        modified,
                    });
                }
            }
            let next = (page.next_continuation_token).map(|token| ("continuation-token", token));
            match next {
                None => break,
                _ if next == from => return Err(Failure::transient("the list repeats a page")),
                _ => from = next,
            }
        }
        entries.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        entries.dedup_by(|a, b| a.key == b.key);
        Ok(entries)
    }

    pub(super) async fn list_page(
        &self,
        prefix: &str,
        parameter: Option<(&'static str, String)>,
    ) -> Result<ListObjectsV2Response, Failure> {
        let mut request = Request::new(Method::Get, String::new());
        // No `encoding-type`: some servers claim to honour it and do not, which garbles `+` and `%`.
        request.query = vec![("list-type", "2".into()), ("prefix", self.object(prefix))];
        request.query.extend(parameter);
        let mut tries = self.0.client.tries();
        loop {
            let parse = |text: &str| ListObjectsV2::parse_response(text).ok();
            match (self.document(&request, &tries, "ListBucketResult", parse)).await {
                Ok(page) => {
                    let _ = self.0.bucket_exists.set(());
                    return Ok(page);
                }
                Err(failure) => tries.pause(failure).await?,
            }
        }
    }

    pub(super) async fn delete_all(&self, keys: &[String]) -> Result<(), Failure> {
        for batch in keys.chunks(KEYS_PER_REQUEST) {
            let objects: Vec<String> = batch.iter().map(|key| self.object(key)).collect();
            if objects.len() > 1 {
                match self.delete_batch(objects.clone()).await {
                    Err(failure) if failure.is_not_implemented() || failure.status == 405 => {}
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
        let request = Request::new(Method::Delete, object);
        let mut tries = self.0.client.tries();
        loop {
            let attempt = async {
                let mut response = self.0.client.send(&request, tries.idle_limit()).await?;
                let body = read_document(&mut response, tries.idle_limit()).await?;
                match body.trim_ascii() {
                    [] => Ok(()),
                    body => Err(Failure::unexpected(response.status().as_u16(), body)),
                }
            };
            match attempt.await {
                Err(failure) if !failure.is_no_such_key() => tries.pause(failure).await?,
                _ => return Ok(()),
            }
        }
    }

    /// Each key of a multi-delete fails on its own. Only those that failed are tried again.
    async fn delete_batch(&self, mut objects: Vec<String>) -> Result<(), Failure> {
        let mut tries = self.0.client.tries();
        loop {
            let request = self.delete_request(&objects);
            let parse = |text: &str| DeleteObjectsResponse::parse(text).ok();
            let mut errors = match self.document(&request, &tries, "DeleteResult", parse).await {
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
        tries: &Tries,
        root: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T, Failure> {
        let mut response = self.0.client.send(request, tries.idle_limit()).await?;
        let body = read_document(&mut response, tries.idle_limit()).await?;
        let parsed = in_s3_namespace(&body, root).and_then(|text| parse(&text));
        parsed.ok_or_else(|| Failure::unexpected(response.status().as_u16(), &body))
    }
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
