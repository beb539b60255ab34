//! A store in an S3 bucket, under a prefix.
//!
//! "Not found" makes callers decide that a volume has ended or that data is lost, so it is reported
//! only when the server says `NoSuchKey` of a bucket that is known to exist.

mod bulk;
mod client;
mod credentials;
mod dialect;
mod dns;
mod download;
pub(super) mod environment;
mod failure;
pub(super) mod http;
pub(super) mod policies;
mod profile;
mod sdk_http;
pub(super) mod settings;
mod signature;
mod sources;
mod throttle;
pub(super) mod tls;
mod upload;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream};
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::{Body, Entry, Existing, Location, Remark, Store, StoreError, check_key, check_prefix};
use client::Client;
use download::Download;
use environment::{Environment, Overrides};
pub(super) use failure::Patience;
use failure::{Failure, Outlook};
use policies::Notices;
use upload::Checksum;

#[derive(Clone)]
pub struct S3(Arc<Shared>);

struct Shared {
    client: Client,
    /// Empty, or ends in `/`.
    prefix: String,
    bucket_exists: SetOnce<()>,
    checksum: Mutex<Checksum>,
    ignores_ranges: AtomicBool,
    notices: Mutex<Notices>,
}

impl S3 {
    pub fn new(
        bucket: String,
        prefix: String,
        environment: Environment,
        patience: Patience,
    ) -> Result<Self, StoreError> {
        Ok(Self(Arc::new(Shared {
            client: Client::new(bucket, environment, patience).map_err(StoreError::Refused)?,
            prefix,
            bucket_exists: SetOnce::new(),
            checksum: Mutex::new(Checksum::Both),
            ignores_ranges: AtomicBool::new(false),
            notices: Mutex::default(),
        })))
    }

    /// With this process's settings and credentials.
    pub fn open(bucket: String, prefix: String, overrides: &Overrides) -> Result<Self, StoreError> {
        let environment = Environment::of_this_process().with(overrides);
        let environment = environment.map_err(StoreError::Refused)?;
        Self::new(bucket, prefix, environment, Patience::default())
    }

    fn object(&self, key: &str) -> String {
        format!("{}{key}", self.0.prefix)
    }

    /// In a missing bucket, some servers answer a GET with `NoSuchKey`, and let a PUT create it.
    /// A list tells the truth.
    async fn require_bucket(&self) -> Result<(), StoreError> {
        tokio::select! {
            biased;
            // Another request may tell sooner.
            _ = self.0.bucket_exists.wait() => Ok(()),
            listed = self.list_request("", vec![("max-keys", "1".into())], |_| Some(())) => {
                listed.map_err(|failure| self.error("list", "", failure))
            }
        }
    }

    fn error(&self, action: &str, key: &str, failure: Failure) -> StoreError {
        let place = match key {
            "" => self.describe(),
            _ => format!("{key} in {}", self.describe()),
        };
        let message = format!("cannot {action} {place}: {failure}");
        if failure.is_full() {
            return StoreError::Full(message);
        }
        // An object that is deleted while it is being read is absent at the next try.
        if failure.outlook == Outlook::Final && !failure.is_no_such_key() {
            StoreError::Refused(message)
        } else {
            StoreError::Unavailable(message)
        }
    }
}

#[async_trait]
impl Store for S3 {
    fn describe(&self) -> String {
        let settings = &self.0.client.settings;
        let location = Location::S3 {
            bucket: settings.bucket.clone(),
            prefix: self.0.prefix.clone(),
        };
        match &settings.endpoint {
            Some(endpoint) => format!("{location} at {}", endpoint.origin().ascii_serialization()),
            None => location.to_string(),
        }
    }

    fn remarks(&self) -> Vec<Remark> {
        let client = &self.0.client;
        let mut remarks = Vec::new();
        remarks.extend(client.credentials.source().map(Remark::CredentialsFrom));
        let bucket = client.bucket();
        if bucket.region() != client.settings.region {
            remarks.push(Remark::OtherRegion(bucket.region().to_owned()));
        }
        if client.skew_seconds() != 0 {
            remarks.push(Remark::ClockSkew(client.skew_seconds()));
        }
        if self.0.ignores_ranges.load(Relaxed) {
            remarks.push(Remark::IgnoresRanges);
        }
        if *self.0.checksum.lock() == Checksum::Md5 {
            remarks.push(Remark::NeedsMd5);
        }
        let complaint = client.writes.complaint().or(client.reads.complaint());
        remarks.extend(complaint.map(Remark::Busy));
        let notices = self.0.notices.lock();
        let expiring = notices.expiring.clone();
        remarks.extend(expiring.map(|(rule, writes)| Remark::Expires { rule, writes }));
        remarks.extend(notices.versioned.then_some(Remark::Versioned));
        remarks
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Body, StoreError> {
        check_key(key)?;
        match Download::start(self.clone(), key, range).await {
            Ok(download) => {
                let _ = self.0.bucket_exists.set(());
                Ok(stream::try_unfold(download, Download::next).boxed())
            }
            Err(failure) if failure.is_no_such_key() => {
                self.require_bucket().await?;
                Err(StoreError::NotFound(key.to_owned()))
            }
            Err(failure) => Err(self.error("read", key, failure)),
        }
    }

    async fn put(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.upload(key, data, Existing::Replace).await
    }

    async fn put_new(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.upload(key, data, Existing::Keep).await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        keys.iter().try_for_each(|key| check_key(key))?;
        (self.delete_all(keys).await).map_err(|failure| self.error("delete from", "", failure))
    }

    async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Vec<Entry>, StoreError> {
        check_prefix(prefix)?;
        (self.list_all(prefix, after).await).map_err(|failure| self.error("list", prefix, failure))
    }

    async fn now(&self) -> Result<Option<Timestamp>, StoreError> {
        // The bucket is known to exist only once the server has answered.
        self.require_bucket().await?;
        Ok(self.0.client.server_time())
    }
}
