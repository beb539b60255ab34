//! Where credentials come from: the environment, a profile and its chain of roles, or the host.
//!
//! The first source that is configured is the only one tried: a broken source is an error, never a
//! silent change of identity.

use std::error::Error as _;

use reqsign_aws_v4::{
    AssumeRoleCredentialProvider, AssumeRoleWithWebIdentityCredentialProvider as WebIdentity,
    Credential, ECSCredentialProvider, EnvCredentialProvider, IMDSv2CredentialProvider, Profile,
    ProfileCredentialProvider, RequestSigner, SSOCredentialProvider, StaticCredentialProvider,
};
use reqsign_core::{Context, Error, ProvideCredential, Signer};
use serde::Deserialize;

use super::context::PROFILE_ONLY;
use super::failure::{Failure, printable};
use super::settings::{load_profile, region_of};

const SESSION_NAME: &str = "foreblk";

/// Credentials, and their source in words.
pub async fn fetch(context: &Context) -> Result<(String, Credential), Failure> {
    let set = |name| context.env_var(name).is_some();
    let profile = load_profile(context, None).await;
    // Such a profile says what the environment's keys are for.
    let builds_on_keys = profile.as_ref().is_ok_and(|profile| {
        value(profile, "credential_source").is_some_and(|s| s.eq_ignore_ascii_case("environment"))
    });
    if !(set(PROFILE_ONLY) || set("AWS_PROFILE") && builds_on_keys) {
        if set("AWS_ACCESS_KEY_ID") != set("AWS_SECRET_ACCESS_KEY") {
            return Err(Failure::refused(
                "set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or neither",
            ));
        }
        if set("AWS_ACCESS_KEY_ID") {
            return named("the environment", EnvCredentialProvider::new(), context).await;
        }
        if set("AWS_WEB_IDENTITY_TOKEN_FILE") {
            return named("the web identity role", WebIdentity::new(), context).await;
        }
    }

    let profile = profile.map_err(Failure::refused)?;
    let source = describe(&profile);
    if let Some(credential) = from_profile(context, profile).await? {
        return Ok((source, credential));
    }
    if set(PROFILE_ONLY) {
        return Err(Failure::refused(format!("{source} has no credentials")));
    }

    if set("AWS_CONTAINER_CREDENTIALS_FULL_URI") || set("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI") {
        return named("the container role", ECSCredentialProvider::new(), context).await;
    }
    let use_instance_role = match context.env_var("AWS_EC2_METADATA_DISABLED") {
        Some(disabled) => disabled.eq_ignore_ascii_case("false"),
        None => set("AWS_EC2_METADATA_SERVICE_ENDPOINT"),
    };
    if use_instance_role {
        let provider = IMDSv2CredentialProvider::new();
        return named("the instance role", provider, context).await;
    }
    Err(Failure::refused(format!(
        "no credentials in the environment or in {source}: set AWS_ACCESS_KEY_ID and \
         AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or AWS_EC2_METADATA_DISABLED=false for an \
         instance role"
    )))
}

fn describe(profile: &Profile) -> String {
    format!("the profile {}", profile.name())
}

fn fault(profile: &Profile, what: &str) -> Failure {
    Failure::refused(printable(&format!("{} {what}", describe(profile))))
}

fn value<'a>(profile: &'a Profile, key: &str) -> Option<&'a str> {
    profile.get(key).filter(|value| !value.is_empty())
}

fn has_keys(profile: &Profile) -> bool {
    let keys = ["aws_access_key_id", "aws_secret_access_key"];
    keys.iter().any(|key| value(profile, key).is_some())
}

/// Follows `source_profile` down to credentials, then assumes each role on the way back. `None` if
/// the profile says nothing of credentials.
async fn from_profile(
    context: &Context,
    mut profile: Profile,
) -> Result<Option<Credential>, Failure> {
    let region = region_of(&profile);
    let mut roles: Vec<(String, Profile)> = Vec::new();
    let mut credential = loop {
        let is_in_chain = |name: &str| roles.iter().any(|(_, role)| role.name() == name);
        // A source's own keys beat its role, as in the AWS tools, so a profile can be its own source.
        let is_last = !roles.is_empty() && (has_keys(&profile) || is_in_chain(profile.name()));
        let Some(role) = value(&profile, "role_arn").filter(|_| !is_last) else {
            match without_role(context, &profile).await? {
                Some(credential) => break credential,
                None if is_last => return Err(fault(&profile, "is its own source_profile")),
                None if roles.is_empty() => return Ok(None),
                None => return Err(fault(&profile, "is a source_profile with no credentials")),
            }
        };
        let (role, source) = (role.to_owned(), describe(&profile));
        if let Some(token) = value(&profile, "web_identity_token_file") {
            let provider = WebIdentity::with_config(role, token.into());
            break ask(&source, provider, context).await?;
        }
        let base = ["source_profile", "credential_source"].map(|key| value(&profile, key));
        match base {
            [Some(name), None] => {
                let next = load_profile(context, Some(name)).await;
                let next = next.map_err(Failure::refused)?;
                roles.push((role, std::mem::replace(&mut profile, next)));
            }
            [None, Some(kind)] => {
                let credential = credential_source(context, &profile, kind).await?;
                roles.push((role, profile));
                break credential;
            }
            _ => {
                let what = "has a role_arn, so it needs either source_profile or credential_source";
                return Err(fault(&profile, what));
            }
        }
    };
    for (role, profile) in roles.into_iter().rev() {
        credential = assume(context, &profile, role, &credential, &region).await?;
    }
    Ok(Some(credential))
}

