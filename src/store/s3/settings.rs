//! Where the bucket is and how to reach it, from the `AWS_*` variables and the shared profile.
//! A variable beats the profile.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use reqsign_aws_v4::{Profile, SharedConfig};
use reqsign_core::Context;
use reqwest::{Certificate, ClientBuilder, redirect};
use rusty_s3::{Bucket, UrlStyle};
use url::{Host, Url};

use super::policies::is_archive;

const DEFAULT_REGION: &str = "us-east-1";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Below the 20 s after which Amazon S3 closes an idle connection.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(18);

pub struct Settings {
    pub bucket: String,
    pub region: String,
    /// None stands for Amazon S3, whose host follows the region.
    pub endpoint: Option<Url>,
    pub extra_roots: Vec<Certificate>,
    /// The headers that every request carries, and those that every write of an object does.
    pub request_headers: Headers,
    pub write_headers: Headers,
    style: UrlStyle,
}

type Headers = Vec<(&'static str, String)>;

impl Settings {
    pub fn load(bucket: String, context: &Context) -> Result<Self, String> {
        // The context reads files in place, so this never waits.
        let profile = futures::executor::block_on(load_profile(context, None))?;
        let region = region_of(&profile);
        if !is_region(&region) {
            return Err(format!("{region:?} is not a region: check AWS_REGION"));
        }
        let endpoint = endpoint_variable(context).or_else(|| profile_endpoint(&profile));
        if endpoint.is_none() && profile.get("services").is_some() {
            // Going on would send a private server's keys to Amazon.
            return Err(format!(
                "the profile {} has a `services` section, which foreblk does not read: set \
                 AWS_ENDPOINT_URL",
                profile.name()
            ));
        }
        let endpoint = endpoint.map(|text| parse_endpoint(&text, "AWS_ENDPOINT_URL"));
        let endpoint = endpoint.transpose()?;

        let for_s3 = |variable: &str, key: &str| {
            (context.env_var(variable)).or_else(|| s3_setting(&profile, key))
        };
        let style = for_s3("AWS_S3_ADDRESSING_STYLE", "addressing_style");
        // A dot in the name would not match the wildcard in Amazon's certificate.
        let fits_host = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
        let style = match style.as_deref().unwrap_or("auto") {
            "auto" if endpoint.is_none() && bucket.chars().all(fits_host) => UrlStyle::VirtualHost,
            "auto" | "path" => UrlStyle::Path,
            "virtual" => UrlStyle::VirtualHost,
            other => {
                return Err(format!(
                    "{other:?} is not an addressing style: set AWS_S3_ADDRESSING_STYLE to path, \
                     virtual or auto"
                ));
            }
        };
        let bundle = context.env_var("AWS_CA_BUNDLE");
        let extra_roots = bundle
            .as_deref()
            .or(profile.get("ca_bundle"))
            .map(read_roots);
        Ok(Self {
            bucket,
            region,
            endpoint,
            extra_roots: extra_roots.transpose()?.unwrap_or_default(),
            request_headers: payer_header(for_s3("AWS_REQUEST_PAYER", "request_payer"))?,
            write_headers: write_headers(
                for_s3("AWS_SERVER_SIDE_ENCRYPTION", "sse"),
                for_s3("AWS_SSE_KMS_KEY_ID", "sse_kms_key_id"),
                for_s3("AWS_STORAGE_CLASS", "storage_class"),
            )?,
            style,
        })
    }

    pub fn bucket_in(&self, region: &str) -> Result<Bucket, String> {
        let china = if region.starts_with("cn-") { ".cn" } else { "" };
        let endpoint = match &self.endpoint {
            Some(endpoint) => endpoint.clone(),
            None => parse_endpoint(
                &format!("https://s3.{region}.amazonaws.com{china}"),
                "the region",
            )?,
        };
        Bucket::new(endpoint, self.style, self.bucket.clone(), region.to_owned()).map_err(|_| {
            format!(
                "the bucket {} and the endpoint make no host name: set \
                 AWS_S3_ADDRESSING_STYLE=path",
                self.bucket
            )
        })
    }
}

fn endpoint_variable(context: &Context) -> Option<String> {
    (context.env_var("AWS_ENDPOINT_URL_S3")).or_else(|| context.env_var("AWS_ENDPOINT_URL"))
}

/// The endpoint that is set, in one spelling. No other setting has to be valid.
pub fn endpoint_name(context: &Context) -> Option<String> {
    let profile = || futures::executor::block_on(load_profile(context, None)).ok();
    let text = endpoint_variable(context).or_else(|| profile_endpoint(&profile()?))?;
    Some(match parse_endpoint(&text, "the endpoint") {
        Ok(url) => url.origin().ascii_serialization() + url.path().trim_end_matches('/'),
        Err(_) => "an invalid endpoint".to_owned(),
    })
}

fn payer_header(payer: Option<String>) -> Result<Headers, String> {
    match payer.map(|payer| payer.to_ascii_lowercase()).as_deref() {
        None | Some("false") => Ok(Vec::new()),
        Some("requester" | "true") => Ok(vec![("x-amz-request-payer", "requester".into())]),
        Some(other) => Err(format!(
            "{other:?} is not a payer: set AWS_REQUEST_PAYER to requester, or unset it"
        )),
    }
}

/// A key alone means `aws:kms`.
fn write_headers(
    encryption: Option<String>,
    key: Option<String>,
    class: Option<String>,
) -> Result<Headers, String> {
    const KINDS: [&str; 3] = ["AES256", "aws:kms", "aws:kms:dsse"];
    let mut headers = Vec::new();
    if let Some(asked) = encryption.or(key.as_ref().map(|_| "aws:kms".into())) {
        let kind = KINDS.iter().find(|kind| kind.eq_ignore_ascii_case(&asked));
        let kind = *kind.ok_or_else(|| {
            format!(
                "{asked:?} is not a kind of encryption: set AWS_SERVER_SIDE_ENCRYPTION to one of {}",
                KINDS.join(", ")
            )
        })?;
        if kind == "AES256" && key.is_some() {
            return Err("AES256 takes no key: unset AWS_SSE_KMS_KEY_ID, or use aws:kms".into());
        }
        headers.push(("x-amz-server-side-encryption", kind.to_owned()));
    }
    headers.extend(key.map(|key| ("x-amz-server-side-encryption-aws-kms-key-id", key)));
    if let Some(class) = class.as_ref().filter(|class| is_archive(class)) {
        return Err(format!(
            "objects in {class} cannot be read until they are restored: choose another \
             AWS_STORAGE_CLASS"
        ));
    }
    headers.extend(class.map(|class| ("x-amz-storage-class", class)));
    Ok(headers)
}

/// The profile of this name, or else the chosen one. reqsign takes a file that it cannot read, or a
/// profile that it cannot find, for an empty one, which would quietly change the server or the
/// identity.
pub async fn load_profile(context: &Context, name: Option<&str>) -> Result<Profile, String> {
    let chosen = name.map(str::to_owned).or(context.env_var("AWS_PROFILE"));
    let name = chosen.as_deref().unwrap_or("default");
    let files = [
        ("AWS_CONFIG_FILE", "~/.aws/config", "profile "),
        ("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials", ""),
    ];
    let (mut present, mut sought, mut found) = (Vec::new(), Vec::new(), name == "default");
    for (variable, usual, before_name) in files {
        let path = context.env_var(variable).unwrap_or(usual.into());
        let heading = format!("[{before_name}{name}]");
        sought.push(format!("{heading} in {path}"));
        let path = context.expand_home_dir(&path);
        if let Some(path) = path.filter(|path| Path::new(path).exists()) {
            let text = context.file_read_as_string(&path).await;
            let text = text.map_err(|error| error.to_string())?;
            found |= text.lines().any(|line| line.trim() == heading);
            present.push(path);
        }
    }
    if !found {
        return Err(format!(
            "the profile {name} does not exist: there is no {}",
            sought.join(", and no ")
        ));
    }
    let profile = SharedConfig::new().with_profile(name).load(context).await;
    profile.map_err(|error| format!("{error}: check {}", present.join(" and ")))
}

pub fn region_of(profile: &Profile) -> String {
    let region = profile.region().filter(|region| !region.is_empty());
    region.unwrap_or(DEFAULT_REGION).to_owned()
}

pub fn is_region(text: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    (1..=64).contains(&text.len()) && text.chars().all(allowed)
}

/// A key in the block indented under a profile's `s3 =`.
fn s3_setting(profile: &Profile, key: &str) -> Option<String> {
    let mut pairs = profile.get("s3")?.lines().filter_map(|l| l.split_once('='));
    let (_, value) = pairs.find(|(name, _)| name.trim() == key)?;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}

pub fn profile_endpoint(profile: &Profile) -> Option<String> {
    s3_setting(profile, "endpoint_url").or_else(|| profile.endpoint_url().map(str::to_owned))
}

/// The text is not repeated in an error, since it may hold a password.
pub fn parse_endpoint(text: &str, setting: &str) -> Result<Url, String> {
    let url = Url::parse(text).ok();
    let url = url.filter(|url| matches!(url.scheme(), "http" | "https"));
    match url {
        Some(url) if url.username().is_empty() && url.password().is_none() => Ok(url),
        Some(_) => Err(format!("{setting} may not hold a user or a password")),
        None => Err(format!(
            "{setting} must be a URL that starts with https:// or http://"
        )),
    }
}

fn read_roots(path: &str) -> Result<Vec<Certificate>, String> {
    let pem = std::fs::read(path)
        .map_err(|error| format!("cannot read {path}, which AWS_CA_BUNDLE names: {error}"))?;
    let roots = Certificate::from_pem_bundle(pem.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&pem));
    (roots.ok().filter(|roots| !roots.is_empty()))
        .ok_or_else(|| format!("{path}, which AWS_CA_BUNDLE names, holds no PEM certificate"))
}

