//! Among many clones, only what shows each clone costs a request for each.

use super::*;
use crate::durability::{ask_to_rename, id_of};

/// More than a page of `volume list`, and several times what a message names.
const CLONES: usize = 104;
const LEFTOVERS: usize = 3;

fn name(clone: usize) -> String {
    format!("vm-{clone:03}")
}

/// Has `volume create` fail as it writes its manifest. Returns the stream's folder.
fn interrupt_create(host: &Host, proxy: &Proxy, name: &str) -> String {
    let never_named = proxy.inject(Fault::error(403, "AccessDenied"), Request::is_manifest_put);
    proxy.clear_log();
    host.fail(&["volume", "create", name, "--from", "base"]);
    drop(never_named);
    let mut requests = proxy.requests().into_iter();
    let manifest = requests.find(|request| request.is_put() && request.key.contains("/manifests/"));
    let key = manifest.unwrap().key;
    key.split_once("/manifests/").unwrap().0.to_owned()
}

#[test]
fn showing_and_refusing_to_remove_an_image_and_listing_names_take_a_few_requests() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = Host::on_s3(proxy.env());
    // The server lists slowly, so its files are written directly.
    let direct = Host::on(server.objects_dir().to_str().unwrap());
    direct.import("base", &random_bytes(1, 4096));
    for clone in 0..CLONES {
        direct.run(&["volume", "create", &name(clone), "--from", "base"]);
    }
    let names = Vec::from_iter((0..CLONES).map(name));
    let within = |most: usize, run: &dyn Fn() -> String| {
        proxy.clear_log();
        let said = run();
        let requests = proxy.requests().len();
        assert!(requests <= most, "{requests} requests for {said}");
        said
    };

    let listed = within(4, &|| host.run(&["volume", "list", "--names"]));
    assert_eq!(listed, names.join("\n"));
    let listed = host.json(&["volume", "list", "--names"]);
    assert_eq!(listed, serde_json::json!(names));

    let shown = within(35, &|| host.run(&["image", "show", "base"]));
    let refused = within(30, &|| host.fail(&["image", "rm", "base"]));
    for said in [shown, refused] {
        assert_eq!(said.matches("volume vm-").count(), 20, "{said}");
        assert!(said.contains("and up to 84 more"), "{said}");
    }
    let users = Vec::from_iter(names.iter().map(|name| format!("volume {name}")));
    let shown = host.json(&["image", "show", "base"]);
    assert_eq!(shown["used_by"], serde_json::json!(users));

    let table = direct.run(&["volume", "list"]);
    let rows = Vec::from_iter(table.lines());
    assert_eq!(rows.len(), 1 + CLONES);
    assert_eq!(rows[0].find("STATE"), rows[CLONES].find("free"));
}

#[test]
fn a_listing_prints_the_first_volumes_while_it_waits_for_the_last() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = Host::on_s3(proxy.env());
    assert_eq!(host.run(&["volume", "list", "--json"]), "[]");
    for name in ["a", "b", "last"] {
        host.run(&["volume", "create", name, "--size", "1M"]);
    }
    let last = id_of(&host, "volume", "last");
    let stall = proxy.stall(move |request| request.key.contains(&last));
    let mut list = host.command(&["volume", "list", "--json"]);
    let mut list = list.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(list.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains(r#""name": "a""#)));
    drop(stall);
    assert!(lines.any(|line| line.unwrap().contains(r#""name": "last""#)));
    assert!(list.wait().unwrap().success());
}

#[test]
fn a_sweep_reads_no_other_volumes_records_however_many_leftovers_there_are() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = Host::on_s3(proxy.env());
    host.import("base", &random_bytes(1, 4096));
    for clone in 0..5 {
        host.run(&["volume", "create", &name(clone), "--from", "base"]);
    }
    let bucket = server.objects_dir().parent().unwrap().to_owned();
    let bystander = id_of(&host, "volume", "vm-004");
    let sweep = || {
        proxy.clear_log();
        let leftovers = host.json(&["volume", "gc", "vm-000"])["leftovers"].clone();
        let is_about_bystander = |request: &Request| request.head.target().contains(&bystander);
        (
            leftovers.as_u64().unwrap() as usize,
            proxy.count(is_about_bystander),
        )
    };

    let streams = ["a", "b", "c"].map(|name| interrupt_create(&host, &proxy, name));
    assert_eq!(sweep(), (LEFTOVERS, 0));

    // A fenced host's last uploads.
    for stream in &streams {
        let objects = bucket.join(stream).join("objects");
        fs::create_dir_all(&objects).unwrap();
        fs::write(objects.join(format!("{0:016x}-{0:016x}", 1)), "late").unwrap();
    }
    assert_eq!(sweep(), (LEFTOVERS, 0));
    host.run(&["check"]);
}

#[test]
fn a_sweep_keeps_a_volume_that_is_renamed_while_it_lists_the_names() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (mut host, slow) = (Host::on_s3(server.env()), Host::on_s3(proxy.env()));
    host.run(&["volume", "create", "other", "--size", "1M"]);
    host.start();
    host.attach(&["first", "--size", "1M"]);
    let id = id_of(&host, "volume", "first");

    let listing = proxy.stall(|request| request.lists("/names/"));
    let mut sweep = slow.command(&["volume", "gc", "other"]);
    let mut sweep = sweep.stdout(Stdio::null()).spawn().unwrap();
    listing.wait_for_hits(1);
    let reply = ask_to_rename(&host, "first", "second");
    // A list of several pages can miss both the old name and the new.
    let pointers = server.objects_dir().join("names/volumes/second");
    let hidden = server.objects_dir().join("hidden");
    fs::rename(&pointers, &hidden).expect(&reply);
    drop(listing);
    assert!(sweep.wait().unwrap().success());

    fs::create_dir_all(&pointers).unwrap();
    fs::rename(&hidden, &pointers).unwrap();
    assert_eq!(id_of(&host, "volume", "second"), id);
    host.run(&["detach", "second"]);
}
