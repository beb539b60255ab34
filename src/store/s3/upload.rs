//! Writes objects, each with a checksum that the server verifies before it says yes.
//!
//! CRC-32 costs next to nothing, but some servers refuse it and some ignore it. MD5 works everywhere
//! and is slow. So uploads carry both until an answer shows which kind of server this is.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::Bytes;
use crc_fast::CrcAlgorithm;
use md5::{Digest, Md5};
use rusty_s3::Method;

use super::S3;
use super::client::{Request, read_document};
use super::failure::{ErrorDocument, Failure, Outlook};
use crate::store::{Existing, StoreError, check_key};

const CRC_HEADER: &str = "x-amz-checksum-crc32";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Checksum {
    Both,
    Crc32,
    Md5,
}

impl Checksum {
    fn headers(self, data: &[u8]) -> Vec<(&'static str, String)> {
        let mut headers = Vec::new();
        if self != Self::Md5 {
            let crc = crc_fast::checksum(CrcAlgorithm::Crc32IsoHdlc, data) as u32;
            headers.push((CRC_HEADER, BASE64.encode(crc.to_be_bytes())));
        }
        if self != Self::Crc32 {
            headers.push(("content-md5", BASE64.encode(Md5::digest(data))));
        }
        headers
    }
}

impl S3 {
    pub(super) async fn upload(
        &self,
        key: &str,
        data: Bytes,
        existing: Existing,
    ) -> Result<(), StoreError> {
        check_key(key)?;
        self.require_bucket().await?;
        let checksum = *self.0.checksum.lock();
        let mut outcome = self.put_with(key, &data, existing, checksum).await;
        // Servers word their refusal of a header in many ways, so the test is to go without it.
        let refuses_header = |failure: &Failure| {
            failure.outlook == Outlook::Final && matches!(failure.status, 400 | 501)
        };
        if checksum == Checksum::Both && outcome.as_ref().is_err_and(refuses_header) {
            outcome = self.put_with(key, &data, existing, Checksum::Md5).await;
        }
        outcome.map_err(|failure| {
            let detail = failure.detail.to_ascii_lowercase();
            let names_condition = failure.status == 400 && detail.contains("if-none-match");
            match existing {
                // Older MinIO answers a failed condition as it would on a GET.
                Existing::Keep if matches!(failure.status, 304 | 412) => {
                    StoreError::AlreadyExists(key.to_owned())
                }
                Existing::Keep if failure.is_not_implemented() || names_condition => {
                    StoreError::Unsupported(failure.detail)
                }
                _ => self.error("write", key, failure),
            }
        })
    }

    async fn put_with(
        &self,
        key: &str,
        data: &Bytes,
        existing: Existing,
        checksum: Checksum,
    ) -> Result<(), Failure> {
        let mut request = Request::new(Method::Put, self.object(key));
        request.body = data.clone();
        let data = data.clone();
        let hashed = tokio::task::spawn_blocking(move || checksum.headers(&data)).await;
        request.headers = hashed.map_err(Failure::transient)?;
        (request.headers).push(("content-type", "application/octet-stream".to_owned()));
        (request.headers).extend_from_slice(&self.0.client.settings.write_headers);
        if existing == Existing::Keep {
            request.headers.push(("if-none-match", "*".to_owned()));
        }

        let request = &request;
        let attempt = |idle| async move {
            let mut response = self.0.client.send(request, idle).await?;
            let body = read_document(&mut response, idle).await?;
            let answer = std::mem::take(response.headers_mut());
            // Any web server can say 200. Only a store that took the object names its ETag.
            if !answer.contains_key("etag") || ErrorDocument::parse(&body).is_some() {
                return Err(Failure::unexpected(response.status().as_u16(), &body));
            }
            Ok(answer)
        };
        let answer = self.0.client.retry(attempt).await?;
        self.note_answer(key, &answer).await;
        *self.0.checksum.lock() = match checksum != Checksum::Md5 && answer.contains_key(CRC_HEADER)
        {
            true => Checksum::Crc32,
            false => Checksum::Md5,
        };
        Ok(())
    }
}
