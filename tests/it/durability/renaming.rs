//! A volume or its copy has one name in a store, even after a rename that was cut short.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::json;

use super::*;

/// Renames an attached volume as `pool take --name` does, and returns the daemon's reply.
pub fn ask_to_rename(host: &Host, from: &str, to: &str) -> String {
    let mut daemon = UnixStream::connect(host.state_dir().join("control.sock")).unwrap();
    let message = json!({"has_key": false, "request": {"rename": {"volume": from, "to": to}}});
    daemon.write_all(format!("{message}\n").as_bytes()).unwrap();
    BufReader::new(&daemon).lines().next().unwrap().unwrap()
}

fn rename(host: &Host, from: &str, to: &str) {
    host.attach(&[from]);
    let reply = ask_to_rename(host, from, to);
    assert_eq!(volume_names(host), to, "{reply}");
    host.run(&["detach", to]);
}

fn volume_names(host: &Host) -> String {
    host.run(&["volume", "list", "--names"])
}

#[test]
fn a_replica_follows_a_rename_until_it_fails_over() {
    let (source, target) = (started_small(Host::new()), started_small(Host::new()));
    let mut history = new_clone(&source, "standby", MIB);
    source.run(&["replicate", "standby", target.store()]);
    rename(&source, "standby", "web");
    history.scatter(&mut connect(&source, &["web"]), 5);
    source.run(&["detach", "web"]);
    source.run(&["replicate", "web", target.store()]);
    assert_eq!(volume_names(&target), "web");
    assert_same(&target.export("web"), &history.now());
    target.run(&["check"]);

    target.attach(&["web"]);
    target.run(&["detach", "web"]);
    rename(&source, "web", "db");
    source.refuse(&["replicate", "db", target.store()], "no longer a replica");
    assert_eq!(volume_names(&target), "web");
}

#[test]
fn the_next_pass_finishes_a_rename_that_was_cut_short() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (mut source, target) = (started_small(Host::new()), Host::on_s3(server.env()));
    for (name, value) in proxy.env() {
        source.set_env(name, value);
    }
    let history = new_clone(&source, "standby", MIB);
    source.run(&["replicate", "standby", target.store()]);
    rename(&source, "standby", "web");
    let taking = proxy.inject_times(1, Fault::Exempt, Request::is_manifest_put);
    let renaming = proxy.inject(Fault::error(403, "AccessDenied"), Request::is_manifest_put);
    source.refuse(&["replicate", "web", target.store()], "AccessDenied");
    drop((taking, renaming));
    target.refuse(&["volume", "rm", "web"], "no volume named");
    assert_same(&target.export("standby"), &history.now());

    source.run(&["replicate", "web", target.store()]);
    assert_eq!(volume_names(&target), "web");
    assert_same(&target.export("web"), &history.now());
}

#[test]
fn an_old_name_that_a_rename_could_not_delete_no_longer_reaches_the_volume() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (host, other) = (started(Host::on_s3(proxy.env())), Host::on_s3(server.env()));
    let (mut disk, mut history) = new_volume(&host, "standby", MIB);
    history.scatter(&mut disk, 5);
    drop(disk);
    let cut = proxy.inject(Fault::error(403, "AccessDenied"), Request::is_delete);
    ask_to_rename(&host, "standby", "web");
    drop(cut);
    host.run(&["detach", "web"]);
    assert!(!pointers_of(server.objects_dir(), "volumes/standby").is_empty());

    other.refuse(&["volume", "rm", "standby", "--force"], "no volume named");
    assert_eq!(other.json(&["volume", "list"]).as_array().unwrap().len(), 1);
    other.run(&["check"]);
    other.run(&["volume", "gc", "web"]);
    assert_eq!(volume_names(&other), "web");
    assert_same(&other.export("web"), &history.now());
}

#[test]
fn an_image_that_repair_has_renamed_gets_no_second_name_and_outlasts_a_clone() {
    let (source, target) = (Host::new(), Host::new());
    let history = new_clone(&source, "web", MIB);
    let replicate = ["replicate", "web-image", target.store()];
    source.run(&replicate);
    lose_name(target.store(), "images/web-image");
    target.import("web-image", &random_bytes(9, MIB));
    target.run(&["repair"]);
    target.run(&["image", "rm", "web-image"]);
    let recovered = format!("recovered-{}", id_of(&source, "image", "web-image"));

    source.run(&["replicate", "web", target.store()]);
    let images = target.json(&["image", "list"]);
    assert_eq!(images.as_array().unwrap().len(), 1);
    assert_eq!(images[0]["name"], recovered);
    assert_same(&target.export("web"), &history.now());
    source.refuse(&replicate, &recovered);
    target.run(&["volume", "rm", "web"]);
    target.run(&["volume", "create", "idle", "--size", "1M"]);
    target.run(&["volume", "gc", "idle"]);
    assert_same(&target.export(&recovered), &history.base);
}
