//! The format against known answers, and the layer against a store whose operator meddles.

use sha2::{Digest, Sha256};

use super::*;
use crate::format::FormatError;
use crate::format::cipher::{CHUNK_BYTES, STORED_CHUNK_BYTES, Salt};
use crate::format::envelope::{self, seal_as};
use crate::format::key::{self, Key, KeyRecord};

const NAME: &str = "volumes/web";

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

fn test_key() -> Key {
    Key::from_bytes(&pattern(32)).unwrap()
}

/// The answers were computed from docs/formats.md with Python's `cryptography` package.
#[test]
fn the_format_gives_the_known_answers() {
    let (key, salt) = (test_key(), Salt([0xa5; 16]));
    let encrypt = |plain: &[u8]| key.cipher().encrypt(NAME, salt, plain.to_vec());
    assert_eq!(key.id().to_string(), "e947037a843671adfcadd0c375be7880");
    assert_eq!(
        hex(&encrypt(b"")),
        hex(&salt.0) + "fd609abc7b8eda9c96546aff030f31be"
    );
    assert_eq!(
        hex(&encrypt(b"foreblk")),
        hex(&salt.0) + "2551642e2ae6e60bed495698291228121492726e20bb7d"
    );
    assert_eq!(
        [4096, 10_000].map(|len| hex(&Sha256::digest(encrypt(&pattern(len))))),
        [
            "a3d2639419fc78e5714eae1faa8b62e93171854e5845eed2003ee3cbb0ed9ead",
            "c617b71b7977faf59567b3eb65971ef489f17012d8f34183a5e991a395167d01"
        ]
    );

    let body = "e947037a843671adfcadd0c375be7880a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5\
                66b90678dc80a9bbec4389d71e634a56b8d70d574bdaa87cc3ba1eb89e120e8b\
                f45eef79e2793ad12109c1691b556d2b";
    let byte = |at: usize| u8::from_str_radix(&body[2 * at..][..2], 16).unwrap();
    let body = Vec::from_iter((0..80).map(byte));
    let record = KeyRecord::decode(&seal_as(2, &key::MAGIC, &body)).unwrap();
    assert_eq!(record.data_key(&key).unwrap().secret(), &[7; 32]);
    assert!(record.data_key(&Key::random()).is_none());
    assert_eq!(record.encode(), seal_as(3, &key::MAGIC, &body));
}

#[test]
fn every_range_decrypts_however_its_bytes_arrive() {
    let cipher = test_key().cipher();
    let edges = [0, 1, 4095, 4096, 4097, 8192, 9000, 20_000];
    for len in edges {
        let plain = pattern(len as usize);
        let stored = cipher.encrypt(NAME, Salt::random(), plain.clone());
        assert_eq!(plain_len(stored.len() as u64), len);
        let clipped = |bytes: &[u8], range: &Range<u64>| {
            let end = range.end.min(bytes.len() as u64) as usize;
            bytes[(range.start as usize).min(end)..end].to_vec()
        };
        for start in edges {
            for end in edges.into_iter().chain([u64::MAX]) {
                let sent = clipped(&stored, &stored_range(&(start..end)));
                let mut decryptor = Decryptor::new(cipher.clone(), NAME, start..end);
                let pieces = sent.chunks(fastrand::usize(1..10_000));
                let mut read: Vec<u8> = pieces.flat_map(|piece| decryptor.push(piece)).collect();
                read.append(&mut decryptor.finish());
                assert!(
                    read == clipped(&plain, &(start..end)),
                    "{len} {start} {end}"
                );
            }
        }
    }
}

#[test]
fn no_change_to_an_object_goes_unnoticed() {
    let (cipher, plain) = (test_key().cipher(), pattern(2 * CHUNK_BYTES));
    let encrypt = |name| cipher.encrypt(name, Salt::random(), plain.clone());
    let (stored, rewritten) = (encrypt(NAME), encrypt(NAME));
    assert_eq!(cipher.decrypt(NAME, &stored), Some(plain.clone()));
    for at in 0..stored.len() {
        let mut flipped = stored.clone();
        flipped[at] ^= 1 << (at % 8);
        assert_eq!(cipher.decrypt(NAME, &flipped), None, "bit at {at}");
    }
    for len in [0, 1, 32, STORED_CHUNK_BYTES, 2 * STORED_CHUNK_BYTES] {
        assert_eq!(cipher.decrypt(NAME, &stored[..len]), None, "cut at {len}");
    }
    let chunks: Vec<_> = stored.chunks(STORED_CHUNK_BYTES).collect();
    for (what, changed) in [
        ("longer", [&stored[..], &[0][..]].concat()),
        ("reordered", [chunks[1], chunks[0], chunks[2]].concat()),
        ("shortened", [chunks[0], chunks[2]].concat()),
        ("mixed", [chunks[0], &rewritten[chunks[0].len()..]].concat()),
        ("renamed", encrypt("volumes/other")),
        ("plain", plain.clone()),
    ] {
        assert_eq!(cipher.decrypt(NAME, &changed), None, "{what}");
    }
    assert_eq!(Key::random().cipher().decrypt(NAME, &stored), None);
}

#[tokio::test]
async fn a_bad_chunk_releases_none_of_its_bytes_and_spares_the_others() {
    let root = tempfile::tempdir().unwrap();
    let bare = crate::store::open(root.path().to_str().unwrap(), &Default::default()).unwrap();
    let source = Arc::new(KeySource::given(test_key()));
    key_record::init(&*bare, &source, false).await.unwrap();
    let (store, plain) = (Keyed::new(bare.clone(), Some(source)), pattern(10_000));
    store.put(NAME, plain.clone().into()).await.unwrap();
    assert_eq!(store.list("volumes/", None).await.unwrap()[0].size, 10_000);

    let mut stored = bare.read(NAME, None).await.unwrap().to_vec();
    stored[STORED_CHUNK_BYTES + 100] ^= 1;
    bare.put(NAME, stored.into()).await.unwrap();
    let read = store.read(NAME, None).await.unwrap();
    let blocks = read.chunks(16).zip(plain.chunks(16));
    let wrong = blocks
        .enumerate()
        .filter(|(_, (read, plain))| read != plain);
    assert!(wrong.map(|(at, _)| at).eq(256..512));
    assert_eq!(store.read(NAME, None).await.unwrap(), read);

    let record = envelope::seal(b"FBLKVOLU", b"{}");
    for (planted, cause) in [
        (record, FormatError::Unencrypted),
        (Vec::new(), FormatError::Unauthentic),
    ] {
        bare.put(NAME, planted.into()).await.unwrap();
        let read = store.read(NAME, None).await.unwrap();
        assert_eq!(envelope::open(b"FBLKVOLU", &read), Err(cause));
    }
}

#[test]
fn a_salt_is_used_again_only_for_the_same_write() {
    let (cipher, salt, failed) = (test_key().cipher(), Salt::random(), FailedWrites::default());
    let stored = cipher.encrypt(NAME, salt, b"first".to_vec());
    for (name, plain, same) in [
        (NAME, b"first", true),
        (NAME, b"other", false),
        ("volumes/other", b"first", false),
    ] {
        failed.note(&cipher, NAME.to_owned(), &stored);
        assert_eq!(failed.salt_for(name, plain) == salt, same);
    }
}
