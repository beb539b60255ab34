//! What every store promises, checked on a directory and on three independent S3 servers, and
//! on request on any other.

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};

use super::*;
use crate::store::directory::Directory;

async fn reads_are_clipped_to_the_object(store: &dyn Store) {
    let data = noise(2_500_000);
    let size = data.len() as u64;
    store.put("r/big", data.clone()).await.unwrap();
    store.put("r/empty", Bytes::new()).await.unwrap();
    assert_eq!(store.read("r/big", None).await.unwrap(), data);
    for range in [
        0..1,
        7..7,
        1000..2_200_000,
        size - 1..size,
        size - 10..size + 10,
        size - 10..u64::MAX,
        size..size + 1,
        u64::MAX - 1..u64::MAX,
    ] {
        let expected = data.slice(range.start.min(size) as usize..range.end.min(size) as usize);
        let body = store.get("r/big", Some(range.clone())).await.unwrap();
        let streamed: Vec<Bytes> = body.try_collect().await.unwrap();
        assert!(streamed.concat() == expected, "{range:?}");
        assert!(store.read("r/big", Some(range)).await.unwrap() == expected);
    }
    for range in [None, Some(0..10), Some(0..0)] {
        assert_eq!(store.read("r/empty", range.clone()).await.unwrap(), "");
        let absent = store.read("r/absent", range).await;
        assert_eq!(absent, Err(StoreError::NotFound("r/absent".into())));
    }
}

async fn put_replaces_and_put_new_does_not(store: &dyn Store) {
    store.put_new("w/k", "first".into()).await.unwrap();
    let second = store.put_new("w/k", "second".into()).await;
    assert_eq!(second, Err(StoreError::AlreadyExists("w/k".into())));
    assert_eq!(store.read("w/k", None).await.unwrap(), "first");
    store.put("w/k", "third".into()).await.unwrap();
    assert_eq!(store.read("w/k", None).await.unwrap(), "third");
}

async fn one_of_many_racing_creators_wins(store: &dyn Store) {
    let racers = (0..8).map(|n| store.put_new("race/k", vec![n].into()));
    let outcomes = join_all(racers).await;
    let winner = store.read("race/k", None).await.unwrap()[0];
    for (n, outcome) in (0..).zip(outcomes) {
        let lost = Err(StoreError::AlreadyExists("race/k".into()));
        assert_eq!(outcome, if n == winner { Ok(()) } else { lost });
    }
}

async fn lists_are_in_byte_order_and_deletes_are_idempotent(store: &dyn Store) {
    let all = ["l/a-b", "l/a.b", "l/a/x/y", "l/a0", "l/v@s+1"];
    for key in all.iter().rev().chain(&["l2/other"]) {
        store.put(key, Bytes::from(*key)).await.unwrap();
    }
    assert_eq!(keys(store, "l/", None).await, all);
    assert_eq!(keys(store, "l/", Some("l/a0")).await, all[4..]);
    assert_eq!(keys(store, "l/", Some("l/a/")).await, all[2..]);
    assert_eq!(store.list("l/a/", None).await.unwrap()[0].size, 7);
    assert!(keys(store, "nothing/", None).await.is_empty());

    for doomed in [&["l/a-b"][..], &["l/absent", "l/a/x/y", "l/v@s+1"], &[]] {
        let doomed: Vec<String> = doomed.iter().map(|&key| key.into()).collect();
        store.delete(&doomed).await.unwrap();
        store.delete(&doomed).await.unwrap();
    }
    assert_eq!(keys(store, "l/", None).await, ["l/a.b", "l/a0"]);
}

/// SeaweedFS 4.18 fails this: it sorts the folder `a` before `a.b`, and so skips its keys. foreblk
/// therefore lists after a key only where the prefix has no folders, and other stores may fail it too.
async fn a_folder_sorts_as_its_keys_do(store: &dyn Store) {
    for key in ["f/a.b", "f/a/x"] {
        store.put(key, Bytes::new()).await.unwrap();
    }
    assert_eq!(keys(store, "f/", Some("f/a.b")).await, ["f/a/x"]);
}

async fn writes_are_stamped_by_the_clock_that_it_tells(store: &dyn Store) {
    let granularity = Duration::from_secs(2);
    let before = store.now().await.unwrap().unwrap();
    store.put("t/k", "data".into()).await.unwrap();
    let modified = store.list("t/", None).await.unwrap()[0].modified.unwrap();
    let after = store.now().await.unwrap().unwrap();
    assert!((before - granularity..after + granularity).contains(&modified));
}

async fn no_key_leaves_the_store(store: &dyn Store) {
    for key in ["", "/etc", "../up", "a/../b", "a//b", "a/", ".staging/x"] {
        refusal(store.put(key, Bytes::new()).await);
        refusal(store.read(key, None).await);
        refusal(store.delete(&[key.into()]).await);
    }
    refusal(store.list("../", None).await);
}

