//! A fleet upgrades a host at a time, so the released binary and this one share a store.

use super::*;
use crate::common::host::BINARY;
use crate::common::released_binary;

pub fn released(mut host: Host) -> Host {
    host.install(released_binary());
    host
}

#[test]
fn writes_in_the_log_survive_an_upgrade_a_downgrade_and_another_upgrade() {
    let mut host = started(released(Host::new()));
    let mut history = new_clone(&host, "web", 4 * MIB);
    let mut disk = connect(&host, &["web"]);
    for next in [BINARY.into(), released_binary(), BINARY.into()] {
        history.scatter(&mut disk, 10);
        host.run(&["volume", "gc", "web"]);
        history.scatter(&mut disk, 10);
        host.install(next);
        host.restart();
        disk = reconnect(&host, "web");
        assert_same(&read_all(&mut disk), &history.now());
    }
    host.run(&["detach", "web"]);
    assert_same(&released(host.sibling()).export("web"), &history.now());
    assert_eq!(bytes_in(&host.state_dir().join("set-aside")), 0);
}

#[test]
fn a_map_from_before_a_downgrade_is_not_served_in_an_outage() {
    let mut host = started(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.scatter(&mut disk, 5);
    host.run(&["volume", "sync", "web"]);
    host = released(host);
    host.restart();
    history.scatter(&mut reconnect(&host, "web"), 5);
    host.run(&["volume", "sync", "web"]);
    host.restart();

    host.install(BINARY);
    let outage = unmount(&host);
    host.restart();
    wait_for_state(&host, "web", "waiting");
    drop(outage);
    assert_same(&read_all(&mut reconnect(&host, "web")), &history.now());
}

#[test]
fn old_and_new_hosts_fence_each_other() {
    let new = started(Host::new());
    let old = started(released(new.sibling()));
    for (name, first, second) in [("a", &old, &new), ("b", &new, &old)] {
        let (mut stale, mut history) = new_volume(first, name, MIB);
        history.scatter(&mut stale, 5);
        first.run(&["snapshot", "create", &format!("{name}@s")]);
        second.refuse(&["attach", name], "is served by");

        let mut disk = connect(second, &[name, "--force"]);
        stale.write(0, &[1; BLOCK]);
        first.refuse(&["volume", "sync", name], "fenced");
        history.scatter(&mut disk, 5);
        second.run(&["volume", "gc", name]);
        assert_same(&first.sibling().export(name), &history.now());
        assert_same(&second.export(&format!("{name}@s")), &history.after(5));
    }
    old.run(&["check"]);
    new.run(&["check"]);
}
