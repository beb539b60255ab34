//! What a bucket does to objects by itself: its lifecycle rules, archive tiers and versioning.

use std::collections::BTreeMap;
use std::time::Duration;

use http::HeaderMap;
use rusty_s3::Method;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use tokio::time::{Instant, timeout};

use super::S3;
use super::client::{Request, header, read_document};
use super::failure::{ErrorDocument, Failure, printable};
use crate::store::StoreError;

const WARN_EVERY: Duration = Duration::from_secs(3600);
/// A write waits no longer than this for the rules.
const LOOK_UP_TIMEOUT: Duration = Duration::from_secs(10);
/// The most that a bucket can have.
const MAX_RULES: usize = 1000;
const INTELLIGENT_TIERING: &str = "INTELLIGENT_TIERING";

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
    /// Like `rules`, for the archive tiers of Intelligent-Tiering.
    pub archive_tiers: Result<Option<Vec<ArchiveTier>>, StoreError>,
    /// Whether this host writes objects in that class.
    pub writes_tiered: bool,
}

/// A setting that archives objects in Intelligent-Tiering once they have gone unread for months.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ArchiveTier {
    pub id: String,
    /// As in a [`LifecycleRule`].
    pub prefix: String,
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
    /// Whether it moves current objects to Intelligent-Tiering.
    pub starts_tiering: bool,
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

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct TieringPage {
    intelligent_tiering_configuration: Vec<Tiering>,
    next_continuation_token: String,
}

/// Every tier that such a configuration can name is an archive.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Tiering {
    id: String,
    status: String,
    filter: Filter,
}

impl Filter {
    /// What the keys that it matches start with in the store under `root`, if it matches any. The
    /// store's objects have no tags.
    fn within(&self, root: &str) -> Option<String> {
        let filter = self.and.as_deref().unwrap_or(self);
        let covers_root = root.starts_with(&filter.prefix).then_some("");
        let prefix = covers_root.or(filter.prefix.strip_prefix(root))?;
        filter.tag.is_empty().then(|| prefix.to_owned())
    }
}

impl Rule {
    /// What the rule means for the store under `root`.
    fn within(mut self, root: &str) -> Option<LifecycleRule> {
        if self.status != "Enabled" {
            return None;
        }
        if self.filter.prefix.is_empty() {
            self.filter.prefix = self.prefix;
        }
        let classes = || self.transition.iter().map(|step| &step.storage_class);
        Some(LifecycleRule {
            id: printable(&self.id),
            prefix: self.filter.within(root)?,
            expires: self.expiration.days.is_some() || self.expiration.date.is_some(),
            archives_to: classes().find(|class| is_archive(class)).cloned(),
            starts_tiering: classes().any(|class| class == INTELLIGENT_TIERING),
            expires_old_versions: self.noncurrent_version_expiration.is_some(),
        })
    }
}

impl Tiering {
    fn within(self, root: &str) -> Option<ArchiveTier> {
        let prefix = self.filter.within(root)?;
        let id = printable(&self.id);
        (self.status == "Enabled").then_some(ArchiveTier { id, prefix })
    }
}

impl S3 {
    pub async fn policies(&self) -> Policies {
        let (rules, versioning, archive_tiers) =
            futures::join!(self.rules(), self.versioning(), self.archive_tiers());
        let mut headers = self.0.client.settings.write_headers.iter();
        Policies {
            rules,
            versioning,
            archive_tiers,
            writes_tiered: headers.any(|(_, value)| value == INTELLIGENT_TIERING),
        }
    }

    async fn archive_tiers(&self) -> Result<Option<Vec<ArchiveTier>>, StoreError> {
        const NAME: &str = "intelligent-tiering";
        let mut tiers = Vec::new();
        let mut token = None;
        for _ in 0..MAX_RULES {
            let mut request = Request::new(Method::Get, String::new());
            request.query.push((NAME, String::new()));
            request.query.extend(token);
            let attempt = |idle| self.tiering_page(&request, idle);
            let page = match self.0.client.retry(attempt).await {
                Ok(page) => page,
                Err(failure) => return self.unread_setting(NAME, failure),
            };
            let found = page.intelligent_tiering_configuration.into_iter();
            tiers.extend(found.filter_map(|tiering| tiering.within(&self.0.prefix)));
            if page.next_continuation_token.is_empty() {
                return Ok(Some(tiers));
            }
            token = Some(("continuation-token", page.next_continuation_token));
        }
        self.unread_setting(NAME, Failure::refused("its list does not end"))
    }

    /// Any root element will do: servers give this document different names.
    async fn tiering_page(
        &self,
        request: &Request,
        idle: Duration,
    ) -> Result<TieringPage, Failure> {
        let mut response = self.0.client.send(request, idle).await?;
        let body = read_document(&mut response, idle).await?;
        let page = quick_xml::de::from_reader(&body[..]).ok();
        (page.filter(|_| ErrorDocument::parse(&body).is_none()))
            .ok_or_else(|| Failure::unexpected(response.status().as_u16(), &body))
    }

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
        match self.0.client.retry(attempt).await {
            Ok(setting) => Ok(Some(setting)),
            Err(failure) if failure.code == format!("NoSuch{root}") => Ok(Some(T::default())),
            Err(failure) => self.unread_setting(name, failure),
        }
    }

    fn unread_setting<T>(&self, name: &str, mut failure: Failure) -> Result<Option<T>, StoreError> {
        if failure.is_not_offered() {
            return Ok(None);
        }
        if failure.code == "AccessDenied" {
            // The usual advice is about other permissions.
            failure = Failure::refused("access denied");
        }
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
