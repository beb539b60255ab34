//! What all our HTTP clients have in common.

use std::net::{Ipv4Addr, SocketAddr};

use reqwest::{ClientBuilder, redirect};
use rustls::pki_types::CertificateDer;
use url::{Host, Url};

use super::tls;

/// What every HTTP client of ours starts from.
fn client_builder() -> ClientBuilder {
    // Fails only if a provider is installed already.
    let _ = tls::provider().install_default();
    reqwest::Client::builder().user_agent(concat!("foreblk/", env!("CARGO_PKG_VERSION")))
}

/// A client for any URL. `SSL_CERT_FILE` may hold a server's own certificate, as it may for curl.
pub fn download_client() -> Result<ClientBuilder, rustls::Error> {
    let client = client_builder();
    let file = std::env::var("SSL_CERT_FILE").ok();
    // The system's roots come from this file too, and their loader judges one that is unusable.
    Ok(match file.and_then(|path| tls::read_bundle(&path).ok()) {
        Some(own) => client.tls_backend_preconfigured(tls::config_with(Vec::new(), own)?),
        None => client,
    })
}

/// A client for the server at `url`. It follows no redirect, which would leak a session token.
pub fn http_client(
    url: &Url,
    trusted: &[CertificateDer<'static>],
) -> Result<ClientBuilder, String> {
    let client = client_builder().redirect(redirect::Policy::none());
    let client = if url.scheme() == "https" {
        let config = tls::config(trusted).map_err(|error| format!("cannot set up TLS: {error}"))?;
        client.tls_backend_preconfigured(config)
    } else {
        // Loading the system's roots takes time, and fails on a host that has none.
        client.tls_certs_only([])
    };
    Ok(match url.host() {
        // RFC 6761 makes these names loopback, but not every resolver knows.
        Some(Host::Domain(name)) if name.ends_with(".localhost") => {
            let loopback = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
            client.resolve(name, loopback).no_proxy()
        }
        Some(Host::Domain("localhost")) => client.no_proxy(),
        Some(Host::Ipv4(address)) if address.is_loopback() => client.no_proxy(),
        Some(Host::Ipv6(address)) if address.is_loopback() => client.no_proxy(),
        _ => client,
    })
}
