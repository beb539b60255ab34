//! Carries aws-config's calls to credential services over our HTTP client, so that they trust the
//! same certificates and follow the same rules for proxies as requests to the store.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use aws_smithy_runtime_api::box_error::BoxError;
use aws_smithy_runtime_api::client::http::{
    HttpClient, HttpConnector, HttpConnectorFuture, HttpConnectorSettings, SharedHttpConnector,
};
use aws_smithy_runtime_api::client::orchestrator::{HttpRequest, HttpResponse};
use aws_smithy_runtime_api::client::result::ConnectorError;
use aws_smithy_runtime_api::client::runtime_components::RuntimeComponents;
use rustls::pki_types::CertificateDer;

use super::client::read_document;
use super::failure::{Failure, Outlook};
use super::http::http_client;

/// It covers the look-up of the service's name, which takes 5 s for each silent name server.
const TIMEOUT: Duration = Duration::from_secs(20);

/// Calls are minutes apart, so each makes its own client.
#[derive(Debug, Clone)]
pub struct SdkHttp {
    trusted: Vec<CertificateDer<'static>>,
    may_pass: Arc<AtomicBool>,
}

impl SdkHttp {
    pub fn new(trusted: Vec<CertificateDer<'static>>) -> Self {
        Self {
            trusted,
            may_pass: Arc::default(),
        }
    }

    /// Whether the last call failed in a way that is worth another try.
    pub fn last_call_may_pass(&self) -> bool {
        self.may_pass.load(Relaxed)
    }

    async fn send(self, request: HttpRequest) -> Result<HttpResponse, BoxError> {
        let request = request.try_into_http1x()?;
        let request = request.map(|body| body.bytes().unwrap_or_default().to_vec());
        // This stays set if aws-config gives up waiting for the answer.
        self.may_pass.store(true, Relaxed);
        let outcome = self.exchange(request.try_into()?).await;
        let may_pass = match &outcome {
            Ok(reply) => reply.status().is_server_error() || is_throttled(reply),
            Err(failure) => failure.outlook != Outlook::Final,
        };
        self.may_pass.store(may_pass, Relaxed);
        Ok(outcome?.map(Into::into).try_into()?)
    }

    async fn exchange(
        &self,
        request: reqwest::Request,
    ) -> Result<http::Response<bytes::Bytes>, Failure> {
        let client = http_client(request.url(), &self.trusted).map_err(Failure::refused)?;
        let mut client = client.timeout(TIMEOUT);
        if request.url().scheme() == "http" {
            // A metadata service answers for whoever connects, and in the clear.
            client = client.no_proxy();
        }
        let client = client.build().map_err(Failure::transport)?;
        let mut response = client.execute(request).await.map_err(Failure::transport)?;
        let mut reply = http::Response::new(read_document(&mut response, TIMEOUT).await?);
        *reply.status_mut() = response.status();
        *reply.headers_mut() = std::mem::take(response.headers_mut());
        Ok(reply)
    }
}

/// STS says so with status 400.
fn is_throttled(reply: &http::Response<bytes::Bytes>) -> bool {
    let says_so = || String::from_utf8_lossy(reply.body()).contains("<Code>Throttling");
    reply.status() == 429 || reply.status() == 400 && says_so()
}

impl HttpConnector for SdkHttp {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let sent = self.clone().send(request);
        HttpConnectorFuture::new(async { sent.await.map_err(ConnectorError::io) })
    }
}

impl HttpClient for SdkHttp {
    fn http_connector(
        &self,
        _: &HttpConnectorSettings,
        _: &RuntimeComponents,
    ) -> SharedHttpConnector {
        SharedHttpConnector::new(self.clone())
    }
}
