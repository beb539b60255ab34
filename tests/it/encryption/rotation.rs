//! `key rotate`

use super::*;

fn opens(host: &Host, key: &str) -> bool {
    let listed = host.output(&["image", "list", "--key-file", key]);
    listed.status.success()
}

#[test]
fn rotation_rewrites_no_data_and_does_not_disturb_a_guest() {
    let mut host = encrypted(Host::new());
    let mut data = populate(&host);
    host.start();
    let mut disk = connect(&host, "web");
    let image = stream_of(&host, "image", "base").join("objects");
    let (before, new) = (contents(&image), new_key(&host, "new"));
    host.run(&["key", "rotate", &new]);
    assert!(contents(&image) == before);
    host.refuse(&["image", "list"], "has another key");

    assert!(disk.read(0, MIB) == data);
    data[..FRAME].fill(1);
    disk.write(0, &data[..FRAME]);
    host.run(&["volume", "sync", "web"]);
    assert!(with_key(&host, &new).export("web") == data);

    // A daemon that restarts with the old key keeps its guest's writes, and waits for the new one.
    data[..FRAME].fill(2);
    disk.write(0, &data[..FRAME]);
    host.restart();
    wait_until("the daemon to name the cause", || {
        let problem = host.volume_status("web")["problem"].to_string();
        problem.contains("has another key")
    });
    fs::copy(&new, host.path("key")).unwrap();
    wait_until("the new key to be used", || {
        host.volume_status("web")["problem"].is_null()
    });
    host.run(&["volume", "sync", "web"]);
    assert!(host.sibling().export("web") == data);
}

#[test]
fn a_rotation_that_stops_at_any_step_leaves_a_key_that_opens_and_can_be_finished() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = encrypted(Host::on_s3(proxy.env()));
    let data = populate(&host);
    let mut old = host.path("key").display().to_string();
    for (copy, old_and_new) in [("key.mirror", [true, false]), ("key", [true, true])] {
        let new = new_key(&host, &format!("after-{copy}"));
        let rotate = ["key", "rotate", &new, "--key-file", &old];
        let is_copy = move |request: &Request| request.is_put() && request.key.ends_with(copy);
        let refusal = proxy.inject(Fault::error(403, "AccessDenied"), is_copy);
        host.fail(&rotate);
        drop(refusal);
        assert_eq!([&old, &new].map(|key| opens(&host, key)), old_and_new);
        host.run(&rotate);
        host.refuse(&rotate, "nothing was changed");
        assert_eq!([&old, &new].map(|key| opens(&host, key)), [false, true]);
        old = new;
    }
    assert!(with_key(&host, &old).export("web") == data);
}

#[test]
fn a_rotation_to_the_current_key_is_refused_and_writes_nothing() {
    let host = encrypted(Host::new());
    let before = contents(host.path("store/encryption"));
    fs::copy(host.path("key"), host.path("same")).unwrap();
    host.refuse(&["key", "rotate", "same"], "already opens");
    let unrelated = new_key(&host, "unrelated");
    let rotate = ["key", "rotate", "same", "--key-file", &unrelated];
    host.refuse(&rotate, "nothing was changed");
    assert!(contents(host.path("store/encryption")) == before);
}

#[test]
fn either_copy_of_the_key_record_opens_the_store_and_mends_the_other() {
    let host = encrypted(Host::new());
    let data = populate(&host);
    let copies = files_in(&host.path("store/encryption"));
    assert_eq!(copies.len(), 2);
    for copy in &copies {
        flip(copy, 50);
        assert!(host.export("web") == data);
        assert!(holds(&host.output(&["check"]).stderr, b"only one copy"));
        assert!(host.run(&["key", "rotate", "key"]).contains("mended"));
        assert!(!holds(&host.output(&["check"]).stderr, b"only one copy"));
    }
    copies.iter().for_each(|copy| flip(copy, 50));
    host.refuse(&["check"], "damaged key record");
}
