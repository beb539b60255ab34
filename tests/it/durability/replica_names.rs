//! A copy has one name in its store, since removing either of two would remove the data of both.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::json;

use super::metadata::{Harm, file};
use super::*;

/// Renames a volume as `pool take --name` does.
fn rename(host: &Host, from: &str, to: &str) {
    host.attach(&[from]);
    let mut daemon = UnixStream::connect(host.state_dir().join("control.sock")).unwrap();
    let message = json!({"request": {"rename": {"volume": from, "to": to}}});
    daemon.write_all(format!("{message}\n").as_bytes()).unwrap();
    let reply = BufReader::new(&daemon).lines().next().unwrap().unwrap();
    assert!(file(host, &format!("volumes/{to}")).exists(), "{reply}");
    host.run(&["detach", to]);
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
    let replicate = ["replicate", "web", target.store()];
    let cut = proxy.inject(Fault::error(403, "AccessDenied"), Request::is_delete);
    source.fail(&replicate);
    drop(cut);
    source.run(&replicate);
    assert_eq!(names_in(&server.objects_dir().join("volumes")), ["web"]);
    assert_same(&target.export("web"), &history.now());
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
