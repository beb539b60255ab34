//! Ephemeral volumes. One has no name in the store, and its stream is in a directory on its host.
//! All that other hosts see of it is a reader's hold on its source.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::error::Result;
use super::handle::Catalog;
use super::holds::clone_hold;
use super::keys;
use super::lease::{self, RENEW_EVERY};
use crate::format::StreamId;
use crate::format::record::{Hold, Holder, VolumeRecord};
use crate::store::Split;
use crate::util::retry::{Backoff, Retryable};

const RENEWAL_RETRY: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(60));

/// An ephemeral volume's hold on its source. It outlives its process, so that a restart of the
/// daemon leaves no gap, and lapses like any reader's if it is not renewed.
pub struct SourceHold {
    catalog: Catalog,
    key: String,
    /// As a clone would write it.
    hold: Hold,
}

impl Catalog {
    /// Keeps the streams of ephemeral volumes in this folder.
    pub fn with_ephemeral_streams(self, folder: PathBuf) -> Result<Self> {
        let local_keys = format!("{}{:016x}", keys::STREAMS, StreamId::EPHEMERAL);
        let store = Arc::new(Split::new(Arc::clone(&self.store), folder, local_keys)?);
        Ok(self.with_store(store))
    }
}

impl SourceHold {
    /// `None` unless the volume is ephemeral, and has a source.
    pub fn of(catalog: &Catalog, volume: &VolumeRecord) -> Option<Self> {
        let origin = (volume.ancestry.first()).filter(|_| volume.id.is_ephemeral())?;
        Some(Self {
            catalog: catalog.clone(),
            key: keys::hold(origin.stream, volume.id.0),
            hold: Hold {
                ephemeral: Some(volume.name.clone()),
                ..clone_hold(origin, &volume.name)
            },
        })
    }

    pub(super) async fn write(&self) -> Result<()> {
        let hold = Hold {
            holder: Holder::Reader(lease::by_this_host(&self.catalog).await?),
            ..self.hold.clone()
        };
        self.catalog.put(&self.key, &hold).await
    }

    /// Renews it for ever, and at once unless it has just been written.
    pub async fn keep(self, mut is_fresh: bool) -> Infallible {
        loop {
            if is_fresh {
                tokio::time::sleep(RENEW_EVERY).await;
            }
            let renew = || self.write();
            let warn = |error: &_, _| tracing::warn!(%error, key = self.key, "cannot renew a hold");
            let renewed = renew.retry(RENEWAL_RETRY.delays()).notify(warn).await;
            is_fresh = renewed.is_ok();
        }
    }

    /// If this fails, the hold lapses.
    pub async fn end(self) {
        if let Err(error) = self.catalog.delete([self.key]).await {
            tracing::warn!(%error, "an ephemeral volume's hold on its source is left to lapse");
        }
    }
}
