//! The store's side of a live migration: following a stream that another host writes, and the
//! notes that the two hosts leave for each other. Losing any of it costs only time.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use super::error::Result;
use super::handle::{Catalog, PARALLEL_REQUESTS};
use super::keys;
use super::recover::recover;
use crate::format::checkpoint::Checkpoint;
use crate::format::migration::{HandoverRequest, WorkingSet};
use crate::format::object::Object;
use crate::format::record::VolumeRecord;
use crate::format::{Epoch, Position, StreamId};

#[derive(Clone, Copy)]
pub struct Migration<'a> {
    catalog: &'a Catalog,
    stream: StreamId,
}

impl Catalog {
    pub fn migration(&self, stream: StreamId) -> Migration<'_> {
        let catalog = self;
        Migration { catalog, stream }
    }
}

impl Migration<'_> {
    pub async fn request(self, epoch: Epoch) -> Result<()> {
        let key = keys::handover(self.stream);
        self.catalog.put(&key, &HandoverRequest { epoch }).await
    }

    pub async fn is_requested(self, epoch: Epoch) -> Result<bool> {
        let request = self.catalog.get(&keys::handover(self.stream)).await?;
        Ok(request == Some(HandoverRequest { epoch }))
    }

    pub async fn put_working_set(self, set: &WorkingSet) -> Result<()> {
        let key = keys::working_set(self.stream);
        Ok(self.catalog.store.put(&key, set.encode().into()).await?)
    }

    pub async fn working_set(self) -> Result<Option<WorkingSet>> {
        let key = keys::working_set(self.stream);
        (self.catalog.load(&key, |bytes| WorkingSet::decode(bytes))).await
    }

    /// Deletes the request and the working set.
    pub async fn forget(self) -> Result<()> {
        let keys = [keys::handover(self.stream), keys::working_set(self.stream)];
        Ok(self.catalog.store.delete(&keys).await?)
    }

    /// The volume's size, and its state at some recent time. It holds nothing, so any object may
    /// be deleted, and nothing read through it may reach a guest.
    pub async fn begin_following(self, volume: &VolumeRecord) -> Result<(u64, Checkpoint)> {
        let checkpoints = self.catalog.objects().checkpoints(self.stream).await?;
        let manifest = self.catalog.names().manifest(volume).await?;
        let recovered = recover(self.catalog, volume, &manifest, &checkpoints).await?;
        Ok((manifest.size, recovered.head))
    }

    /// Applies the objects that have come since, and returns them. One that lands after a later
    /// one is left out.
    pub async fn follow(self, state: &mut Checkpoint) -> Result<Vec<Arc<Object>>> {
        let (objects, stream) = (self.catalog.objects(), self.stream);
        let (prefix, after) = (
            keys::objects(stream),
            keys::object_at(stream, state.position),
        );
        let new = objects.positions(&prefix, Some(&after)).await?;
        let headers = stream::iter(new).map(|at: Position| objects.header(stream, at));
        let (mut headers, mut applied) = (headers.buffered(PARALLEL_REQUESTS), Vec::new());
        while let Some(header) = headers.try_next().await? {
            state.layout.apply(&header);
            state.position = header.object.position;
            applied.push(Arc::new(header.object));
        }
        Ok(applied)
    }
}
