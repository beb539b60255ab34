//! The two copies of a store's key record: making, opening and rewrapping them.
//!
//! Both always wrap the same data key, and are replaced one after the other and never deleted. So
//! whenever a rotation stops, the old key or the new one opens a copy. All this works on the bare
//! store.

use bytes::Bytes;
use serde::Serialize;

use super::KeySource;
use crate::format::FormatError;
use crate::format::key::{Key, KeyRecord};
use crate::format::record::{GUARD_KEYS, STORE_KEY};
use crate::store::{Store, StoreError};

/// A store that has anything under this prefix is encrypted.
const FOLDER: &str = "encryption/";
pub const COPIES: [&str; 2] = ["encryption/key", "encryption/key.mirror"];
/// Release 0.1 writes this key before any other, and reads nothing that could stop it.
pub(super) const PLAIN_PROBE: &str = "probe";
/// This makes that key a folder, so its write fails wherever keys are files.
pub(super) const PROBE: &str = "probe/encrypted";
/// What a plain store has when it has no image or volume.
const OF_AN_EMPTY_STORE: [&str; 5] = [
    PLAIN_PROBE,
    STORE_KEY,
    "store.mirror",
    GUARD_KEYS[0],
    GUARD_KEYS[1],
];
/// How often a copy that fails its checksum is read, in case the damage happened on the way.
const READ_TRIES: usize = 4;

type Result<T> = std::result::Result<T, StoreError>;
/// `None` if it is absent.
type Found = Option<std::result::Result<KeyRecord, FormatError>>;

fn refuse<T>(store: &dyn Store, cause: impl std::fmt::Display) -> Result<T> {
    let store = store.describe();
    Err(StoreError::Refused(format!("the store {store} {cause}")))
}

async fn read_copy(store: &dyn Store, name: &str) -> Result<Found> {
    let mut found = None;
    for _ in 0..READ_TRIES {
        found = match store.read(name, None).await {
            Err(StoreError::NotFound(_)) => None,
            bytes => Some(KeyRecord::decode(&bytes?)),
        };
        if !matches!(found, Some(Err(_))) {
            break;
        }
    }
    Ok(found)
}

async fn read_copies(store: &dyn Store) -> Result<[Found; 2]> {
    let [original, mirror] = COPIES.map(|name| read_copy(store, name));
    Ok(futures::try_join!(original, mirror)?.into())
}

/// For a host with no key.
pub(super) async fn require_plain(store: &dyn Store) -> Result<()> {
    if store.list(FOLDER, None).await?.is_empty() {
        return Ok(());
    }
    let advice = "give its key with --key-file, FOREBLK_KEY_FILE or the configuration file";
    refuse(store, format!("is encrypted; {advice}"))
}

/// The store's data key, or why the source's key does not give it.
pub(super) async fn unlock(store: &dyn Store, source: &KeySource) -> Result<Key> {
    let copies = read_copies(store).await?;
    let key = source.key().await?;
    let open = |copy: &Found| copy.as_ref()?.as_ref().ok()?.data_key(&key);
    match copies.each_ref().map(open) {
        [Some(data_key), Some(same)] if data_key.id() == same.id() => return Ok(data_key),
        [Some(_), Some(_)] => {
            return refuse(store, format!("has two different data keys in {FOLDER}"));
        }
        [Some(data_key), None] | [None, Some(data_key)] => {
            tracing::warn!(
                "this key opens only one copy of the key record in {}; `foreblk key rotate FILE` \
                 writes both for the key in FILE",
                store.describe()
            );
            return Ok(data_key);
        }
        [None, None] => {}
    }
    let mut found = copies.iter().flatten();
    let other = (found.clone().flatten()).find(|record| record.opened_by != key.id());
    let restore = format!("restore {} from a backup", COPIES[0]);
    let cause = match (other, found.next()) {
        (Some(record), _) => {
            source.forget();
            let (wanted, given) = (record.opened_by, key.id());
            format!("has another key: it needs key {wanted}, and {source} gives key {given}")
        }
        (_, Some(Err(cause @ FormatError::Newer { .. }))) => format!("cannot be read: {cause}"),
        (_, Some(_)) => format!("has a damaged key record; {restore}"),
        (_, None) => format!(
            "is not encrypted, yet {source} gives a key. If it is new, run `foreblk key init`. If \
             it is plain, give no key. If it was encrypted, mount it, or {restore}"
        ),
    };
    refuse(store, cause)
}

