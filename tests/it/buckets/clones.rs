//! Among many clones, only what shows each clone costs a request for each.

use super::*;

/// More than a page of `volume list`, and several times what a message names.
const CLONES: usize = 104;
const LEFTOVERS: usize = 3;

fn name(clone: usize) -> String {
    format!("vm-{clone:03}")
}

fn reads_a_name(request: &Request) -> bool {
    request.is_get() && request.key.contains("/volumes/")
}

/// Has `volume create` fail as it names its volume. Returns the stream's folder.
fn interrupt_create(host: &Host, proxy: &Proxy) -> String {
    let is_name = |request: &Request| request.is_put() && request.key.contains("/volumes/");
    let never_named = proxy.inject(Fault::error(403, "AccessDenied"), is_name);
    proxy.clear_log();
    host.fail(&["volume", "create", "lost", "--from", "base"]);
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
    let mut released = direct.sibling();
    released.install(crate::common::released_binary());
    assert_eq!(table, released.run(&["volume", "list"]));
    let [now, then] = [&direct, &released].map(|host| host.json(&["volume", "list"]));
    for (clone, fields) in then.as_array().unwrap().iter().enumerate() {
        for (field, value) in fields.as_object().unwrap() {
            assert_eq!(now[clone][field], *value);
        }
    }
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
    let stall = proxy.stall(|request| request.key.ends_with("/volumes/last"));
    let mut list = host.command(&["volume", "list", "--json"]);
    let mut list = list.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(list.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains(r#""name": "a""#)));
    drop(stall);
    assert!(lines.any(|line| line.unwrap().contains(r#""name": "last""#)));
    assert!(list.wait().unwrap().success());
}

#[test]
fn a_sweep_reads_the_names_once_at_most_however_many_leftovers_there_are() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = Host::on_s3(proxy.env());
    host.import("base", &random_bytes(1, 4096));
    for clone in 0..5 {
        host.run(&["volume", "create", &name(clone), "--from", "base"]);
    }
    let bucket = server.objects_dir().parent().unwrap().to_owned();
    let sweep = || {
        proxy.clear_log();
        let leftovers = host.json(&["volume", "gc", "vm-000"])["leftovers"].clone();
        let bystander = |request: &Request| reads_a_name(request) && request.key.ends_with("004");
        (leftovers.as_u64().unwrap() as usize, proxy.count(bystander))
    };

    let streams = [(); LEFTOVERS].map(|()| interrupt_create(&host, &proxy));
    assert_eq!(sweep(), (LEFTOVERS, 0));

    // A fenced host's last uploads.
    for stream in &streams {
        let objects = bucket.join(stream).join("objects");
        fs::create_dir_all(&objects).unwrap();
        fs::write(objects.join(format!("{0:016x}-{0:016x}", 1)), "late").unwrap();
    }
    assert_eq!(sweep(), (LEFTOVERS, 1));
    host.run(&["check"]);
}

#[test]
fn a_sweep_keeps_a_volume_that_is_renamed_while_it_searches_the_names() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = Host::on_s3(proxy.env());
    host.run(&["volume", "create", "other", "--size", "1M"]);
    let keeps_intent = proxy.inject(Fault::error(403, "AccessDenied"), Request::is_delete);
    host.run(&["volume", "create", "first", "--size", "1M"]);
    drop(keeps_intent);
    host.start();
    host.attach(&["first"]);
    host.run(&["detach", "first"]);
    host.stop();

    // This stands for the pool, which renames the volumes that it hands over.
    let volumes = server.objects_dir().join("volumes");
    let id = host.json(&["volume", "show", "first"])["id"].clone();
    fs::rename(volumes.join("first"), volumes.join("second")).unwrap();
    let reading = proxy.stall(|request| reads_a_name(request) && request.key.ends_with("second"));
    let mut sweep = host.command(&["volume", "gc", "other"]);
    let mut sweep = sweep.stdout(Stdio::null()).spawn().unwrap();
    reading.wait_for_hits(1);
    fs::rename(volumes.join("second"), volumes.join("third")).unwrap();
    drop(reading);
    assert!(sweep.wait().unwrap().success());

    fs::rename(volumes.join("third"), volumes.join("first")).unwrap();
    assert_eq!(host.json(&["volume", "show", "first"])["id"], id);
}
