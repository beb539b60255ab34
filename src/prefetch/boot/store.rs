//! What has been learned about a stream, in the store: its boots, plan, packs, landmarks and
//! working set.
//!
//! None of it needs a lock or an owner. Boots and packs have unique keys, the last plan written
//! wins, and a host that meets something missing or damaged only preloads less well.

use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;

use super::kinds::{Signature, thin};
use super::reads::Boot;
use crate::catalog::{Catalog, Result, keys};
use crate::format::migration::WorkingSet;
use crate::format::plan::{Landmarks, Plan};
use crate::format::trace::Recording;
use crate::format::{FormatError, StreamId, Token, random_bits};
use crate::uring::blocking;

/// How many of an image's boots are kept: the newest of each kind.
pub const KEPT_BOOTS: usize = 100;
/// How many packs are kept. Guests that are booting may still be streaming the one before the last.
const KEPT_PACKS: usize = 2;
const PARALLEL_LOADS: usize = 16;

#[derive(Clone)]
pub struct BootStore {
    catalog: Catalog,
    stream: StreamId,
}

/// A unique id that sorts by the time it was made.
pub fn new_id() -> Token {
    let micros = Timestamp::now().as_microsecond().unsigned_abs();
    Token(u128::from(micros) << 64 | random_bits() >> 64)
}

impl BootStore {
    pub fn of(catalog: &Catalog, stream: StreamId) -> Self {
        Self {
            catalog: catalog.clone(),
            stream,
        }
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", keys::learned(self.stream))
    }

    pub fn pack_key(&self, id: Token, part: usize) -> String {
        match part {
            0 => self.key(&format!("packs/{id}")),
            _ => self.key(&format!("packs/{id}-{part}")),
        }
    }

    fn landmarks_key(&self) -> String {
        self.key(&format!("landmarks/{}", self.stream))
    }

    pub async fn landmarks(&self) -> Result<Option<Landmarks>> {
        self.load(&self.landmarks_key(), Landmarks::decode).await
    }

    pub async fn set_landmarks(&self, landmarks: &Landmarks) -> Result<()> {
        self.put(&self.landmarks_key(), landmarks.encode()).await
    }

    /// The keys in a folder, oldest first.
    async fn list(&self, folder: &str) -> Result<Vec<String>> {
        let entries = self.catalog.list(&self.key(folder), None).await?;
        Ok(entries.into_iter().map(|entry| entry.key).collect())
    }

    /// Something that cannot be decoded counts as absent.
    async fn load<T>(
        &self,
        key: &str,
        decode: fn(&[u8]) -> Result<T, FormatError>,
    ) -> Result<Option<T>> {
        match self.catalog.load(key, |bytes| decode(bytes)).await {
            Err(error) if error.is_damage() => {
                tracing::warn!(%error, "preloading goes on without it");
                Ok(None)
            }
            other => other,
        }
    }

    async fn put(&self, key: &str, bytes: Vec<u8>) -> Result<()> {
        Ok(self.catalog.store().put(key, bytes.into()).await?)
    }

    async fn delete(&self, keys: &[String]) -> Result<()> {
        if !keys.is_empty() {
            self.catalog.store().delete(keys).await?;
        }
        Ok(())
    }

    pub async fn plan(&self) -> Result<Option<Plan>> {
        self.load(&self.key("plan"), Plan::decode).await
    }

    pub async fn has_pack(&self, plan: &Plan) -> Result<bool> {
        let stored = self.list("packs/").await?;
        let mut parts = 0..plan.pack.parts().len();
        Ok(parts.all(|part| stored.contains(&self.pack_key(plan.pack.id, part))))
    }

    /// Stores a plan, whose pack must be there already, and then deletes older packs.
    pub async fn publish(&self, plan: &Plan) -> Result<()> {
        self.put(&self.key("plan"), plan.encode()).await?;
        // Another host's plan may have replaced ours by now, and its clock may be behind.
        let mut parts = self.list("packs/").await?;
        if let Some(in_force) = self.plan().await? {
            let first = self.pack_key(in_force.pack.id, 0);
            parts.retain(|key| !key.starts_with(&first));
        }
        let id_end = self.pack_key(plan.pack.id, 0).len();
        let packs = parts.chunk_by(|a, b| a.get(..id_end) == b.get(..id_end));
        let old = packs.rev().skip(KEPT_PACKS - 1).flatten();
        let old: Vec<String> = old.cloned().collect();
        self.delete(&old).await
    }

    pub async fn boot_count(&self) -> Result<usize> {
        Ok(self.list("boots/").await?.len())
    }

    /// The newest boots of each kind, at most `limit`, oldest first, each as `digest` makes it.
    pub async fn boots<T>(&self, limit: usize, digest: impl Fn(Recording) -> T) -> Result<Vec<T>> {
        let (keys, _) = self.thinned_boots(limit).await?;
        stream::iter(keys)
            .map(|key| async move { self.load(&key, Recording::decode).await })
            .buffered(PARALLEL_LOADS)
            .try_filter_map(|recording| futures::future::ok(recording.map(&digest)))
            .try_collect()
            .await
    }

    /// The keys of at most `limit` boots to keep, and those of the others.
    async fn thinned_boots(&self, limit: usize) -> Result<(Vec<String>, Vec<String>)> {
        let signature = |key: &String| Signature::parse(key.rsplit_once('-')?.1);
        Ok(thin(self.list("boots/").await?, limit, signature))
    }

    /// Adds boots, and deletes those beyond [`KEPT_BOOTS`].
    pub async fn add_boots(&self, recordings: &[Recording]) -> Result<()> {
        for recording in recordings {
            let trace = recording.trace.clone();
            let signature = blocking(move || Signature::of(&Boot::of(&trace))).await;
            let key = self.key(&format!("boots/{}-{signature}", new_id()));
            self.put(&key, recording.encode()).await?;
        }
        let (_, surplus) = self.thinned_boots(KEPT_BOOTS).await?;
        self.delete(&surplus).await
    }

    /// A volume's own latest boot.
    pub async fn last_boot(&self) -> Result<Option<Recording>> {
        self.load(&self.key("last-boot"), Recording::decode).await
    }

    pub async fn set_last_boot(&self, recording: &Recording) -> Result<()> {
        self.put(&self.key("last-boot"), recording.encode()).await
    }

    fn working_set_key(&self) -> String {
        self.key(&format!("working-set/{}", self.stream))
    }

    /// What a volume used on the last host that stored that.
    pub async fn working_set(&self) -> Result<Option<WorkingSet>> {
        self.load(&self.working_set_key(), WorkingSet::decode).await
    }

    pub async fn set_working_set(&self, set: &WorkingSet) -> Result<()> {
        self.put(&self.working_set_key(), set.encode()).await
    }

    /// Like [`Self::forget`], and the landmarks too.
    pub async fn clear(&self) -> Result<()> {
        self.delete(&[self.landmarks_key()]).await?;
        self.forget().await
    }

    /// Deletes the plan, the packs and the boots.
    pub async fn forget(&self) -> Result<()> {
        self.delete(&[self.key("plan")]).await?;
        self.delete(&self.list("packs/").await?).await?;
        self.delete(&self.list("boots/").await?).await
    }
}
