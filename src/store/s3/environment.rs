//! What the reqsign credential providers need of the host: variables, files, HTTP, commands and
//! hashes. Everything that the S3 store learns from its environment passes through one `Context`.

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use bytes::Bytes;
use futures::executor::block_on;
use reqsign_core::crypto::CryptoProvider;
use reqsign_core::{
    CommandExecute, CommandOutput, Context, Error, FileRead, HttpSend, Result, StaticEnv,
};
use ring::{digest, hmac};

use super::failure::root_cause;
use super::settings::{http_client, load_profile, parse_endpoint, profile_endpoint};

const HTTP_TIMEOUT: Duration = Duration::from_secs(10);

/// Set, in a context alone, if credentials may come only from its profile.
pub const PROFILE_ONLY: &str = "PROFILE_ONLY";
/// The variables that beat a profile's word on where a bucket is and how objects are written.
const BUCKET_VARIABLES: [&str; 11] = [
    "AWS_ENDPOINT_URL",
    "AWS_ENDPOINT_URL_S3",
    "AWS_ENDPOINT_URL_STS",
    "AWS_REGION",
    "AWS_DEFAULT_REGION",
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

/// A variable that is empty counts as unset, as it does for the AWS tools.
pub fn new(
    variables: impl IntoIterator<Item = (String, String)>,
    home_dir: Option<PathBuf>,
) -> Context {
    let mut envs: HashMap<_, _> = (variables.into_iter())
        .map(|(name, value)| (name, value.trim().to_owned()))
        .filter(|(name, value)| name.starts_with("AWS_") && !value.is_empty())
        .collect();
    if let Some(profile) = envs.remove("AWS_DEFAULT_PROFILE") {
        envs.entry("AWS_PROFILE".into()).or_insert(profile);
    }
    Context::new()
        .with_env(StaticEnv { home_dir, envs })
        .with_file_read(Host)
        .with_command_execute(Host)
        .with_crypto(Host)
}

pub fn of_this_process(overrides: &Overrides) -> std::result::Result<Context, String> {
    let variables = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    overrides.apply(new(variables, std::env::home_dir()))
}

impl Overrides {
    fn apply(&self, context: Context) -> std::result::Result<Context, String> {
        let (mut envs, home_dir) = (context.env_vars(), context.home_dir());
        let had_endpoint = ["AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"]
            .iter()
            .any(|name| envs.contains_key(*name));
        if let Some(profile) = &self.profile {
            envs.retain(|name, _| !BUCKET_VARIABLES.contains(&name.as_str()));
            envs.insert("AWS_PROFILE".into(), profile.clone());
            envs.insert(PROFILE_ONLY.into(), String::new());
        }
        if let Some(endpoint) = &self.endpoint {
            parse_endpoint(endpoint, "--target-endpoint")?;
            envs.insert("AWS_ENDPOINT_URL_S3".into(), endpoint.clone());
        }
        let context = context.with_env(StaticEnv { home_dir, envs });
        if let (Some(name), None, true) = (&self.profile, &self.endpoint, had_endpoint)
            && profile_endpoint(&block_on(load_profile(&context, None))?).is_none()
        {
            return Err(format!(
                "the profile {name} names no endpoint and the environment does, so the target \
                 may be there or on Amazon S3: pass --target-endpoint"
            ));
        }
        Ok(context)
    }
}

#[derive(Debug)]
struct Host;

impl FileRead for Host {
    /// The files are tiny. Reading them in place lets settings load with no runtime.
    async fn file_read(&self, path: &str) -> Result<Vec<u8>> {
        let read = || crate::util::text::decode(&std::fs::read(path)?);
        let text = read().map_err(|e| Error::config_invalid(format!("cannot read {path}: {e}")))?;
        // Tokens and JSON caches have no section headings, and pass as they are.
        let is_ini = text.lines().any(|line| line.starts_with('['));
        Ok(if is_ini { plain_ini(&text) } else { text }.into_bytes())
    }
}

/// The AWS tools take keys in any case, a comment after a value, and `[profile default]`. reqsign
/// takes none of these.
fn plain_ini(text: &str) -> String {
    let lines = text.lines().map(|line| {
        let comment = [" #", " ;", "\t#", "\t;"].map(|start| line.find(start));
        let is_command = line.to_ascii_lowercase().starts_with("credential_process");
        // In a command, such a mark may be inside quotes.
        let is_comment = |&at: &usize| !is_command || shlex::split(&line[..at]).is_some();
        let end = comment.into_iter().flatten().filter(is_comment).min();
        let line = line[..end.unwrap_or(line.len())].trim_end();
        let heading = (line.strip_prefix('[')).and_then(|line| line.strip_suffix(']'));
        match (heading, line.split_once('=')) {
            (Some(heading), _) => {
                let words = heading.split_whitespace();
                let words = Vec::from_iter(words.map(|word| word.trim_matches(['"', '\''])));
                match words[..] {
                    ["profile", "default"] => "[default]\n".to_owned(),
                    _ => format!("[{}]\n", words.join(" ")),
                }
            }
            (None, Some((key, value))) => format!("{}={value}\n", key.to_ascii_lowercase()),
            (None, None) => format!("{line}\n"),
        }
    });
    lines.collect()
}

impl CommandExecute for Host {
    async fn command_execute(&self, program: &str, args: &[&str]) -> Result<CommandOutput> {
        let mut command = tokio::process::Command::new(program);
        command.args(args).stdin(Stdio::null()).kill_on_drop(true);
        let output = (command.output().await)
            .map_err(|error| Error::config_invalid(format!("cannot run {program}: {error}")))?;
        Ok(CommandOutput {
            status: output.status.code().unwrap_or(-1),
            stdout: output.stdout,
            // It may hold a secret.
            stderr: Vec::new(),
        })
    }
}

fn array<const N: usize>(hash: impl AsRef<[u8]>) -> Result<[u8; N]> {
    (hash.as_ref().try_into()).map_err(|_| Error::unexpected("a hash has the wrong length"))
}

impl CryptoProvider for Host {
    fn sha1(&self, input: &[u8]) -> Result<[u8; 20]> {
        array(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, input))
    }

    fn sha256(&self, input: &[u8]) -> Result<[u8; 32]> {
        array(digest::digest(&digest::SHA256, input))
    }

    fn hmac_sha1(&self, key: &[u8], input: &[u8]) -> Result<[u8; 20]> {
        let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key);
        array(hmac::sign(&key, input))
    }

    fn hmac_sha256(&self, key: &[u8], input: &[u8]) -> Result<[u8; 32]> {
        array(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), input))
    }
}

/// Reaches credential services. Calls are minutes apart, so each makes its own client.
#[derive(Debug)]
pub struct CredentialHttp {
    pub extra_roots: Vec<reqwest::Certificate>,
}

impl CredentialHttp {
    async fn send(&self, request: http::Request<Bytes>) -> reqwest::Result<http::Response<Bytes>> {
        let request = reqwest::Request::try_from(request)?;
        let mut client = http_client(request.url(), &self.extra_roots).timeout(HTTP_TIMEOUT);
        if request.url().scheme() == "http" {
            // A metadata service answers for whoever connects, and in the clear.
            client = client.no_proxy();
        }
        let response = client.build()?.execute(request).await?;
        let (status, headers) = (response.status(), response.headers().clone());
        let mut reply = http::Response::new(response.bytes().await?);
        (*reply.status_mut(), *reply.headers_mut()) = (status, headers);
        Ok(reply)
    }
}

impl HttpSend for CredentialHttp {
    async fn http_send(&self, request: http::Request<Bytes>) -> Result<http::Response<Bytes>> {
        (self.send(request).await)
            .map_err(|error| Error::unexpected(root_cause(error)).set_retryable(true))
    }
}
