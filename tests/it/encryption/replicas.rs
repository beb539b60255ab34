//! `replicate` into, between and out of encrypted stores.

use super::*;

fn on(host: &Host, store: &str) -> Host {
    let mut other = host.sibling();
    other.set_store(host.path(store).to_str().unwrap());
    other
}

#[test]
fn a_plain_volume_is_brought_into_an_encrypted_store_and_out_only_when_asked() {
    let (plain, target) = (Host::new(), encrypted(Host::new()));
    let (data, key) = (populate(&plain), target.path("key").display().to_string());
    plain.refuse(&["replicate", "web", target.store()], "--target-key-file");
    plain.run(&[
        "replicate",
        "web",
        target.store(),
        "--target-key-file",
        &key,
    ]);
    assert!(target.export("web") == data);
    let parts = [&data[..32], b"FBLKOBJ"];
    assert_eq!(showing(plain.store(), &parts), parts);
    assert!(showing(target.store(), &parts).is_empty());

    let out = Host::new();
    out.run(&["volume", "create", "other", "--size", "1M"]);
    target.refuse(&["replicate", "base", out.store()], "--decrypt");
    target.run(&["replicate", "base", out.store(), "--decrypt"]);
    assert!(out.export("base") == data);
}

#[test]
fn a_new_replica_takes_on_the_keys_and_gets_the_very_ciphertext() {
    let host = encrypted(Host::new());
    let data = populate(&host);
    let objects = |host: &Host| contents(stream_of(host, "image", "base").join("objects"));
    let (twin, own) = (on(&host, "twin"), on(&host, "own"));
    own.run(&["key", "init"]);
    for replica in [&twin, &own] {
        host.run(&["replicate", "web", replica.store()]);
        replica.run(&["check"]);
        assert!(replica.export("web") == data);
    }
    assert!(objects(&twin) == objects(&host));
    assert!(objects(&own) != objects(&host));

    let object = files_in(&stream_of(&host, "image", "base").join("objects")).remove(0);
    flip(&object, MIB / 2);
    host.refuse(&["replicate", "web", "third"], "is corrupt");
}