async fn without_role(context: &Context, profile: &Profile) -> Result<Option<Credential>, Failure> {
    let (source, has) = (describe(profile), |key| value(profile, key).is_some());
    let credential = if has_keys(profile) {
        let provider = ProfileCredentialProvider::new().with_profile(profile.name());
        ask(&source, provider, context).await
    } else if has("sso_account_id") {
        let provider = SSOCredentialProvider::new().with_profile(profile.name());
        ask(&source, provider, context).await
    } else if let Some(command) = value(profile, "credential_process") {
        let printed = run_process(context, command).await;
        printed.map_err(|why| fault(profile, &format!("has a credential process that {why}")))
    } else {
        let half_done = [
            ("source_profile", "role_arn"),
            ("credential_source", "role_arn"),
            ("web_identity_token_file", "role_arn"),
            ("sso_session", "sso_account_id"),
            ("sso_role_name", "sso_account_id"),
        ];
        match (half_done.iter()).find(|&&(key, needs)| has(key) && !has(needs)) {
            Some((key, needs)) => Err(fault(profile, &format!("has {key} but no {needs}"))),
            None => return Ok(None),
        }
    };
    credential.map(Some)
}

async fn credential_source(
    context: &Context,
    profile: &Profile,
    kind: &str,
) -> Result<Credential, Failure> {
    let source = format!("the credential_source of {}", describe(profile));
    match kind.to_ascii_lowercase().as_str() {
        "environment" => ask(&source, EnvCredentialProvider::new(), context).await,
        "ecscontainer" => ask(&source, ECSCredentialProvider::new(), context).await,
        "ec2instancemetadata" => ask(&source, IMDSv2CredentialProvider::new(), context).await,
        _ => Err(fault(
            profile,
            "needs a credential_source of Environment, EcsContainer or Ec2InstanceMetadata",
        )),
    }
}

async fn assume(
    context: &Context,
    profile: &Profile,
    role: String,
    base: &Credential,
    region: &str,
) -> Result<Credential, Failure> {
    if value(profile, "mfa_serial").is_some() {
        let what = "needs an MFA code, which foreblk cannot ask for; use a credential_process";
        return Err(fault(profile, what));
    }
    let mut keys = StaticCredentialProvider::new(&base.access_key_id, &base.secret_access_key);
    if let Some(token) = &base.session_token {
        keys = keys.with_session_token(token);
    }
    let signer = Signer::new(context.clone(), keys, RequestSigner::new("sts", region));
    let session = value(profile, "role_session_name").unwrap_or(SESSION_NAME);
    let mut provider = AssumeRoleCredentialProvider::new(role, signer)
        .with_role_session_name(session.into())
        .with_region(region.into())
        .with_regional_sts_endpoint();
    if let Some(id) = value(profile, "external_id") {
        provider = provider.with_external_id(id.into());
    }
    if let Some(seconds) = value(profile, "duration_seconds") {
        let bad = |_| fault(profile, "has a duration_seconds that is not a number");
        provider = provider.with_duration_seconds(seconds.parse().map_err(bad)?);
    }
    ask(&describe(profile), provider, context).await
}

/// Splits the command as a shell would, and runs it without one. No error quotes what it printed.
async fn run_process(context: &Context, command: &str) -> Result<Credential, String> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Printed {
        version: u32,
        access_key_id: String,
        secret_access_key: String,
        session_token: Option<String>,
        expiration: Option<String>,
    }
    let words = shlex::split(command).ok_or("leaves a quote open")?;
    let words = Vec::from_iter(words.iter().map(String::as_str));
    let (program, arguments) = words.split_first().ok_or("is empty")?;
    let output = context.command_execute(program, arguments).await;
    let output = output.map_err(|error| format!("failed: {error}"))?;
    if !output.success() {
        let status = output.status;
        return Err(format!("exited with {status}; run it by hand to see why"));
    }
    let printed = serde_json::from_slice::<Printed>(&output.stdout).ok();
    let printed = (printed.filter(|printed| printed.version == 1))
        .ok_or("does not print JSON with Version 1, AccessKeyId and SecretAccessKey")?;
    Ok(Credential {
        access_key_id: printed.access_key_id,
        secret_access_key: printed.secret_access_key,
        session_token: printed.session_token.filter(|token| !token.is_empty()),
        // Without a readable expiry, they are fetched again as often as lasting ones.
        expires_in: printed.expiration.and_then(|time| time.parse().ok()),
    })
}

async fn named(
    source: &str,
    provider: impl ProvideCredential<Credential = Credential>,
    context: &Context,
) -> Result<(String, Credential), Failure> {
    Ok((source.to_owned(), ask(source, provider, context).await?))
}

async fn ask(
    source: &str,
    provider: impl ProvideCredential<Credential = Credential>,
    context: &Context,
) -> Result<Credential, Failure> {
    match provider.provide_credential(context).await {
        Ok(Some(credential)) => Ok(credential),
        Ok(None) => Err(Failure::refused(format!(
            "the settings for credentials from {source} are incomplete"
        ))),
        Err(error) => {
            // Other causes are parsers' errors, which may quote a secret.
            let cause = error
                .source()
                .and_then(|cause| cause.downcast_ref::<Error>());
            let cause = cause.map(|cause| format!(": {cause}")).unwrap_or_default();
            let detail = printable(&format!("no credentials from {source}: {error}{cause}"));
            Err(if error.is_retryable() {
                Failure::transient(detail)
            } else {
                Failure::refused(detail)
            })
        }
    }
}
