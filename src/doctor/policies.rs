//! Judges what a bucket will do to the disks by itself.
//!
//! Its settings tell the most, but need their own permissions. The answers to `doctor`'s writes need
//! none, but tell only of rules that match those keys. Either can condemn a bucket.

use super::{Finding, Verdict};
use crate::catalog::keys;
use crate::store::{LifecycleRule, Policies, Remark};

/// The folders that disks need. The last holds the keys of an encrypted store.
const DATA: [&str; 5] = [
    keys::IMAGES,
    keys::VOLUMES,
    keys::STREAMS,
    keys::INTENTS,
    "encryption/",
];

pub fn judge(policies: &Policies, remarks: &[Remark]) -> [Finding; 2] {
    let rules = policies.rules.iter().flatten().flatten();
    let rules = Vec::from_iter(rules);
    [
        lifecycle(policies, &rules, remarks),
        versioning(policies, &rules, remarks),
    ]
}

fn matches_data(rule: &LifecycleRule) -> bool {
    let prefix = rule.prefix.as_str();
    (DATA.iter()).any(|folder| folder.starts_with(prefix) || prefix.starts_with(folder))
}

fn lifecycle(policies: &Policies, rules: &[&LifecycleRule], remarks: &[Remark]) -> Finding {
    const CHECK: &str = "lifecycle";
    let by_settings = rules.iter().filter(|rule| matches_data(rule));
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

fn versioning(policies: &Policies, rules: &[&LifecycleRule], remarks: &[Remark]) -> Finding {
    const CHECK: &str = "versioning";
    if policies.versioning != Ok(Some(true)) && !remarks.contains(&Remark::Versioned) {
        return Verdict::Ok.on(CHECK, "off");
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
