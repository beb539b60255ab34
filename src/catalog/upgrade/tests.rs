//! Converts the stores of `tests/fixtures` in memory. The integration tests open the result whole.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use jiff::Timestamp;
use parking_lot::Mutex;

use super::Upgrade;
use crate::catalog::{Catalog, Error, keys};
use crate::format::Token;
use crate::format::envelope::Record;
use crate::format::key::Key;
use crate::format::record::Manifest;
use crate::store::encryption::{KeySource, Keyed};
use crate::store::{Body, Entry, Store, StoreError};

/// A store that takes a certain number of changes, and then no more.
#[derive(Default)]
struct Memory {
    objects: Mutex<BTreeMap<String, Bytes>>,
    changes_left: Mutex<usize>,
}

impl Memory {
    fn spend(&self) -> Result<(), StoreError> {
        let mut left = self.changes_left.lock();
        *left = (left.checked_sub(1)).ok_or(StoreError::Unavailable("interrupted".into()))?;
        Ok(())
    }
}

#[async_trait]
impl Store for Memory {
    fn describe(&self) -> String {
        "memory".into()
    }

    async fn get(&self, key: &str, range: Option<Range<u64>>) -> Result<Body, StoreError> {
        assert_eq!(range, None, "a conversion reads no object");
        let found = self.objects.lock().get(key).cloned();
        let data = found.ok_or_else(|| StoreError::NotFound(key.into()))?;
        Ok(futures::stream::iter([Ok(data)]).boxed())
    }

    async fn put(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        self.spend()?;
        self.objects.lock().insert(key.into(), data);
        Ok(())
    }

    async fn put_new(&self, key: &str, data: Bytes) -> Result<(), StoreError> {
        if self.objects.lock().contains_key(key) {
            return Err(StoreError::AlreadyExists(key.into()));
        }
        self.put(key, data).await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        for key in keys {
            self.spend()?;
            self.objects.lock().remove(key);
        }
        Ok(())
    }

    async fn list(&self, prefix: &str, _: Option<&str>) -> Result<Vec<Entry>, StoreError> {
        let objects = self.objects.lock();
        let listed = objects.iter().filter(|(key, _)| key.starts_with(prefix));
        let entry = |(key, data): (&String, &Bytes)| Entry {
            key: key.clone(),
            size: data.len() as u64,
            modified: None,
        };
        Ok(listed.map(entry).collect())
    }

    async fn now(&self) -> Result<Option<Timestamp>, StoreError> {
        Ok(None)
    }
}

struct Fixture {
    objects: BTreeMap<String, Bytes>,
    key: Option<String>,
}

impl Fixture {
    fn read(name: &str) -> Self {
        let path = format!(
            "{}/tests/fixtures/{name}.tar.xz",
            env!("CARGO_MANIFEST_DIR")
        );
        let unpacked = liblzma::read::XzDecoder::new(std::fs::File::open(path).unwrap());
        let mut archive = tar::Archive::new(unpacked);
        let mut objects = BTreeMap::new();
        let mut key = None;
        for entry in archive.entries().unwrap() {
            let mut entry = entry.unwrap();
            let path = entry.path().unwrap().display().to_string();
            let stored = path.strip_prefix("store/");
            if entry.header().entry_type().is_dir() || (stored.is_none() && path != "key") {
                continue;
            }
            let mut data = Vec::new();
            std::io::copy(&mut entry, &mut data).unwrap();
            match stored {
                Some(stored) => drop(objects.insert(stored.into(), data.into())),
                None => key = Some(String::from_utf8(data).unwrap()),
            }
        }
        Self { objects, key }
    }

    fn copy(&self, changes: usize) -> (Arc<Memory>, Catalog) {
        let memory = Arc::new(Memory {
            objects: self.objects.clone().into(),
            changes_left: changes.into(),
        });
        let key = (self.key.as_ref()).map(|text| hex::decode(text.trim()).unwrap());
        let source = key.map(|bytes| Arc::new(KeySource::given(Key::from_bytes(&bytes).unwrap())));
        let store = Arc::new(Keyed::new(memory.clone(), source));
        (memory, Catalog::new(store, false))
    }
}

async fn convert(catalog: &Catalog) -> Result<(), Error> {
    Upgrade::plan(catalog).await?.run().await.map(drop)
}