async fn keeps_the_contract(store: &dyn Store) {
    assert!(keys(store, "", None).await.is_empty());
    reads_are_clipped_to_the_object(store).await;
    put_replaces_and_put_new_does_not(store).await;
    one_of_many_racing_creators_wins(store).await;
    lists_are_in_byte_order_and_deletes_are_idempotent(store).await;
    writes_are_stamped_by_the_clock_that_it_tells(store).await;
    no_key_leaves_the_store(store).await;
}

async fn write_more_than_a_page(store: &dyn Store) -> Vec<String> {
    let all: Vec<String> = (0..1005).map(|n| format!("many/{n:04}")).collect();
    let puts = stream::iter(&all).map(|key| store.put(key, Bytes::new()));
    puts.buffer_unordered(4).try_collect::<()>().await.unwrap();
    all
}

async fn all_pages_are_listed_and_deleted(store: &dyn Store, all: &[String]) {
    assert_eq!(keys(store, "many/", None).await, all);
    assert_eq!(keys(store, "many/", Some("many/0001")).await, all[2..]);
    store.delete(all).await.unwrap();
    assert!(keys(store, "many/", None).await.is_empty());
}

/// Such a list is fetched in parts, each of which starts after a digit.
async fn more_than_a_page_of_streams_is_listed(store: &dyn Store) {
    let spacing = u128::MAX / 1200;
    let all = Vec::from_iter((0..1200).map(|n| format!("ids/{:032x}/k", n * spacing)));
    let puts = stream::iter(&all).map(|key| store.put(key, Bytes::new()));
    puts.buffer_unordered(4).try_collect::<()>().await.unwrap();
    assert_eq!(keys(store, "ids/", None).await, all);
}

async fn a_missing_bucket_is_named_and_is_never_a_missing_key(env: Env) {
    let store = open_with("s3://absent/x", env, BRISK).unwrap();
    for message in [
        refusal(store.read("k", None).await),
        refusal(store.put("k", Bytes::new()).await),
        refusal(store.list("k/", None).await),
    ] {
        assert_says(&message, &["s3://absent/x", "bucket does not exist"]);
    }
}

async fn server_keeps_the_contract(server: S3Server) {
    let proxy = Proxy::start(&server);
    for location in ["s3://disks/my disks/ä+%20&=?#/", "s3://disks/my"] {
        keeps_the_contract(&open_with(location, proxy.env(), BRISK).unwrap()).await;
    }
    let store = open(proxy.env());
    a_folder_sorts_as_its_keys_do(&store).await;
    let all = write_more_than_a_page(&store).await;
    proxy.clear_log();
    all_pages_are_listed_and_deleted(&store, &all).await;
    assert_eq!(proxy.count(Request::is_list), 5);
    assert_eq!(proxy.count(Request::is_delete), 2);

    let whole_bucket = open_with("s3://disks", server.env(), BRISK).unwrap();
    assert_eq!(whole_bucket.read("my/w/k", None).await.unwrap(), "third");
    reads_are_clipped_to_the_object(&whole_bucket).await;
    assert!(!whole_bucket.remarks().contains(&Remark::IgnoresRanges));
    a_missing_bucket_is_named_and_is_never_a_missing_key(server.env()).await;
}

#[tokio::test]
async fn a_directory_keeps_the_contract() {
    let parent = tempfile::tempdir().unwrap();
    let store = Directory::new(parent.path().join("new/my store")).unwrap();
    keeps_the_contract(&store).await;
    a_folder_sorts_as_its_keys_do(&store).await;
}

#[tokio::test]
async fn s3s_fs_keeps_the_contract() {
    server_keeps_the_contract(S3Server::start()).await;
}

#[tokio::test]
async fn moto_keeps_the_contract() {
    server_keeps_the_contract(S3Server::moto()).await;
}

#[tokio::test]
async fn the_contract_is_kept_on_ceph() {
    let server = S3Server::ceph();
    server.put(s3::BUCKET, "");
    server_keeps_the_contract(server).await;
}

/// It works under a random prefix of its own, which it empties if it passes.
#[tokio::test]
#[ignore = "it writes to the store in FOREBLK_TEST_STORE, with the AWS_* settings of its caller"]
async fn the_contract_is_kept_by_any_store() {
    let location = std::env::var("FOREBLK_TEST_STORE");
    let location = location.expect("set FOREBLK_TEST_STORE to s3://BUCKET/PREFIX, or a directory");
    let own = format!("{location}/contract-{:016x}", fastrand::u64(..));
    for prefix in ["plain", "my disks/ä+%20&=?#"] {
        let store = crate::store::open(&format!("{own}/{prefix}"), &Default::default()).unwrap();
        keeps_the_contract(&*store).await;
        let all = write_more_than_a_page(&*store).await;
        all_pages_are_listed_and_deleted(&*store, &all).await;
        more_than_a_page_of_streams_is_listed(&*store).await;
        store.delete(&keys(&*store, "", None).await).await.unwrap();
    }
}
