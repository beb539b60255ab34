//! Where the bucket is and how to reach it, from the `AWS_*` variables and the shared profile.
//! A variable beats the profile.

use aws_sdk_sts::config::endpoint::{DefaultResolver, Params, ResolveEndpoint};
use futures::executor::block_on;
use rustls::pki_types::CertificateDer;
use rusty_s3::{Bucket, UrlStyle};
use url::Url;

use super::environment::Environment;
use super::policies::is_archive;
use super::profile::Profile;
use super::tls::read_bundle;

const DEFAULT_REGION: &str = "us-east-1";

pub struct Settings {
    pub bucket: String,
    pub region: String,
    /// None stands for Amazon S3, whose host follows the region.
    pub endpoint: Option<Url>,
    /// Which of Amazon's hosts to use, for S3 and for credentials.
    pub fips: bool,
    pub dual_stack: bool,
    /// The certificates in `AWS_CA_BUNDLE`.
    pub trusted: Vec<CertificateDer<'static>>,
    /// The headers that every request carries, and those that every write of an object does.
    pub request_headers: Headers,
    pub write_headers: Headers,
    style: UrlStyle,
}

type Headers = Vec<(&'static str, String)>;

impl Settings {
    pub fn load(bucket: String, environment: &Environment) -> Result<Self, String> {
        let profile = Profile::load(environment)?;
        let region = (environment.get("AWS_REGION"))
            .or(environment.get("AWS_DEFAULT_REGION"))
            .or(profile.get("region"))
            .unwrap_or(DEFAULT_REGION);
        if !is_region(region) {
            return Err(format!("{region:?} is not a region: check AWS_REGION"));
        }
        let endpoint = configured_endpoint(environment, &profile);
        if let Some(services) = profile.get("services")
            && endpoint.is_none()
        {
            // If the section's name is misspelt, going on would send a private server's keys to
            // Amazon.
            return Err(format!(
                "the profile {} names [services {services}], which gives no endpoint_url for s3: \
                 add one, or set AWS_ENDPOINT_URL",
                profile.name
            ));
        }
        let endpoint = endpoint.map(|text| parse_endpoint(&text, "AWS_ENDPOINT_URL"));
        let endpoint = endpoint.transpose()?;

        let for_s3 = |variable: &str, key: &str| {
            let value = environment.get(variable).or(profile.for_s3(key));
            value.map(str::to_owned)
        };
        let switch = |variable: &str, key: &str| match for_s3(variable, key) {
            Some(value) => (value.to_ascii_lowercase().parse())
                .map_err(|_| format!("set {variable} or {key} to true or false, not {value:?}")),
            None => Ok(false),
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
        let bundle = environment.get("AWS_CA_BUNDLE");
        let trusted = bundle.or(profile.get("ca_bundle")).map(read_bundle);
        Ok(Self {
            bucket,
            region: region.to_owned(),
            endpoint,
            fips: switch("AWS_USE_FIPS_ENDPOINT", "use_fips_endpoint")?,
            dual_stack: switch("AWS_USE_DUALSTACK_ENDPOINT", "use_dualstack_endpoint")?,
            trusted: trusted.transpose()?.unwrap_or_default(),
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
        let endpoint = match &self.endpoint {
            Some(endpoint) => endpoint.clone(),
            None => {
                let service = if self.fips { "s3-fips" } else { "s3" };
                let stack = if self.dual_stack { ".dualstack" } else { "" };
                let domain = partition_domain(region).unwrap_or("amazonaws.com".into());
                let url = format!("https://{service}{stack}.{region}.{domain}");
                parse_endpoint(&url, "the region")?
            }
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

/// The domain of a region's partition, such as `amazonaws.com.cn`. The SDK keeps its table of
/// partitions private, but STS's host name shows the entry.
fn partition_domain(region: &str) -> Option<String> {
    let params = Params::builder().region(region).build().ok()?;
    let sts = block_on(DefaultResolver::new().resolve_endpoint(&params)).ok()?;
    let domain = sts.url().strip_prefix(&format!("https://sts.{region}."))?;
    Some(domain.to_owned())
}

fn endpoint_variable(environment: &Environment) -> Option<&str> {
    (environment.get("AWS_ENDPOINT_URL_S3")).or(environment.get("AWS_ENDPOINT_URL"))
}

pub fn configured_endpoint(environment: &Environment, profile: &Profile) -> Option<String> {
    let text = endpoint_variable(environment).or(profile.nested_for_s3("endpoint_url"));
    text.map(str::to_owned).or_else(|| profile.endpoint("S3"))
}

/// The endpoint that is set, in one spelling. No other setting has to be valid.
pub fn endpoint_name(environment: &Environment) -> Option<String> {
    let text = match Profile::load(environment) {
        Ok(profile) => configured_endpoint(environment, &profile)?,
        Err(_) => endpoint_variable(environment)?.to_owned(),
    };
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

pub fn is_region(text: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    (1..=64).contains(&text.len()) && text.chars().all(allowed)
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
