//! A volume or its copy has one name in a store. If a rename leaves two, removing one keeps the data.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::json;

use super::metadata::{Harm, file};
use super::*;

/// Renames an attached volume as `pool take --name` does, and returns the daemon's reply.
fn ask_to_rename(host: &Host, from: &str, to: &str) -> String {
    let mut daemon = UnixStream::connect(host.state_dir().join("control.sock")).unwrap();
    let message = json!({"request": {"rename": {"volume": from, "to": to}}});
    daemon.write_all(format!("{message}\n").as_bytes()).unwrap();
    BufReader::new(&daemon).lines().next().unwrap().unwrap()
}

fn rename(host: &Host, from: &str, to: &str) {
    host.attach(&[from]);
    let reply = ask_to_rename(host, from, to);
    assert!(file(host, &format!("volumes/{to}")).exists(), "{reply}");
    host.run(&["detach", to]);
    assert!(files_in(&stream_of(host, "volume", to).join("renames")).is_empty());
}

fn names_in(folder: &Path) -> Vec<String> {
    let name = |file: &PathBuf| file.file_name().unwrap().to_str().unwrap().to_owned();
    files_in(folder).iter().map(name).collect()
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
    assert_eq!(names_in(&file(&target, "volumes")), ["web"]);
    assert_same(&target.export("web"), &history.now());
    target.run(&["check"]);

    target.attach(&["web"]);
    target.run(&["detach", "web"]);
    rename(&source, "web", "db");
    source.refuse(&["replicate", "db", target.store()], "no longer a replica");
    assert_eq!(names_in(&file(&target, "volumes")), ["web"]);
}

/// A replica of `standby` whose renaming to `web` has failed, so that it has both names.
fn replica_with_two_names(server: &S3Server, proxy: &Proxy) -> (Host, Host, History) {
    let (mut source, target) = (started_small(Host::new()), Host::on_s3(server.env()));
    for (name, value) in proxy.env() {
        source.set_env(name, value);
    }
    let history = new_clone(&source, "standby", MIB);
    source.run(&["replicate", "standby", target.store()]);
    rename(&source, "standby", "web");
    let _cut = proxy.inject(Fault::error(403, "AccessDenied"), Request::is_delete);
    source.fail(&["replicate", "web", target.store()]);
    assert_eq!(target.run(&["volume", "list", "--names"]), "standby\nweb");
    (source, target, history)
}

#[test]
fn the_next_pass_finishes_a_rename_that_was_cut_short() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (source, target, history) = replica_with_two_names(&server, &proxy);
    source.run(&["replicate", "web", target.store()]);
    assert_eq!(names_in(&server.objects_dir().join("volumes")), ["web"]);
    assert_same(&target.export("web"), &history.now());
}

#[test]
fn removing_the_old_name_of_a_replica_that_has_two_keeps_its_data() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (_source, target, history) = replica_with_two_names(&server, &proxy);
    target.run(&["volume", "rm", "standby"]);
    assert_eq!(target.run(&["volume", "list", "--names"]), "web");
    assert_same(&target.export("web"), &history.now());
}

#[test]
fn removing_either_name_of_a_volume_that_has_two_keeps_its_data() {
    for (removed, kept) in [("standby", "web"), ("web", "standby")] {
        let server = S3Server::start();
        let proxy = Proxy::start(&server);
        let (host, other) = (started(Host::on_s3(proxy.env())), Host::on_s3(server.env()));
        let (mut disk, mut history) = new_volume(&host, "standby", MIB);
        history.scatter(&mut disk, 5);
        drop(disk);
        let cut = proxy.inject(Fault::error(403, "AccessDenied"), Request::is_delete);
        assert_says(&ask_to_rename(&host, "standby", "web"), &["AccessDenied"]);
        drop(cut);
        other.refuse(&["volume", "rm", removed], "is served by");
        host.run(&["detach", "standby"]);

        let output = other.command(&["volume", "rm", removed]).output().unwrap();
        assert!(output.status.success());
        let stays = format!("stays as {kept}");
        assert_says(&String::from_utf8_lossy(&output.stderr), &[&stays]);
        assert_eq!(other.run(&["volume", "list", "--names"]), kept);
        assert_same(&other.export(kept), &history.now());
        other.run(&["check"]);

        other.run(&["volume", "rm", kept]);
        let left = files_in(&server.objects_dir().join("streams"));
        assert!(left.is_empty(), "{left:?}");
    }
}

#[test]
fn an_image_that_repair_has_renamed_gets_no_second_name_and_outlasts_a_clone() {
    let (source, target) = (Host::new(), Host::new());
    let history = new_clone(&source, "web", MIB);
    let replicate = ["replicate", "web-image", target.store()];
    source.run(&replicate);
    Harm::Delete.apply(&stream_of(&target, "image", "web-image").join("mirror/name"));
    Harm::Delete.apply(&file(&target, "images/web-image"));
    target.run(&["repair"]);
    let recovered = names_in(&file(&target, "images"));

    source.run(&["replicate", "web", target.store()]);
    assert_eq!(names_in(&file(&target, "images")), recovered);
    assert_same(&target.export("web"), &history.now());
    source.refuse(&replicate, &recovered[0]);
    target.run(&["volume", "rm", "web"]);
    target.run(&["volume", "create", "idle", "--size", "1M"]);
    target.run(&["volume", "gc", "idle"]);
    assert_same(&target.export(&recovered[0]), &history.base);
}

#[test]
fn a_second_name_that_is_damaged_keeps_the_data_until_it_is_repaired() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (_source, target, history) = replica_with_two_names(&server, &proxy);
    Harm::FlipBit.apply(&server.objects_dir().join("volumes/web"));
    target.refuse(&["volume", "rm", "standby"], "second name");
    target.run(&["repair"]);
    target.run(&["volume", "rm", "standby"]);
    assert_same(&target.export("web"), &history.now());
}

#[test]
fn two_removals_at_once_leave_a_volume_one_of_its_two_names() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (_source, target, history) = replica_with_two_names(&server, &proxy);
    let slow = Host::on_s3(proxy.env());
    let deleting = proxy.stall(Request::is_delete);
    let mut removal = spawn(&slow, &["volume", "rm", "web"]);
    deleting.wait_for_hits(1);
    target.run(&["volume", "rm", "standby"]);
    drop(deleting);
    assert!(!removal.wait().unwrap().success());
    assert_same(&target.export("web"), &history.now());
}
