//! What a bucket does to objects by itself: its lifecycle rules, and versioning.

use std::collections::BTreeMap;
use std::time::Duration;

use http::HeaderMap;
use rusty_s3::Method;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use tokio::time::{Instant, timeout};

use super::S3;
use super::client::{Request, header};
use super::failure::{Failure, printable};
use crate::store::{Location, StoreError};

const WARN_EVERY: Duration = Duration::from_secs(3600);
/// A write waits no longer than this for the rules.
const LOOK_UP_TIMEOUT: Duration = Duration::from_secs(10);
/// The most that a bucket can have.
const MAX_RULES: usize = 1000;

/// Whether objects of this class must be restored before they can be read.
pub fn is_archive(class: &str) -> bool {
    let archives = ["GLACIER", "DEEP_ARCHIVE"];
    archives.iter().any(|name| name.eq_ignore_ascii_case(class))
}

/// Each part is `None` if the server does not offer it, and an error if it will not tell.
pub struct Policies {
    /// The enabled rules that can match a key of the store.
    pub rules: Result<Option<Vec<LifecycleRule>>, StoreError>,
    pub versioning: Result<Option<bool>, StoreError>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LifecycleRule {
    pub id: String,
    /// What the keys that it matches start with, less the store's own prefix.
    pub prefix: String,
    /// Whether it deletes current objects.
    pub expires: bool,
    /// The class that it moves current objects to, if they cannot be read there.
    pub archives_to: Option<String>,
    pub expires_old_versions: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Lifecycle {
    rule: Vec<Rule>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Rule {
    #[serde(rename = "ID")]
    id: String,
    status: String,
    /// From before there were filters.
    prefix: String,
    filter: Filter,
    expiration: Expiration,
    transition: Vec<Transition>,
    noncurrent_version_expiration: Option<IgnoredAny>,
}

/// A bound on size is passed over, since a store has objects of every size.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Filter {
    prefix: String,
    tag: Vec<IgnoredAny>,
    and: Option<Box<Filter>>,
}

/// With neither field, it removes only delete markers.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Expiration {
    days: Option<String>,
    date: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Transition {
    storage_class: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Versioning {
    status: String,
}

impl Rule {
    /// What the rule means for the store under `root`, whose objects have no tags.
    fn within(self, root: &str) -> Option<LifecycleRule> {
        let filter = self.filter.and.as_deref().unwrap_or(&self.filter);
        if self.status != "Enabled" || !filter.tag.is_empty() {
            return None;
        }
        let prefix = match filter.prefix.as_str() {
            "" => self.prefix.as_str(),
            prefix => prefix,
        };
        let covers_root = root.starts_with(prefix).then_some("");
        let mut classes = self.transition.iter().map(|step| &step.storage_class);
        Some(LifecycleRule {
            id: printable(&self.id),
            prefix: covers_root.or(prefix.strip_prefix(root))?.to_owned(),
            expires: self.expiration.days.is_some() || self.expiration.date.is_some(),
            archives_to: classes.find(|class| is_archive(class)).cloned(),
            expires_old_versions: self.noncurrent_version_expiration.is_some(),
        })
    }
}

/// `None` for a directory, and for a bucket that cannot be opened.
pub async fn bucket_policies(location: &str) -> Option<Policies> {
    let Location::S3 { bucket, prefix } = location.parse().ok()? else {
        return None;
    };
    let store = S3::open(bucket, prefix, &Default::default()).ok()?;
    let (rules, versioning) = futures::join!(store.rules(), store.versioning());
    Some(Policies { rules, versioning })
}

impl S3 {
    async fn rules(&self) -> Result<Option<Vec<LifecycleRule>>, StoreError> {
        let lifecycle = self.bucket_setting::<Lifecycle>("lifecycle", "LifecycleConfiguration");
        Ok(lifecycle.await?.map(|lifecycle| {
            let rules = lifecycle.rule.into_iter();
            Vec::from_iter(rules.filter_map(|rule| rule.within(&self.0.prefix)))
        }))
    }

    async fn versioning(&self) -> Result<Option<bool>, StoreError> {
        let found = self.bucket_setting::<Versioning>("versioning", "VersioningConfiguration");
        Ok(found.await?.map(|found| found.status == "Enabled"))
    }

    async fn bucket_setting<T: DeserializeOwned + Default>(
        &self,
        name: &'static str,
        root: &str,
    ) -> Result<Option<T>, StoreError> {
        let mut request = Request::new(Method::Get, String::new());
        request.query.push((name, String::new()));
        let parse = |text: &str| quick_xml::de::from_str(text).ok();
        let attempt = |idle| self.document(&request, idle, root, parse);
        let failure = match self.0.client.retry(attempt).await {
            Ok(setting) => return Ok(Some(setting)),
            Err(failure) if failure.code == format!("NoSuch{root}") => {
                return Ok(Some(T::default()));
            }
            Err(failure) if failure.is_not_offered() => return Ok(None),
            // The usual advice is about other permissions.
            Err(failure) if failure.code == "AccessDenied" => Failure::refused("access denied"),
            Err(failure) => failure,
        };
        Err(self.error(&format!("read the {name} setting of"), "", failure))
    }
}

/// What the answers to writes have said of the bucket's policies.
#[derive(Default)]
pub struct Notices {
    /// The last rule that was to delete a written object, and how many writes were told so.
    pub expiring: Option<(String, u64)>,
    pub versioned: bool,
    /// For each rule that was named lately: since when, and whether it deletes current objects.
    rules: BTreeMap<String, (Instant, bool)>,
}

impl S3 {
    /// Warns if the answer to a write says that the object will be deleted.
    pub(super) async fn note_answer(&self, key: &str, answer: &HeaderMap) {
        let versioned = header(answer, "x-amz-version-id").is_some_and(|id| id != "null");
        self.0.notices.lock().versioned |= versioned;
        let field = |name: &str| {
            let (_, rest) =
                header(answer, "x-amz-expiration")?.split_once(&format!("{name}=\""))?;
            rest.split('"').next().map(printable)
        };
        let Some(date) = field("expiry-date") else {
            return;
        };
        let rule = field("rule-id").unwrap_or_default();
        let known = {
            let rules = &mut self.0.notices.lock().rules;
            rules.retain(|_, (since, _)| since.elapsed() < WARN_EVERY);
            rules.get(&rule).map(|(_, deletes)| *deletes)
        };
        let deletes = match known {
            Some(deletes) => deletes,
            // Ceph also names a rule that deletes only old versions.
            None => !(versioned && self.spares_current_objects(&rule).await),
        };
        let mut notices = self.0.notices.lock();
        if known.is_none() {
            if notices.rules.len() >= MAX_RULES {
                notices.rules.pop_first();
            }
            let earlier = notices
                .rules
                .insert(rule.clone(), (Instant::now(), deletes));
            if deletes && earlier.is_none() {
                tracing::warn!(
                    "the bucket's lifecycle rule {rule:?} will delete {key} on {date}, and disks \
                     will be lost; remove the rule, or keep it away from this store's prefix"
                );
            }
        }
        if deletes {
            let writes = notices.expiring.as_ref().map_or(0, |(_, writes)| *writes);
            notices.expiring = Some((rule, writes + 1));
        }
    }

    /// False in doubt.
    async fn spares_current_objects(&self, id: &str) -> bool {
        let Ok(Ok(Some(rules))) = timeout(LOOK_UP_TIMEOUT, self.rules()).await else {
            return false;
        };
        rules.iter().any(|rule| rule.id == id && !rule.expires)
    }
}