/// Every key with what it says, less what is random.
async fn contents(catalog: &Catalog) -> BTreeMap<String, Bytes> {
    let mut contents = BTreeMap::new();
    for entry in catalog.store.list("", None).await.unwrap() {
        let mut data = catalog.store.read(&entry.key, None).await.unwrap();
        if let Ok(manifest) = Manifest::decode(&data) {
            let writer = Token(0);
            data = Manifest { writer, ..manifest }.encode().into();
        }
        if keys::original(&entry.key) != keys::STORE && !entry.key.starts_with("encryption/") {
            contents.insert(entry.key, data);
        }
    }
    contents
}

#[tokio::test]
async fn a_conversion_that_is_interrupted_at_any_step_ends_as_one_that_is_not() {
    for name in ["v1", "v2", "v2-encrypted"] {
        let fixture = Fixture::read(name);
        let (memory, catalog) = fixture.copy(usize::MAX);
        convert(&catalog).await.unwrap();
        let steps = usize::MAX - *memory.changes_left.lock();
        assert!(steps > 20, "{name}");
        let expected = contents(&catalog).await;
        for (key, data) in &fixture.objects {
            let is_data = ["/objects/", "/checkpoints/", "/learned/"].map(|it| key.contains(it));
            let is_kept = memory.objects.lock().get(key) == Some(data);
            assert!(is_kept || !is_data.contains(&true), "{key} was changed");
        }
        let left_over = expected.keys().find(|key| keys::is_stray(key));
        assert_eq!(left_over, None, "{name}");

        for changes in 0..steps {
            let (memory, catalog) = fixture.copy(changes);
            drop(convert(&catalog).await);
            *memory.changes_left.lock() = usize::MAX;
            convert(&catalog).await.unwrap();
            assert_eq!(contents(&catalog).await, expected, "{name}, {changes}");
        }
    }
}

#[tokio::test]
async fn a_store_whose_volumes_have_no_object_yet_is_not_taken_for_an_empty_one() {
    let mut fixture = Fixture::read("v2");
    let data = [
        "/objects/",
        "/checkpoints/",
        "/holds/",
        "/learned/",
        "images/",
    ];
    (fixture.objects).retain(|key, _| !data.iter().any(|it| key.contains(it)));
    fixture
        .objects
        .retain(|key, _| !key.contains("/epochs/") && !key.contains("/manifests/0000000000000001"));
    fixture
        .objects
        .retain(|key, _| !key.contains("mirror") && key != "volumes/disk");
    let catalog = fixture.copy(usize::MAX).1.identified(Default::default());
    (catalog.names().volume(&"clone".parse().unwrap()).await).unwrap();
}

#[tokio::test]
async fn a_sweep_spares_a_volume_that_an_earlier_release_made_after_the_conversion() {
    let mut fixture = Fixture::read("v2");
    let is_holding = |key: &String| key.contains("/holds/") || key.contains("/checkpoints/");
    fixture.objects.retain(|key, _| !is_holding(key));
    let (memory, catalog) = fixture.copy(usize::MAX);
    crate::catalog::sweep_thoroughly(&catalog).await.unwrap();
    assert_eq!(*memory.objects.lock(), fixture.objects);
}

#[tokio::test]
async fn a_conversion_reads_the_mirror_of_a_damaged_record_and_refuses_if_there_is_none() {
    let fixture = Fixture::read("v2");
    let is_record = |key: &&String| {
        let folders = ["images/", "volumes/", "/manifests/", "/epochs/"];
        folders.iter().any(|it| key.contains(it)) && !key.contains("mirror")
    };
    let (_, catalog) = fixture.copy(usize::MAX);
    convert(&catalog).await.unwrap();
    let expected = contents(&catalog).await;
    for key in fixture.objects.keys().filter(is_record) {
        let (memory, catalog) = fixture.copy(usize::MAX);
        memory.objects.lock().insert(key.clone(), "damaged".into());
        convert(&catalog).await.unwrap();
        assert_eq!(contents(&catalog).await, expected, "{key}");
    }

    // Release 0.1 wrote no mirrors.
    let fixture = Fixture::read("v1");
    let is_needed = |key: &&String| is_record(key) && !key.contains("/epochs/");
    for key in fixture.objects.keys().filter(is_needed) {
        let (memory, catalog) = fixture.copy(usize::MAX);
        memory.objects.lock().insert(key.clone(), "damaged".into());
        let refusal = convert(&catalog).await;
        assert!(matches!(refusal, Err(Error::Unconvertible { .. })), "{key}");
        assert_eq!(*memory.changes_left.lock(), usize::MAX, "{key}");
    }
}
