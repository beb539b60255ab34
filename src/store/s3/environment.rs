//! The `AWS_*` variables and the home directory that one bucket is opened with.
//!
//! Neither the store nor the AWS libraries read the process's own variables, so two buckets in one
//! process can have different servers and identities.

use std::collections::HashMap;
use std::path::PathBuf;

use super::profile::Profile;
use super::settings::{configured_endpoint, parse_endpoint};

/// The variables that override a profile's settings of where a bucket is and how it is written.
const BUCKET_VARIABLES: [&str; 15] = [
    "AWS_ENDPOINT_URL",
    "AWS_ENDPOINT_URL_S3",
    "AWS_ENDPOINT_URL_SSO",
    "AWS_ENDPOINT_URL_SSO_OIDC",
    "AWS_ENDPOINT_URL_STS",
    "AWS_REGION",
    "AWS_DEFAULT_REGION",
    "AWS_USE_FIPS_ENDPOINT",
    "AWS_USE_DUALSTACK_ENDPOINT",
    "AWS_S3_ADDRESSING_STYLE",
    "AWS_CA_BUNDLE",
    "AWS_SERVER_SIDE_ENCRYPTION",
    "AWS_SSE_KMS_KEY_ID",
    "AWS_STORAGE_CLASS",
    "AWS_REQUEST_PAYER",
];

/// How to reach a second bucket, where that differs from what the environment says.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Overrides {
    /// Gives the credentials and every setting. The variables are taken to be the first bucket's.
    pub profile: Option<String>,
    pub endpoint: Option<String>,
}

#[derive(Clone)]
pub struct Environment {
    pub variables: HashMap<String, String>,
    pub home: Option<PathBuf>,
    /// Whether credentials may come only from the profile.
    pub profile_only: bool,
}

impl Environment {
    /// A variable that is empty counts as unset, as it does for the AWS tools.
    pub fn new(
        variables: impl IntoIterator<Item = (String, String)>,
        home: Option<PathBuf>,
    ) -> Self {
        let mut variables: HashMap<_, _> = (variables.into_iter())
            .map(|(name, value)| (name, value.trim().to_owned()))
            .filter(|(name, value)| name.starts_with("AWS_") && !value.is_empty())
            .collect();
        if let Some(profile) = variables.remove("AWS_DEFAULT_PROFILE") {
            variables.entry("AWS_PROFILE".into()).or_insert(profile);
        }
        Self {
            variables,
            home,
            profile_only: false,
        }
    }

    pub fn of_this_process() -> Self {
        let variables = std::env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        Self::new(variables, std::env::home_dir())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(String::as_str)
    }

    pub fn has(&self, name: &str) -> bool {
        self.variables.contains_key(name)
    }

    pub fn with(mut self, overrides: &Overrides) -> Result<Self, String> {
        let had_endpoint = self.has("AWS_ENDPOINT_URL") || self.has("AWS_ENDPOINT_URL_S3");
        if let Some(name) = &overrides.profile {
            (self.variables).retain(|name, _| !BUCKET_VARIABLES.contains(&name.as_str()));
            self.variables.insert("AWS_PROFILE".into(), name.clone());
            self.profile_only = true;
        }
        if let Some(endpoint) = &overrides.endpoint {
            parse_endpoint(endpoint, "--target-endpoint")?;
            (self.variables).insert("AWS_ENDPOINT_URL_S3".into(), endpoint.clone());
        } else if let Some(name) = &overrides.profile
            && had_endpoint
            && configured_endpoint(&self, &Profile::load(&self)?).is_none()
        {
            return Err(format!(
                "the profile {name} names no endpoint and the environment does, so the target \
                 may be there or on Amazon S3: pass --target-endpoint"
            ));
        }
        Ok(self)
    }
}
