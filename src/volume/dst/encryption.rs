//! Runs a seed with every store encrypted, and watches all that is sent to them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;

use super::Check;
use super::events::Events;
use crate::format::cipher::{SALT_BYTES, STORED_CHUNK_BYTES};
use crate::format::key::{Key, KeyRecord};
use crate::store::Store;
use crate::store::encryption::{KeySource, Keyed, key_record};

pub const EXPECTED_EVENTS: &[&str] = &[
    "chunks encrypted",
    "write sent again unchanged",
    "ciphertext copied to a replica",
    "after a power cut",
    "after a takeover",
    "write landed late",
    "flipped bit",
    "bytes collected",
    "replica opened",
    "after a restore of the store",
    "reconnected after an offline resume",
];

/// A chunk's key follows from its salt and its name, and its nonce from its index. Leaving the
/// name out, and taking all stores together, asks for more than safety needs.
#[derive(Default)]
struct Ledger {
    /// By salt and index: the chunk, and the bucket that it first went to.
    chunks: HashMap<(Bytes, usize), (Bytes, &'static str)>,
    events: Events,
    broken: Option<String>,
}

thread_local! {
    /// Present while this thread runs an encrypted seed.
    static LEDGER: RefCell<Option<Ledger>> = const { RefCell::new(None) };
}

fn is_on() -> bool {
    LEDGER.with_borrow(Option::is_some)
}

fn key_of(byte: u8) -> Key {
    Key::from_bytes(&[byte; 32]).unwrap()
}

pub fn encrypted(run: impl FnOnce() -> Check<Events>) -> Check<Events> {
    LEDGER.set(Some(Ledger::default()));
    let outcome = run();
    let ledger = LEDGER.take().unwrap();
    match ledger.broken {
        Some(broken) => Err(broken),
        None => Ok(outcome?.into_iter().chain(ledger.events).collect()),
    }
}

/// What a new bucket holds. The replica shares the store's data key, and a second store does not.
pub fn key_records(bucket: &str) -> Vec<(String, Bytes)> {
    let data_key = key_of(2 + u8::from(bucket == "a second store"));
    let record = is_on().then(|| Bytes::from(KeyRecord::new(&key_of(1), &data_key).encode()));
    let copies = |record: Bytes| key_record::COPIES.map(|name| (name.to_owned(), record.clone()));
    record.into_iter().flat_map(copies).collect()
}

pub fn layer(bare: Arc<dyn Store>) -> Arc<dyn Store> {
    if !is_on() {
        return bare;
    }
    let source = Arc::new(KeySource::given(key_of(1)));
    Arc::new(Keyed::new(bare, Some(source)))
}

/// Hears of every write as it leaves its process, whether or not it lands.
pub fn watch(bucket: &'static str, name: &str, data: &Bytes) {
    LEDGER.with_borrow_mut(|ledger| {
        let Some(ledger) = ledger else { return };
        if data.starts_with(b"FBLK") {
            ledger.broken = Some(format!("{name} was sent in plaintext"));
        }
        for (index, chunk) in data.chunks(STORED_CHUNK_BYTES).enumerate() {
            let chunk = data.slice_ref(chunk);
            let pair = (chunk.slice(..SALT_BYTES), index);
            let event = match ledger.chunks.get(&pair) {
                None => "chunks encrypted",
                Some((same, first)) if *same == chunk && *first == bucket => {
                    "write sent again unchanged"
                }
                Some((same, _)) if *same == chunk => "ciphertext copied to a replica",
                Some(_) => {
                    ledger.broken = Some(format!("a key and nonce were used again for {name}"));
                    return;
                }
            };
            *ledger.events.entry(event).or_default() += 1;
            ledger.chunks.entry(pair).or_insert((chunk, bucket));
        }
    });
}

/// A process whose randomness repeats, as a counter would after a restart.
#[test]
fn a_salt_that_repeats_is_caught() {
    let story = async || {
        let catalog = super::store::SimStore::direct(&super::store::Bucket::named("the store"));
        for text in ["one", "two", "six"] {
            fastrand::seed(1);
            catalog.store().put("name", text.into()).await.unwrap();
        }
        Ok(Events::new())
    };
    let failure = encrypted(|| super::simulate(0, story)).unwrap_err();
    assert!(failure.contains("nonce were used again"), "{failure}");
}