/// Whether the store holds nothing but what probing it, or using and emptying it, leaves.
pub async fn is_empty(store: &dyn Store) -> Result<bool> {
    let listed = store.list("", None).await?;
    let is_spare = |key: &str| key == PROBE || OF_AN_EMPTY_STORE.contains(&key);
    Ok(listed.iter().all(|entry| is_spare(&entry.key)))
}

/// Makes an empty store an encrypted one, with a new data key.
pub async fn init(store: &dyn Store, source: &KeySource, single_writer: bool) -> Result<()> {
    let record = KeyRecord::new(&source.key().await?, &Key::random());
    create(store, &record, single_writer).await
}

/// Like [`init`], with the key and the data key of another store.
pub async fn init_like(
    store: &dyn Store,
    other: &dyn Store,
    source: &KeySource,
    single_writer: bool,
) -> Result<()> {
    let data_key = unlock(other, source).await?;
    let record = KeyRecord::new(&source.key().await?, &data_key);
    create(store, &record, single_writer).await
}

async fn create(store: &dyn Store, record: &KeyRecord, single_writer: bool) -> Result<()> {
    const TAKEN: &str = "is already encrypted; `foreblk key rotate` changes its key";
    if !is_empty(store).await? {
        if !store.list(FOLDER, None).await?.is_empty() {
            return refuse(store, TAKEN);
        }
        let advice = "encrypt a new store, and bring volumes into it with `foreblk replicate`";
        return refuse(store, format!("is not empty; {advice}"));
    }
    store.delete(&OF_AN_EMPTY_STORE.map(str::to_owned)).await?;
    let bytes = Bytes::from(record.encode());
    match store.put_new(COPIES[0], bytes.clone()).await {
        Err(StoreError::Unsupported(_)) if single_writer => {
            store.put(COPIES[0], bytes.clone()).await?;
        }
        // It may have been this write's own first try.
        Err(StoreError::AlreadyExists(_)) => {}
        other => other?,
    }
    if read_copy(store, COPIES[0]).await? != Some(Ok(record.clone())) {
        return refuse(store, TAKEN);
    }
    store.put(COPIES[1], bytes).await?;
    store.put(PROBE, Bytes::new()).await
}

/// Wraps the data key under a new key, in place of the old.
pub async fn rotate(store: &dyn Store, old: &KeySource, new: &KeySource) -> Result<()> {
    let new_key = new.key().await?;
    let data_key = match unlock(store, old).await {
        Ok(data_key) => data_key,
        // An earlier run may have got further than its user knows.
        Err(error) => unlock(store, new).await.map_err(|_| error)?,
    };
    let record = KeyRecord::new(&new_key, &data_key);
    // The copy that stays for now must be one that opens, in case the other is written wrongly.
    let (old_key, [original, _]) = (old.key().await?, read_copies(store).await?);
    let opens = |record: KeyRecord| record.data_key(&old_key).is_some();
    let original_opens = original.is_some_and(|found| found.is_ok_and(opens));
    let mut order = COPIES;
    if original_opens {
        order.reverse();
    }
    for name in order {
        store.put(name, record.encode().into()).await?;
        if read_copy(store, name).await? != Some(Ok(record.clone())) {
            let advice = "keep both keys, and see `foreblk key status`";
            return refuse(store, format!("did not keep {name} as written; {advice}"));
        }
    }
    Ok(())
}

#[derive(Serialize)]
pub struct KeyStatus {
    pub encrypted: bool,
    /// The id of the key that this host was given.
    pub given_key: Option<String>,
    pub copies: Vec<CopyStatus>,
}

#[derive(Serialize)]
pub struct CopyStatus {
    pub name: &'static str,
    /// The id of the key that opens it, unless it has a problem.
    pub opened_by: Option<String>,
    pub problem: Option<String>,
}

/// Needs no key.
pub async fn status(store: &dyn Store, source: Option<&KeySource>) -> Result<KeyStatus> {
    let copies = read_copies(store).await?;
    let encrypted = copies.iter().any(Option::is_some);
    let describe = |(name, copy): (&'static str, Found)| {
        let (opened_by, problem) = match copy {
            Some(Ok(record)) => (Some(record.opened_by.to_string()), None),
            Some(Err(cause)) => (None, Some(cause.to_string())),
            None => (None, Some("it is missing".to_owned())),
        };
        CopyStatus {
            name,
            opened_by,
            problem,
        }
    };
    let copies = COPIES.into_iter().zip(copies).filter(|_| encrypted);
    Ok(KeyStatus {
        encrypted,
        given_key: match source {
            Some(source) => Some(source.key().await?.id().to_string()),
            None => None,
        },
        copies: copies.map(describe).collect(),
    })
}
