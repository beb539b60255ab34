//! The daemon's end of the control socket, which only its own user and root can open.
//!
//! A request runs in a task of its own, which does not watch the connection. So a client that
//! leaves cancels nothing, except the loading of its own memory and the warming of an image.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, to_value};
use tokio::net::UnixListener;

use super::explain::explain;
use super::memory::load_memory;
use super::protocol::{Message, Refusal, Reply, Request};
use super::registry::Daemon;
use crate::util::control::{self, Connection};

/// Enough that `status` is answered while every volume's `detach` waits out an outage.
const MAX_CLIENTS: usize = 4096;

pub async fn serve(listener: UnixListener, daemon: Arc<Daemon>) {
    control::serve(listener, MAX_CLIENTS, |client| {
        answer(client, Arc::clone(&daemon))
    })
    .await;
}

async fn answer(mut client: Connection, daemon: Arc<Daemon>) {
    let outcome = async {
        let message = client.request("daemon").await?;
        daemon.handle(message, &mut client).await
    };
    let reply: Reply<Value> = outcome.await.map_err(|error| {
        let failed = |error| Refusal::Failed(explain(&error));
        error.downcast().unwrap_or_else(failed)
    });
    if let (Err(_), Err(refusal)) = (client.reply(&reply).await, reply) {
        tracing::warn!("a command failed after its client had left: {refusal}");
    }
}

impl Daemon {
    async fn handle(&self, message: Message, client: &mut Connection) -> Result<Value> {
        let Message {
            store,
            endpoint,
            has_key,
            request,
        } = message;
        self.require_same_store(store, endpoint, &request)?;
        let attaches = matches!(request, Request::Attach { .. } | Request::Create { .. });
        ensure!(
            !(attaches && has_key) || self.services.catalog.store().encrypted().is_some(),
            "a key was given, but the daemon has none and would not encrypt; restart it with the \
             key, or give none"
        );
        Ok(match request {
            Request::Status => to_value(self.status()),
            Request::FindMarker { folder } => to_value(self.has_marker(&folder).await?),
            Request::Attach { disk, options } => to_value(self.attach(disk, options).await?),
            Request::Limit { disk, change } => to_value(self.limit(disk, change).await?),
            Request::Create { name, new, options } => {
                to_value(self.create(name, new, options).await?)
            }
            Request::Detach { disk, how } => to_value(self.detach(disk, how).await?),
            Request::Run { volume, job } => to_value(self.run_job(volume, job).await?),
            Request::Promote { volume } => to_value(self.promote(volume).await?),
            Request::Rename { volume, to } => to_value(self.rename(volume, to).await?),
            Request::KeepPacks { images } => {
                self.services.prefetcher.keep_packs(images);
                Ok(Value::Null)
            }
            Request::WarmImage { image, all } => tokio::select! {
                warmed = self.services.prefetcher.warm(&image, all) => to_value(warmed?),
                () = client.closed() => Ok(Value::Null),
            },
            Request::AwaitCreation { volume } => {
                let served = self.require(&volume.into())?.require_served().await?;
                served.volume.created().await?;
                Ok(Value::Null)
            }
            Request::EraseCached { stream } => to_value(self.erase_cached(stream).await?),
            Request::SweepHost => to_value(self.sweep_host().await?),
            Request::LoadMemory { image, standby } => {
                let file = client.passed().context("no file came with the request")?;
                tokio::select! {
                    loaded = load_memory(&self.services, image, standby, file) => loaded?,
                    () = client.closed() => {}
                }
                Ok(Value::Null)
            }
        }?)
    }
}
