//! What the reqsign credential providers need of the host: variables, files, HTTP, commands and
//! hashes. Everything that the S3 store learns from its environment passes through one `Context`.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use bytes::Bytes;
use reqsign_core::crypto::CryptoProvider;
use reqsign_core::{
    CommandExecute, CommandOutput, Context, Error, FileRead, HttpSend, Result, StaticEnv,
};
use ring::{digest, hmac};

use super::failure::root_cause;
use super::settings::http_client;

const HTTP_TIMEOUT: Duration = Duration::from_secs(10);

/// A variable that is empty counts as unset, as it does for the AWS tools.
pub fn new(
    variables: impl IntoIterator<Item = (String, String)>,
    home_dir: Option<PathBuf>,
) -> Context {
    let envs = (variables.into_iter())
        .map(|(name, value)| (name, value.trim().to_owned()))
        .filter(|(name, value)| name.starts_with("AWS_") && !value.is_empty())
        .collect();
    Context::new()
        .with_env(StaticEnv { home_dir, envs })
        .with_file_read(Host)
        .with_command_execute(Host)
        .with_crypto(Host)
}

pub fn of_this_process() -> Context {
    let variables = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    new(variables, std::env::home_dir())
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

/// The AWS tools take keys in any case, and a comment after a value. reqsign takes neither.
fn plain_ini(text: &str) -> String {
    let lines = text.lines().map(|line| {
        let comment = [" #", " ;", "\t#", "\t;"].map(|start| line.find(start));
        let line = &line[..comment.into_iter().flatten().min().unwrap_or(line.len())];
        match line.split_once('=') {
            Some((key, value)) => format!("{}={value}\n", key.to_ascii_lowercase()),
            None => format!("{}\n", line.trim_end()),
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
            // It would go into our error, and may hold a secret.
            stderr: b"run it by hand to see why".to_vec(),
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
