//! Keeps a command that means one store from running on the daemon of another.
//!
//! Two servers may each have a bucket of one name, and one server may have two host names. So where
//! the endpoints differ, the command writes a marker, and the daemon looks for it. Neither sends
//! anything to the other's endpoint.

use std::time::Duration;

use anyhow::Result;
use tokio::time::timeout;

use super::protocol::{Refusal, Request};
use super::registry::Daemon;
use crate::store::{self, Marker, Overrides};

/// How long either server is waited for. One of them may well be down, as in a failover.
const PATIENCE: Duration = Duration::from_secs(10);

impl Daemon {
    /// A command that names no store, or no endpoint, means the daemon's.
    pub(super) fn require_same_store(
        &self,
        store: Option<String>,
        endpoint: Option<String>,
        request: &Request,
    ) -> Result<(), Refusal> {
        if matches!(request, Request::Status | Request::FindMarker { .. }) {
            return Ok(());
        }
        if let Some(asked) = store.filter(|asked| *asked != self.services.options.store) {
            let serving = self.services.options.store.clone();
            return Err(Refusal::OtherStore { serving, asked });
        }
        let serving = self
            .services
            .options
            .endpoint
            .as_deref()
            .unwrap_or("Amazon S3");
        let Some(asked) = endpoint.filter(|asked| asked != serving) else {
            return Ok(());
        };
        // The command then does the job itself, whichever store it means.
        if let Request::Run { volume, .. } = request {
            self.require(&volume.clone().into())?;
        }
        Err(Refusal::OtherServer {
            store: self.services.options.store.clone(),
            serving: serving.to_owned(),
            asked,
        })
    }

    pub(super) async fn has_marker(&self, folder: &str) -> Result<bool> {
        let store = self.services.catalog.store();
        Ok(timeout(PATIENCE, Marker::is_in(&**store, folder)).await??)
    }
}

/// Whether the daemon sees what this process writes at `location`. `find` asks it for a marker.
pub(super) async fn is_daemons<F>(location: &str, find: impl FnOnce(Request) -> F) -> bool
where
    F: Future<Output = Result<bool>>,
{
    let compare = async {
        let store = store::open(location, &Overrides::default())?;
        let marker = timeout(PATIENCE, Marker::write(&*store)).await??;
        let folder = marker.folder.clone();
        let found = find(Request::FindMarker { folder }).await;
        // The answer stands even if the marker stays.
        let _ = timeout(PATIENCE, marker.delete(&*store)).await;
        found
    };
    compare.await.unwrap_or_else(|error| {
        tracing::debug!(%error, "cannot tell whether two endpoints lead to one bucket");
        false
    })
}