/// What every HTTP client of ours starts from.
pub fn client_builder() -> ClientBuilder {
    // Fails only if a provider is installed already.
    let _ = tls_provider().install_default();
    reqwest::Client::builder().user_agent(concat!("foreblk/", env!("CARGO_PKG_VERSION")))
}

/// A client for the server at `url`. It follows no redirect, which would leak a session token.
pub fn http_client(url: &Url, extra_roots: &[Certificate]) -> ClientBuilder {
    let client = client_builder()
        .redirect(redirect::Policy::none())
        .connect_timeout(CONNECT_TIMEOUT)
        .pool_idle_timeout(POOL_IDLE_TIMEOUT);
    let client = match url.scheme() {
        "https" => client.tls_certs_merge(extra_roots.iter().cloned()),
        // Loading the system's roots takes time, and fails on a host that has none.
        _ => client.tls_certs_only([]),
    };
    match url.host() {
        // RFC 6761 makes these names loopback, but not every resolver knows.
        Some(Host::Domain(name)) if name.ends_with(".localhost") => {
            let loopback = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
            client.resolve(name, loopback).no_proxy()
        }
        Some(Host::Domain("localhost")) => client.no_proxy(),
        Some(Host::Ipv4(address)) if address.is_loopback() => client.no_proxy(),
        Some(Host::Ipv6(address)) if address.is_loopback() => client.no_proxy(),
        _ => client,
    }
}

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is light to build"
)]
pub fn tls_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}
