//! The buckets that people have: busy ones, ones with lifecycle rules, and two at a time.

mod ceph;
mod clones;

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::common::blk::Client;
use crate::common::host::{Host, random_bytes, wait_until};
use crate::common::http::{Message, exchange};
use crate::common::proxy::{Fault, Proxy, Request, error_reply};
use crate::common::s3::{ACCESS_KEY, S3Server, SECRET_KEY, STORE};

pub const EXPIRATION: &str = r#"expiry-date="Fri, 21 Dec 2035 00:00:00 GMT", rule-id="tidy-up""#;
const SERVE: &[&str] = &[
    "--cache-size=256M",
    "--log-size=64M",
    "--metrics=127.0.0.1:0",
];

fn metric(host: &Host, name: &str) -> u64 {
    let address = host.json(&["status"])["metrics"].as_str().unwrap().parse();
    let request = Message {
        first_line: "GET /metrics".into(),
        ..Message::default()
    };
    let page = String::from_utf8(exchange(address.unwrap(), request).unwrap().body).unwrap();
    let sample = page.lines().find_map(|line| line.strip_prefix(name));
    sample.unwrap().trim().parse().unwrap()
}

#[test]
fn an_import_says_that_the_store_is_busy_and_outlasts_it() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = Host::on_s3(proxy.env());
    let data = random_bytes(1, 2 << 20);
    fs::write(host.path("disk.raw"), &data).unwrap();

    let is_object = |request: &Request| request.is_put() && request.key.contains("/objects/");
    let busy = proxy.inject(Fault::error(503, "SlowDown"), is_object);
    let mut import = host.command(&["image", "import", "disk.raw", "base"]);
    let mut import = import.stderr(Stdio::piped()).spawn().unwrap();
    let mut said = BufReader::new(import.stderr.take().unwrap()).lines();
    assert!(said.any(|line| line.unwrap().contains("the store is busy")));
    // A call that meets any other fault makes six tries.
    busy.wait_for_hits(7);
    drop(busy);
    assert!(import.wait().unwrap().success());
    assert!(host.export("base") == data);
}

#[test]
fn the_daemon_tells_of_a_busy_store_and_of_objects_that_will_expire() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = Host::on_s3(proxy.env());
    host.run(&["volume", "create", "web", "--size", "8M"]);
    host.start_with(&[SERVE, &["--upload-seconds=1"]].concat());
    let mut disk = Client::connect(&host.attach(&["web"]));
    let (busy, expiring) = ("foreblk_store_busy", "foreblk_store_expiring_writes_total");
    assert_eq!((metric(&host, busy), metric(&host, expiring)), (0, 0));

    let slow_down = error_reply(503, "SlowDown").with("retry-after", 2);
    let refusing = proxy.inject(Fault::Reply(slow_down), Request::is_put);
    disk.write(0, &[1; 4096]);
    wait_until("the metric to rise", || metric(&host, busy) == 1);
    let problem = host.volume_status("web")["problem"].to_string();
    assert!(problem.contains("SlowDown"), "{problem}");

    let notice = Fault::AddHeader("x-amz-expiration", EXPIRATION);
    let _rule = proxy.inject(notice, Request::is_put);
    drop(refusing);
    host.run(&["volume", "sync", "web"]);
    disk.write(0, &[2; 4096]);
    host.run(&["volume", "sync", "web"]);
    assert_eq!(metric(&host, busy), 0);
    assert!(metric(&host, expiring) >= 2);
    assert_eq!(host.log().matches("tidy-up").count(), 1, "{}", host.log());
}

#[test]
fn replicate_reaches_its_target_by_an_endpoint_or_a_profile_of_its_own() {
    let servers = [(); 3].map(|()| S3Server::start());
    let proxies = servers.each_ref().map(Proxy::start);
    let [source, by_endpoint, by_profile] = &proxies;
    let mut host = Host::on_s3(source.env());
    let data = random_bytes(1, 1 << 20);
    host.import("base", &data);
    let keys = format!("aws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {SECRET_KEY}");
    let endpoint = by_profile.endpoint();
    let config = format!(
        "[profile backup]\n{keys}\naws_session_token = backup\nregion = eu-west-1\n\
         endpoint_url = {endpoint}\n[profile keyless]\nendpoint_url = {endpoint}\n\
         [profile placeless]\n{keys}\n"
    );
    fs::write(host.path("aws"), config).unwrap();
    host.set_env("AWS_CONFIG_FILE", host.path("aws"));
    host.set_env("AWS_REQUEST_PAYER", "requester");

    let second = by_endpoint.endpoint();
    host.run(&["replicate", "base", STORE, "--target-endpoint", &second]);
    host.run(&["replicate", "base", STORE, "--target-profile", "backup"]);
    for server in &servers[1..] {
        assert!(Host::on_s3(server.env()).export("base") == data);
    }
    let as_backup = |request: &Request| {
        request.head.header("x-amz-security-token") == Some("backup")
            && request.is_for_region("eu-west-1")
            && request.head.header("x-amz-request-payer").is_none()
    };
    assert_eq!(by_profile.count(|request| !as_backup(request)), 0);
    assert_eq!(source.count(as_backup), 0);

    let alias = servers[0].endpoint();
    for (target, flag, value, cause) in [
        (STORE, "--target-endpoint", &*alias, "being copied from"),
        (STORE, "--target-endpoint", "nowhere", "must be a URL"),
        (STORE, "--target-profile", "typo", "typo does not exist"),
        (STORE, "--target-profile", "keyless", "has no credentials"),
        (STORE, "--target-profile", "placeless", "--target-endpoint"),
        ("folder", "--target-profile", "backup", "is a directory"),
    ] {
        host.refuse(&["replicate", "base", target, flag, value], cause);
    }
}

/// Cloudflare R2 refuses a second write of one key within a second.
#[test]
fn no_everyday_command_writes_a_key_twice() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = Host::on_s3(proxy.env());
    host.run(&["volume", "create", "first", "--size", "1M"]);
    fs::write(host.path("disk.raw"), random_bytes(1, 1 << 20)).unwrap();
    host.start();
    for command in [
        "image import disk.raw base",
        "attach web --from base",
        "snapshot create web@s",
        "volume resize web 2M",
        "volume create db --from web@s",
        "attach job --from web@s --ephemeral",
        "detach job",
        "check",
        "export web out.raw",
        "volume gc web",
        "detach web",
        "attach web",
        "volume rm db",
        "snapshot rm web@s",
        "detach web",
        "volume rm web",
        "image rm base",
    ] {
        proxy.clear_log();
        host.run(&Vec::from_iter(command.split(' ')));
        let mut written = std::collections::BTreeSet::new();
        for put in proxy.requests().into_iter().filter(Request::is_put) {
            assert!(
                written.insert(put.key.clone()),
                "`{command}` wrote {} twice",
                put.key
            );
        }
    }
}
