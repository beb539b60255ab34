//! Judges what a bucket will do to the disks by itself.
//!
//! Its settings tell the most, but need their own permissions. The answers to `doctor`'s writes need
//! none, but tell only of rules that match those keys. Either can condemn a bucket.

use super::{Finding, Verdict};
use crate::catalog::keys;
use crate::store::{ArchiveTier, LifecycleRule, Policies, Remark};

/// The folders that disks need. The last holds the keys of an encrypted store.
const DATA: [&str; 5] = [
    keys::STORE,
    keys::NAMES,
    keys::STREAMS,
    keys::INTENTS,
    "encryption/",
];

pub fn judge(policies: &Policies, remarks: &[Remark]) -> Vec<Finding> {
    let rules = policies.rules.iter().flatten().flatten();
    let rules = Vec::from_iter(rules);
    let mut findings = vec![
        lifecycle(policies, &rules, remarks),
        versioning(policies, &rules, remarks),
    ];
    findings.extend(tiering(policies, &rules));
    findings
}

fn matches_data(prefix: &str) -> bool {
    (DATA.iter()).any(|folder| folder.starts_with(prefix) || prefix.starts_with(folder))
}

fn lifecycle(policies: &Policies, rules: &[&LifecycleRule], remarks: &[Remark]) -> Finding {
    const CHECK: &str = "lifecycle";
    let by_settings = rules.iter().filter(|rule| matches_data(&rule.prefix));
    let by_settings = by_settings.filter_map(|rule| match &rule.archives_to {
        _ if rule.expires => Some(format!("the rule {:?} will delete disks", rule.id)),
        Some(class) => Some(format!(
            "the rule {:?} will move disks to {class}, where they cannot be read",
            rule.id
        )),
        None => None,
    });
    let by_answers = remarks.iter().filter_map(|remark| match remark {
        // A rule that has been read has been judged on what it says.
        Remark::Expires { rule, .. } if rules.iter().all(|read| read.id != *rule) => {
            Some(format!("the rule {rule:?} will delete disks"))
        }
        _ => None,
    });
    let harms = Vec::from_iter(by_settings.chain(by_answers)).join(", and ");
    if !harms.is_empty() {
        let advice = "an old object may hold live data, so keep such rules away from this prefix";
        return Verdict::Failed.on(CHECK, format!("{harms}; {advice}"));
    }
    match &policies.rules {
        Ok(Some(_)) => Verdict::Ok.on(CHECK, "no rule deletes or archives disks"),
        Ok(None) => Verdict::Ok.on(CHECK, "the server offers no lifecycle rules"),
        Err(error) => Verdict::Warning.on(
            CHECK,
            format!(
                "a write is given no expiry, but other rules may apply: {error}; allow \
                 s3:GetLifecycleConfiguration, or look at them yourself"
            ),
        ),
    }
}

/// Says nothing of a bucket that has no archive tier and no object in Intelligent-Tiering.
fn tiering(policies: &Policies, rules: &[&LifecycleRule]) -> Option<Finding> {
    const CHECK: &str = "tiering";
    let starts_tiering = |rule: &&LifecycleRule| rule.starts_tiering && matches_data(&rule.prefix);
    let in_use = policies.writes_tiered || rules.iter().any(starts_tiering);
    let mut tiers = match &policies.archive_tiers {
        Ok(tiers) => tiers.iter().flatten(),
        Err(error) => {
            let detail = format!(
                "disks are in Intelligent-Tiering, which may archive them: {error}; allow \
                 s3:GetIntelligentTieringConfiguration, or look at its archive tiers yourself"
            );
            return in_use.then(|| Verdict::Warning.on(CHECK, detail));
        }
    };
    let Some(ArchiveTier { id, .. }) = tiers.find(|tier| matches_data(&tier.prefix)) else {
        return in_use.then(|| Verdict::Ok.on(CHECK, "no archive tier takes disks"));
    };
    let (verdict, what) = if in_use {
        (Verdict::Failed, "disks")
    } else {
        (Verdict::Warning, "disks that any host writes in that class")
    };
    let detail = format!(
        "the Intelligent-Tiering configuration {id:?} will archive {what}, and they then cannot \
         be read; keep its archive tiers away from this prefix"
    );
    Some(verdict.on(CHECK, detail))
}

/// Only the bucket's setting can tell: Cloudflare R2 and Garage name a version in the answer to a
/// write, and keep none.
fn versioning(policies: &Policies, rules: &[&LifecycleRule], remarks: &[Remark]) -> Finding {
    const CHECK: &str = "versioning";
    match &policies.versioning {
        Ok(Some(true)) => {}
        Err(error) if remarks.contains(&Remark::Versioned) => {
            let detail = format!(
                "unknown: {error}; allow s3:GetBucketVersioning, or see for yourself that the \
                 bucket keeps no old versions"
            );
            return Verdict::Warning.on(CHECK, detail);
        }
        _ => return Verdict::Ok.on(CHECK, "off"),
    }
    let frees_space = |rule: &&&LifecycleRule| {
        rule.expires_old_versions && keys::STREAMS.starts_with(&rule.prefix)
    };
    match rules.iter().find(frees_space) {
        Some(rule) => Verdict::Ok.on(
            CHECK,
            format!("on, and the rule {:?} deletes old versions", rule.id),
        ),
        None => Verdict::Warning.on(
            CHECK,
            "on, so garbage collection and removals free no space; suspend it, or add a rule \
             that expires noncurrent versions",
        ),
    }
}
