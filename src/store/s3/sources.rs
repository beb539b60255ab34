//! Chooses the source of credentials, and has aws-config fetch them from it.
//!
//! The first source that is configured is the only one tried: a broken source is an error, never a
//! silent change of identity. aws-config would go on to the next source, and at last to the
//! instance's metadata address, so it is shown only the settings of the chosen one.

use std::collections::HashMap;
use std::time::SystemTime;

use aws_config::profile::Profile as Section;
use aws_config::retry::RetryConfig;
use aws_config::{BehaviorVersion, Region};
use aws_credential_types::Credentials;
use aws_credential_types::provider::ProvideCredentials;
use aws_runtime::env_config::file::{EnvConfigFileKind, EnvConfigFiles};

use super::dialect::ENVIRONMENT_KEYS;
use super::environment::Environment;
use super::failure::{Failure, causes, printable};
use super::profile::Profile;
use super::sdk_http::SdkHttp;
use super::settings::Settings;

const METADATA_DISABLED: &str = "AWS_EC2_METADATA_DISABLED";
/// The keys of a profile that say where its credentials come from, other than its own access key.
const SOURCE_KEYS: [&str; 10] = [
    "role_arn",
    "source_profile",
    "credential_source",
    "credential_process",
    "web_identity_token_file",
    "sso_session",
    "sso_start_url",
    "sso_account_id",
    "sso_role_name",
    "login_session",
];

/// What signs a request. It has no `Debug`, so that it cannot reach a log.
#[derive(PartialEq, Eq)]
pub struct Credential {
    pub access_key_id: String,
    pub secret_access_key: String,
    pub session_token: Option<String>,
}

pub struct Fetched {
    pub credential: Credential,
    pub expires_at: Option<SystemTime>,
    /// The source, in words.
    pub source: String,
}

/// A service that hands out credentials, and that variables configure.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Service {
    WebIdentity,
    Container,
    Instance,
}

impl Service {
    fn describe(self) -> &'static str {
        match self {
            Self::WebIdentity => "the web identity role",
            Self::Container => "the container role",
            Self::Instance => "the instance role",
        }
    }

    fn variable_prefixes(self) -> &'static [&'static str] {
        match self {
            Self::WebIdentity => &["AWS_WEB_IDENTITY_", "AWS_ROLE_"],
            Self::Container => &["AWS_CONTAINER_"],
            Self::Instance => &["AWS_EC2_METADATA_"],
        }
    }
}

pub async fn fetch(environment: &Environment, settings: &Settings) -> Result<Fetched, Failure> {
    let profile = Profile::load(environment).map_err(Failure::refused)?;
    let chain = profile.role_chain();
    let sdk = Sdk {
        environment,
        settings,
        profile: &profile,
    };
    // A profile that was asked for by name may say what the environment's keys are for.
    let builds_on_keys =
        environment.has("AWS_PROFILE") && profile.get("source_profile") == Some(ENVIRONMENT_KEYS);
    if !environment.profile_only && !builds_on_keys {
        let variable = |name: &str| environment.get(name);
        if let Some(fetched) = access_key("the environment", str::to_ascii_uppercase, variable)? {
            return Ok(fetched);
        }
        if environment.has("AWS_WEB_IDENTITY_TOKEN_FILE") {
            return sdk.ask_service(Service::WebIdentity).await;
        }
        if environment.has("AWS_ROLE_ARN") {
            return Err(Failure::refused(
                "AWS_ROLE_ARN is set without AWS_WEB_IDENTITY_TOKEN_FILE: set both or neither. To \
                 assume a role with keys, give role_arn in a profile",
            ));
        }
    }

    let source = format!("the profile {}", profile.name);
    if profile.get("role_arn").is_none()
        && let Some(fetched) = access_key(&source, str::to_owned, |key| profile.get(key))?
    {
        return Ok(fetched);
    }
    if SOURCE_KEYS.iter().any(|key| profile.get(key).is_some()) {
        return sdk.ask_profile(&source, &chain).await;
    }
    if environment.profile_only {
        return Err(Failure::refused(format!("{source} has no credentials")));
    }

    if environment.has("AWS_CONTAINER_CREDENTIALS_FULL_URI")
        || environment.has("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI")
    {
        return sdk.ask_service(Service::Container).await;
    }
    let use_instance_role = match environment.get(METADATA_DISABLED) {
        Some(disabled) => disabled.eq_ignore_ascii_case("false"),
        None => environment.has("AWS_EC2_METADATA_SERVICE_ENDPOINT"),
    };
    if use_instance_role {
        return sdk.ask_service(Service::Instance).await;
    }
    Err(Failure::refused(format!(
        "no credentials in the environment or in {source}: set AWS_ACCESS_KEY_ID and \
         AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or AWS_EC2_METADATA_DISABLED=false for an \
         instance role"
    )))
}

/// The lasting keys among these settings, if there are any. `spell` gives a key's name in this source.
fn access_key<'a>(
    source: &str,
    spell: fn(&str) -> String,
    setting: impl Fn(&str) -> Option<&'a str>,
) -> Result<Option<Fetched>, Failure> {
    let [id_key, secret_key, token_key] = [
        "aws_access_key_id",
        "aws_secret_access_key",
        "aws_session_token",
    ]
    .map(spell);
    match [setting(&id_key), setting(&secret_key)] {
        [Some(id), Some(secret)] => Ok(Some(Fetched {
            credential: Credential {
                access_key_id: id.to_owned(),
                secret_access_key: secret.to_owned(),
                session_token: setting(&token_key).map(str::to_owned),
            },
            expires_at: None,
            source: source.to_owned(),
        })),
        [None, None] => Ok(None),
        _ => Err(Failure::refused(format!(
            "the keys in {source} are incomplete: set both {id_key} and {secret_key}, or neither"
        ))),
    }
}

