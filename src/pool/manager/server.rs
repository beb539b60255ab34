//! The manager's socket. Each connection is a task, so a slow boot never delays a hit.

use std::sync::Arc;

use anyhow::{Context, Result};
use serde::Serialize;
use tokio::net::UnixListener;
use tokio::time::timeout;
use tracing::debug;

use super::Manager;
use crate::daemon::explain;
use crate::format::Name;
use crate::pool::home::Home;
use crate::pool::protocol::Request;
use crate::util::control::{self, CLIENT_TIMEOUT, Connection};

const MAX_CLIENTS: usize = 256;

/// The caller holds the manager's lock, so a socket that is in the way is a dead one.
pub(super) fn listen(home: &Home) -> Result<UnixListener> {
    let path = home.socket();
    let _ = std::fs::remove_file(&path);
    UnixListener::bind(&path).with_context(|| format!("cannot listen on {}", path.display()))
}

impl Manager {
    pub(super) async fn serve(self: &Arc<Self>, listener: UnixListener) {
        control::serve(listener, MAX_CLIENTS, |client| {
            Arc::clone(self).answer(client)
        })
        .await;
    }

    async fn answer(self: Arc<Self>, mut client: Connection) {
        match client.request("pool manager").await {
            Ok(Request::Take { image, name }) => self.hand_over(client, image, name).await,
            Ok(Request::Status) => reply(&mut client, &self.status()).await,
            Ok(Request::Drain) => reply(&mut client, &self.drain().await).await,
            Err(error) => reply::<()>(&mut client, &Err(error)).await,
        }
    }

    async fn hand_over(self: &Arc<Self>, mut client: Connection, image: Name, name: Option<Name>) {
        let cancel = self.stopping.child_token();
        let mut offer = std::pin::pin!(self.offer(&image, name.as_ref(), &cancel));
        let offer = tokio::select! {
            offer = &mut offer => offer,
            () = client.closed() => {
                cancel.cancel();
                offer.await
            }
        };
        reply(&mut client, &offer).await;
        if let Ok(offer) = offer {
            let _ = timeout(CLIENT_TIMEOUT, client.closed()).await;
            self.close_offer(offer.dir);
        }
    }
}

async fn reply<T: Serialize>(client: &mut Connection, outcome: &Result<T>) {
    if let Err(error) = client.reply(&outcome.as_ref().map_err(explain)).await {
        debug!(%error, "a caller left");
    }
}
