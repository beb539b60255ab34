//! The caller's end of the manager's socket.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;

use super::home::Home;
use super::protocol::{Handover, Offer, Reply, Request, Status};
use super::vm::Stage;
use crate::format::Name;
use crate::util::control::{Connection, is_not_running};

#[derive(Debug, thiserror::Error)]
#[error("no pool manager is running on {}; start one with `foreblk pool run`", .0.display())]
pub struct NotRunning(PathBuf);

pub struct Client(Home);

impl Client {
    pub fn new(state_dir: &Path) -> Self {
        Self(Home::in_state_dir(state_dir))
    }

    /// Returns a running VM that is the caller's for good. If the caller dies first, the manager
    /// removes the VM.
    pub async fn take(&self, image: Name, name: Option<Name>) -> Result<Handover> {
        let (offer, _connection): (Offer, _) = self.call(Request::Take { image, name }).await?;
        ensure!(
            offer.dir.advance(Stage::Offered, Stage::Taken)?,
            "the pool manager withdrew the VM before it was accepted; try again"
        );
        Ok(offer.vm)
    }

    pub async fn status(&self) -> Result<Status> {
        Ok(self.call(Request::Status).await?.0)
    }

    /// Returns when every standby VM and its volume are gone.
    pub async fn drain(&self) -> Result<()> {
        self.call::<()>(Request::Drain).await.map(drop)
    }

    async fn call<T: DeserializeOwned>(&self, request: Request) -> Result<(T, Connection)> {
        let mut manager = match Connection::open(&self.0.socket()) {
            Err(error) if is_not_running(&error) => bail!(NotRunning(self.0.path().to_owned())),
            opened => opened
                .with_context(|| format!("cannot connect to {}", self.0.socket().display()))?,
        };
        let reply: Reply<T> = manager
            .call(&request)
            .await
            .context("cannot talk to the pool manager")?;
        Ok((reply.map_err(anyhow::Error::msg)?, manager))
    }
}
