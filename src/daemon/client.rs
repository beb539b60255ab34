//! The client end of the control socket. The daemon finishes a request even if its client leaves.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::protocol::*;
use super::same_store;
use super::state_dir::StateDir;
use super::status::Status;
use crate::format::attachment::{AttachOptions, DiskName};
use crate::format::limits::{LimitChange, Limits};
use crate::format::saved::MemoryImage;
use crate::format::{Name, StreamId};
use crate::prefetch::boot::Warmed;
use crate::store::Location;
use crate::util::control::{Connection, is_not_running};
use crate::volume::Collected;

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("no daemon is running on the state directory {}; start one with `foreblk serve`", .0.display())]
    NotRunning(PathBuf),
    #[error("cannot talk to the daemon of {}: {cause}", .state_dir.display())]
    Connection {
        state_dir: PathBuf,
        cause: io::Error,
    },
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl ClientError {
    /// A daemon answered, and does not have that volume.
    pub fn is_not_attached(&self) -> bool {
        matches!(self, Self::Refused(Refusal::NotAttached(_)))
    }

    /// The daemon's bucket has that name, and may be on another server.
    pub fn is_other_server(&self) -> bool {
        matches!(self, Self::Refused(Refusal::OtherServer { .. }))
    }

    /// No daemon here serves that volume of that store, so the caller may deal with it directly.
    pub fn is_not_served(&self) -> bool {
        self.is_not_attached()
            || self.is_other_server()
            || matches!(
                self,
                Self::NotRunning(_) | Self::Refused(Refusal::OtherStore { .. })
            )
    }
}

type Result<T> = std::result::Result<T, ClientError>;

/// Makes a new connection for each call, so it outlives a restart of the daemon.
#[derive(Debug, Clone)]
pub struct Client {
    state_dir: StateDir,
    store: Option<String>,
    endpoint: Option<String>,
    has_key: bool,
}

impl Client {
    /// With `store`, a daemon that serves any other store refuses all but `status`.
    pub fn new(state_dir: &Path, store: Option<&str>) -> Self {
        Self {
            state_dir: StateDir::new(state_dir),
            store: store.map(store_identity),
            endpoint: store.and_then(crate::store::endpoint),
            has_key: false,
        }
    }

    /// With a key, a daemon that does not encrypt refuses to attach.
    pub fn with_key(self, has_key: bool) -> Self {
        Self { has_key, ..self }
    }

    pub async fn status(&self) -> Result<Status> {
        self.call(Request::Status).await
    }

    /// Returns once the socket listens. Attaching again in the same way is no error.
    pub async fn attach(&self, disk: DiskName, options: AttachOptions) -> Result<Attached> {
        self.call(Request::Attach { disk, options }).await
    }

    pub(super) async fn erase_cached(&self, stream: StreamId) -> Result<()> {
        self.call(Request::EraseCached { stream }).await
    }

    /// Has the daemon erase what it keeps of streams that are gone from its store.
    pub async fn sweep_host(&self) -> Result<()> {
        self.call(Request::SweepHost).await
    }

    /// Returns the limits that are then in force.
    pub async fn limit(&self, disk: DiskName, change: LimitChange) -> Result<Limits> {
        self.call(Request::Limit { disk, change }).await
    }

    /// Creates a volume and attaches it.
    pub async fn create(
        &self,
        name: Name,
        new: NewVolume,
        options: AttachOptions,
    ) -> Result<Attached> {
        self.call(Request::Create { name, new, options }).await
    }

    /// Returns when all data is in the store and the volume is released. `discard` is for a volume
    /// that is about to be removed: writes that are not yet stored may be dropped.
    pub async fn detach(&self, disk: DiskName, discard: bool) -> Result<()> {
        let how = if discard {
            Detach::Discard
        } else {
            Detach::Always
        };
        self.call(Request::Detach { disk, how }).await
    }

    /// Like [`Self::detach`], unless a guest is connected.
    pub async fn detach_if_unused(&self, disk: DiskName) -> Result<()> {
        let how = Detach::IfUnused;
        self.call(Request::Detach { disk, how }).await
    }

    pub async fn run(&self, volume: Name, job: Job) -> Result<Option<Collected>> {
        self.call(Request::Run { volume, job }).await
    }

    /// Gives a standby volume its full share of the link.
    pub async fn promote(&self, volume: Name) -> Result<()> {
        self.call(Request::Promote { volume }).await
    }

    /// Renames an attached volume. Its socket stays where it is.
    pub async fn rename(&self, volume: Name, to: Name) -> Result<()> {
        self.call(Request::Rename { volume, to }).await
    }

    /// Replaces the set of images whose boot packs are kept in the cache.
    pub async fn keep_packs(&self, images: Vec<Name>) -> Result<()> {
        self.call(Request::KeepPacks { images }).await
    }

    /// Returns when the image's boot, or `all` of the image, is in the cache.
    pub async fn warm_image(&self, image: Name, all: bool) -> Result<Warmed> {
        self.call(Request::WarmImage { image, all }).await
    }

    /// Returns when a volume that was created without waiting exists.
    pub async fn await_creation(&self, volume: Name) -> Result<()> {
        self.call(Request::AwaitCreation { volume }).await
    }

    /// Fills a file of zeros with a saved state's memory and devices.
    pub async fn load_memory(&self, image: MemoryImage, standby: bool, file: &File) -> Result<()> {
        (self.call_with(Request::LoadMemory { image, standby }, Some(file))).await
    }

    async fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        self.call_with(request, None).await
    }

    async fn call_with<T: DeserializeOwned>(
        &self,
        request: Request,
        file: Option<&File>,
    ) -> Result<T> {
        let mut message = self.message(request);
        let outcome = self.send(&message, file).await;
        let find = |request| async move { Ok(self.send(&self.message(request), None).await?) };
        if let Err(ClientError::Refused(Refusal::OtherServer { store, serving, .. })) = &outcome
            && same_store::is_daemons(store, find).await
        {
            message.endpoint = Some(serving.clone());
            return self.send(&message, file).await;
        }
        outcome
    }

    fn message(&self, request: Request) -> Message {
        Message {
            store: self.store.clone(),
            endpoint: self.endpoint.clone(),
            has_key: self.has_key,
            request,
        }
    }

    async fn send<T: DeserializeOwned>(&self, message: &Message, file: Option<&File>) -> Result<T> {
        let state_dir = self.state_dir.path().to_owned();
        let exchange = async {
            let mut daemon = self.state_dir.with_control_socket(Connection::open)??;
            if let Some(file) = file {
                daemon.pass(file)?;
            }
            daemon.call::<Reply<T>>(message).await
        };
        match exchange.await {
            Ok(reply) => Ok(reply?),
            Err(cause) if is_not_running(&cause) => Err(ClientError::NotRunning(state_dir)),
            Err(cause) => Err(ClientError::Connection { state_dir, cause }),
        }
    }
}

/// A spelling that is the same for two ways of writing one store's location.
pub fn store_identity(location: &str) -> String {
    match location.parse() {
        Ok(Location::Directory(path)) => {
            // The directory may not exist until its first write, but links above it already do.
            let resolved = path.ancestors().find_map(|ancestor| {
                let rest = path.strip_prefix(ancestor).ok()?;
                let real = ancestor.canonicalize().ok()?.join(rest);
                Some(real.components().collect())
            });
            resolved.unwrap_or(path).display().to_string()
        }
        Ok(bucket) => bucket.to_string(),
        // What cannot be parsed may hold a password, and must not be echoed.
        Err(_) => "an invalid one".to_owned(),
    }
}
