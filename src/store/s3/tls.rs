//! Which servers are trusted: those that the system's CAs or `AWS_CA_BUNDLE` vouch for.
//!
//! The bundle may also hold the server's own certificate, as it may for curl. That certificate must
//! still be in date and name the server.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_name;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};

use crate::util::text;

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is light to build"
)]
pub fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

pub fn read_bundle(path: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let pem = std::fs::read(path)
        .map_err(|error| format!("cannot read {path}, which AWS_CA_BUNDLE names: {error}"))?;
    let pem = text::decode_lossy(&pem);
    let certificates = CertificateDer::pem_slice_iter(pem.as_bytes());
    let certificates: Option<Vec<_>> = certificates.map(Result::ok).collect();
    (certificates.filter(|certificates| !certificates.is_empty()))
        .ok_or_else(|| format!("{path}, which AWS_CA_BUNDLE names, holds no PEM certificate"))
}

pub fn config(bundle: &[CertificateDer<'static>]) -> Result<ClientConfig, Error> {
    config_with(bundle.to_vec(), bundle.to_vec())
}

/// Trusts the system's CAs and `extra_roots`, and any server whose own certificate is in `bundle`.
pub fn config_with(
    extra_roots: Vec<CertificateDer<'static>>,
    bundle: Vec<CertificateDer<'static>>,
) -> Result<ClientConfig, Error> {
    let provider = Arc::new(provider());
    let usual = rustls_platform_verifier::Verifier::new_with_extra_roots(
        extra_roots,
        Arc::clone(&provider),
    )?;
    let verifier = Verifier { usual, bundle };
    Ok(ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth())
}

#[derive(Debug)]
struct Verifier {
    usual: rustls_platform_verifier::Verifier,
    bundle: Vec<CertificateDer<'static>>,
}

/// Whether a certificate was refused only for who signed it. `openssl req -x509` marks what it makes
/// as a CA, which webpki refuses for a server. webpki checks the dates before it gives either error.
fn lacks_issuer(error: &Error) -> bool {
    match error {
        Error::InvalidCertificate(CertificateError::UnknownIssuer) => true,
        Error::InvalidCertificate(CertificateError::Other(other)) => {
            other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity)
        }
        _ => false,
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match (self.usual).verify_server_cert(certificate, intermediates, name, ocsp, now) {
            Err(error) if lacks_issuer(&error) => {
                if self.bundle.iter().all(|trusted| trusted != certificate) {
                    return Err(CertificateError::UnknownIssuer.into());
                }
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        (self.usual).verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        (self.usual).verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;
    use std::time::Duration;

    use super::*;

    fn self_signed() -> CertificateDer<'static> {
        let arguments = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -days 2 \
                         -keyout /dev/null -subj /CN=s3 -addext subjectAltName=DNS:s3.test";
        let mut openssl = Command::new("openssl");
        let made = openssl.args(arguments.split_whitespace()).output();
        let made = made.expect("openssl is missing: tests/run installs it");
        CertificateDer::from_pem_slice(&made.stdout).unwrap()
    }

    #[test]
    fn a_servers_own_certificate_must_be_in_the_bundle_in_date_and_for_its_name() {
        let own = self_signed();
        let bundle = vec![own.clone()];
        let usual = rustls_platform_verifier::Verifier::new_with_extra_roots;
        let verifier = Verifier {
            usual: usual(bundle.clone(), provider().into()).unwrap(),
            bundle,
        };
        let verify = |certificate, name: &'static str, days_from_now: u64| {
            let seconds = UnixTime::now().as_secs() + days_from_now * 86_400;
            let now = UnixTime::since_unix_epoch(Duration::from_secs(seconds));
            let name = name.try_into().unwrap();
            let verdict = verifier.verify_server_cert(certificate, &[], &name, &[], now);
            format!("{verdict:?}")
        };
        assert!(verify(&own, "s3.test", 1).starts_with("Ok"));
        assert!(verify(&own, "s3.test", 3).contains("Expired"));
        assert!(verify(&own, "other.test", 1).contains("NotValidForName"));
        assert!(verify(&self_signed(), "s3.test", 1).contains("UnknownIssuer"));
    }
}
