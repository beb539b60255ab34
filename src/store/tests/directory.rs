//! What only a directory can get wrong.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::time::SystemTime;

use futures::future::join_all;

use super::*;
use crate::store::directory::Directory;

#[tokio::test]
async fn only_a_write_creates_the_root_and_it_is_private() {
    let parent = tempfile::tempdir().unwrap();
    let root = parent.path().join("store");
    let store = Directory::new(root.clone()).unwrap();
    assert!(keys(&store, "a/", None).await.is_empty());
    store.delete(&["a/b".into()]).await.unwrap();
    assert!(!root.exists());
    store.put("a/b", Bytes::new()).await.unwrap();
    assert_eq!(root.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    assert_says(&refusal(Directory::new(root.join("a/b"))), &["is a file"]);
}

#[tokio::test]
async fn what_is_written_is_private_unless_the_root_is_set_group_id() {
    for (root_mode, is_shared) in [(0o755, false), (0o777, false), (0o2775, true)] {
        let root = tempfile::tempdir().unwrap();
        fs::set_permissions(&root, fs::Permissions::from_mode(root_mode)).unwrap();
        // It shows what the umask leaves to the group.
        let control = File::create(root.path().join("control")).unwrap();
        let group_may_read = control.metadata().unwrap().permissions().mode() & 0o040;
        let store = Directory::new(root.path().into()).unwrap();
        store.put("a/b", Bytes::new()).await.unwrap();
        for path in [".staging", "a", "a/b"] {
            let metadata = root.path().join(path).metadata().unwrap();
            let expected = if is_shared { group_may_read } else { 0 };
            assert_eq!(metadata.permissions().mode() & 0o047, expected, "{path}");
        }
    }
}

#[tokio::test]
async fn a_vanished_root_is_an_outage_until_it_returns() {
    let parent = tempfile::tempdir().unwrap();
    let (root, away) = (parent.path().join("store"), parent.path().join("away"));
    let store = Directory::new(root.clone()).unwrap();
    store.put("a/b", "kept".into()).await.unwrap();
    fs::rename(&root, &away).unwrap();
    for leaves_a_mount_point in [false, true] {
        if leaves_a_mount_point {
            fs::create_dir(&root).unwrap();
        }
        assert_says(&outage(store.read("a/b", None).await), &["vanished"]);
        outage(store.list("a/", None).await);
        outage(store.put("a/c", Bytes::new()).await);
        outage(store.delete(&["a/b".into()]).await);
    }
    // This fails if anything was written to the mount point.
    fs::rename(&away, &root).unwrap();
    assert_eq!(store.read("a/b", None).await.unwrap(), "kept");
}

#[tokio::test]
async fn staged_files_are_never_listed_and_stale_ones_are_removed() {
    let root = tempfile::tempdir().unwrap();
    let staging = root.path().join(".staging");
    fs::create_dir(&staging).unwrap();
    File::create(staging.join("put-live")).unwrap();
    let yesterday = SystemTime::now() - Duration::from_secs(86_400);
    let stale = File::create(staging.join("put-stale")).unwrap();
    stale.set_modified(yesterday).unwrap();

    let store = Directory::new(root.path().into()).unwrap();
    store.put("k", Bytes::new()).await.unwrap();
    store.put_new("k", Bytes::new()).await.unwrap_err();
    assert_eq!(keys(&store, "", None).await, ["k"]);
    let left = fs::read_dir(staging).unwrap();
    let left: Vec<_> = left.map(|file| file.unwrap().file_name()).collect();
    assert_eq!(left, ["put-live"]);
}

#[tokio::test]
async fn empty_folders_are_pruned_without_failing_a_racing_put() {
    let root = tempfile::tempdir().unwrap();
    let store = &Directory::new(root.path().into()).unwrap();
    let writers = (0..4).map(|writer| async move {
        let key = format!("a/b/c/{writer}");
        for _ in 0..25 {
            store.put_new(&key, Bytes::new()).await.unwrap();
            assert!(keys(store, "a/", None).await.contains(&key));
            store.delete(std::slice::from_ref(&key)).await.unwrap();
        }
    });
    join_all(writers).await;
    assert!(!root.path().join("a").exists());
}

#[tokio::test]
async fn a_read_in_progress_outlives_a_replacement() {
    let root = tempfile::tempdir().unwrap();
    let store = Directory::new(root.path().into()).unwrap();
    let data = noise(3 << 20);
    store.put("k", data.clone()).await.unwrap();
    let body = store.get("k", None).await.unwrap();
    store.put("k", "new".into()).await.unwrap();
    let parts: Vec<Bytes> = futures::TryStreamExt::try_collect(body).await.unwrap();
    assert!(parts.concat() == data);
}