struct Sdk<'a> {
    environment: &'a Environment,
    settings: &'a Settings,
    profile: &'a Profile,
}

impl Sdk<'_> {
    async fn ask_service(&self, service: Service) -> Result<Fetched, Failure> {
        let no_profiles = EnvConfigFiles::builder().with_contents(EnvConfigFileKind::Config, "");
        (self.ask(service.describe(), no_profiles.build(), Some(service))).await
    }

    async fn ask_profile(&self, source: &str, chain: &[&Section]) -> Result<Fetched, Failure> {
        let refuse = |fault: &str| Err(Failure::refused(printable(&format!("{source} {fault}"))));
        let has = |section: &Section, key| section.get(key).is_some_and(|value| !value.is_empty());
        for section in chain {
            if has(section, "role_arn") && has(section, "mfa_serial") {
                return refuse(
                    "needs an MFA code, which foreblk cannot ask for; use a credential_process",
                );
            }
        }
        let lacks_keys =
            |base: &&Section| base.name() == ENVIRONMENT_KEYS && !has(base, "aws_access_key_id");
        if chain.last().is_some_and(lacks_keys) {
            return refuse("assumes a role with the environment's keys, and none are set");
        }
        let names_base = |key| self.profile.get(key).is_some();
        if (names_base("source_profile") || names_base("credential_source"))
            && self.profile.get("role_arn").is_none()
        {
            return refuse("has a source_profile or a credential_source, but no role_arn");
        }
        if let Some(path) = (chain.last()).and_then(|base| base.get("web_identity_token_file")) {
            require_readable(source, path)?;
        }
        let base = chain.last().and_then(|base| base.get("credential_source"));
        let service = match base.map(str::to_ascii_lowercase).as_deref() {
            None => None,
            Some("ecscontainer") => Some(Service::Container),
            Some("ec2instancemetadata") => Some(Service::Instance),
            Some(_) => {
                return refuse(
                    "needs a credential_source of Environment, EcsContainer or Ec2InstanceMetadata",
                );
            }
        };
        self.ask(source, self.profile.files.clone(), service).await
    }

    /// Runs aws-config's chain of providers, with these profiles and at most one service.
    async fn ask(
        &self,
        source: &str,
        profiles: EnvConfigFiles,
        service: Option<Service>,
    ) -> Result<Fetched, Failure> {
        let variables = self.variables(service);
        for (_, path) in (variables.iter()).filter(|(name, _)| name.ends_with("_TOKEN_FILE")) {
            require_readable(source, path)?;
        }
        // aws-config refuses these two options together with an endpoint.
        let is_amazon = !variables.contains_key("AWS_ENDPOINT_URL_STS");
        let http = SdkHttp::new(self.settings.trusted.clone());
        let config = aws_config::defaults(BehaviorVersion::latest())
            .env(variables.into())
            .profile_files(profiles)
            .profile_name(self.profile.set.selected_profile())
            .region(Region::new(self.settings.region.clone()))
            .use_fips(is_amazon && self.settings.fips)
            .use_dual_stack(is_amazon && self.settings.dual_stack)
            .http_client(http.clone())
            // The request that needs the credentials has its own retries.
            .retry_config(RetryConfig::disabled())
            .load()
            .await;
        let failure = |cause: &str| {
            let detail = printable(&format!("no credentials from {source}: {cause}"));
            if http.last_call_may_pass() {
                Failure::transient(detail)
            } else {
                Failure::refused(detail)
            }
        };
        let provider = config.credentials_provider();
        let provider = provider.ok_or_else(|| failure("aws-config has no provider"))?;
        match provider.provide_credentials().await {
            Ok(credentials) => Ok(fetched(source, &credentials)),
            Err(error) => Err(failure(&causes(&error))),
        }
    }

    /// The variables that aws-config may see.
    fn variables(&self, service: Option<Service>) -> HashMap<String, String> {
        let prefixes = service.map_or(&[][..], Service::variable_prefixes);
        let mut variables = self.environment.variables.clone();
        variables.retain(|name, _| {
            name.starts_with("AWS_ENDPOINT_URL") || prefixes.iter().any(|p| name.starts_with(p))
        });
        if service != Some(Service::Instance) {
            variables.insert(METADATA_DISABLED.into(), "true".into());
        }
        // A web identity is shown no profile, yet its token must go to the profile's server.
        let sts = variables.get("AWS_ENDPOINT_URL").cloned();
        if let Some(sts) = sts.or_else(|| self.profile.endpoint("STS")) {
            (variables.entry("AWS_ENDPOINT_URL_STS".into())).or_insert(sts);
        }
        // SSO keeps its tokens under the home directory.
        let home = self.environment.home.as_ref();
        variables.extend(home.map(|home| ("HOME".into(), home.display().to_string())));
        variables
    }
}

/// aws-config does not name a token file that it cannot read.
fn require_readable(source: &str, path: &str) -> Result<(), Failure> {
    let refuse = |error| Failure::refused(format!("{source} cannot read {path}: {error}"));
    std::fs::File::open(path).map(drop).map_err(refuse)
}

fn fetched(source: &str, credentials: &Credentials) -> Fetched {
    let token = credentials.session_token();
    Fetched {
        credential: Credential {
            access_key_id: credentials.access_key_id().to_owned(),
            secret_access_key: credentials.secret_access_key().to_owned(),
            session_token: token.filter(|token| !token.is_empty()).map(str::to_owned),
        },
        expires_at: credentials.expiry(),
        source: source.to_owned(),
    }
}
