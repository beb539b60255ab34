//! `doctor`, and what any command says of a bucket that is set up wrongly.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Instant;

use parking_lot::Mutex;
use serde_json::Value;

use crate::buckets::EXPIRATION;
use crate::common::host::Host;
use crate::common::http::Message;
use crate::common::proxy::{Fault, Proxy, Request, Rule, error_reply};
use crate::common::s3::{S3Server, SECRET_KEY, STORE};

const ARCHIVING_RULE: &str = "<LifecycleConfiguration><Rule><ID>cold</ID><Filter/>\
    <Status>Enabled</Status>\
    <Transition><Days>30</Days><StorageClass>STANDARD_IA</StorageClass></Transition>\
    <Transition><Days>90</Days><StorageClass>GLACIER</StorageClass></Transition>\
    </Rule></LifecycleConfiguration>";

const TIERING_RULE: &str = "<LifecycleConfiguration><Rule><ID>tier</ID><Filter/>\
    <Status>Enabled</Status>\
    <Transition><Days>0</Days><StorageClass>INTELLIGENT_TIERING</StorageClass></Transition>\
    </Rule></LifecycleConfiguration>";
const VERSIONED: &str =
    "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
const PAGED_BY_MARKER: &str = "<ListBucketResult><IsTruncated>true</IsTruncated>\
    <NextMarker>b</NextMarker></ListBucketResult>";

fn asks_for(setting: &'static str) -> impl Fn(&Request) -> bool {
    move |request| request.head.target().contains(setting)
}

fn holds_no_file(path: &Path) -> bool {
    let children = path.read_dir();
    children.is_ok_and(|mut all| all.all(|child| holds_no_file(&child.unwrap().path())))
}

/// It saves a test that is about another check the time of moving a full object.
fn refuse_large_objects(proxy: &Proxy) -> Rule {
    let too_large = Fault::Reply(Message::response(413, ""));
    proxy.inject(too_large, |request| request.bytes_up > 2 << 20)
}

fn answer(body: &str) -> Fault {
    Fault::Reply(Message::response(200, body))
}

/// Each check's verdict and detail.
#[derive(Debug)]
pub struct Report(BTreeMap<String, (String, String)>);

impl Report {
    pub fn of(host: &Host, flags: &[&str]) -> Self {
        let output = host.output(&[&["doctor", "--json"], flags].concat());
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let checks = report["checks"].as_array().unwrap();
        let any_failed = checks.iter().any(|check| check["verdict"] == "failed");
        assert_eq!(output.status.code(), Some(any_failed.into()), "{report}");
        let by_name = checks.iter().map(|check| {
            let field = |name: &str| check[name].as_str().unwrap().to_owned();
            (field("check"), (field("verdict"), field("detail")))
        });
        Self(by_name.collect())
    }

    #[track_caller]
    pub fn expect(&self, check: &str, verdict: &str, words: &str) {
        let found = self.0.get(check);
        let right = found.is_some_and(|found| found.0 == verdict && found.1.contains(words));
        assert!(right, "{check} is not {verdict} with {words:?}: {self:#?}");
    }
}

#[test]
fn a_sound_bucket_and_host_pass_and_nothing_is_left_behind() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = Host::on_s3(proxy.env());
    let killed_run = server.objects_dir().join("doctor/0000000000000001-00/data");
    fs::create_dir_all(killed_run.parent().unwrap()).unwrap();
    fs::write(&killed_run, "left over").unwrap();

    let report = Report::of(&host, &[]);
    for check in [
        "store",
        "access",
        "ranges",
        "paging",
        "object-size",
        "create-only",
        "delete",
        "lifecycle",
        "versioning",
        "io_uring",
    ] {
        report.expect(check, "ok", "");
    }
    report.expect("credentials", "ok", "the environment");
    report.expect("qemu", "ok", "vhost-user-blk-pci");
    assert!(report.0["bandwidth"].1.contains("MB/s down"));
    let mut runs = fs::read_dir(server.objects_dir().join("doctor")).unwrap();
    assert!(runs.all(|run| holds_no_file(&run.unwrap().path())));
    assert!(!host.state_dir().exists());
}

#[test]
fn each_flaw_of_a_bucket_is_named_with_its_cure() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = Host::on_s3(proxy.env());
    let denied = || Fault::error(403, "AccessDenied");
    let moved = error_reply(301, "PermanentRedirect").with("x-amz-bucket-region", "eu-west-2");
    let unconditional = || Fault::IgnoreHeader("if-none-match");
    type Which = fn(&Request) -> bool;
    let flaws: [(Fault, Which, [&str; 3]); 14] = [
        (
            Fault::Reply(Message::response(200, ARCHIVING_RULE)),
            |request| request.head.target().contains("lifecycle"),
            ["lifecycle", "failed", "\"cold\" will move disks to GLACIER"],
        ),
        (
            Fault::AddHeader("x-amz-expiration", EXPIRATION),
            Request::is_put,
            ["lifecycle", "failed", "\"tidy-up\" will delete disks"],
        ),
        (
            denied(),
            |request| request.head.target().contains("lifecycle"),
            ["lifecycle", "warning", "s3:GetLifecycleConfiguration"],
        ),
        (
            answer(VERSIONED),
            |request| request.head.target().contains("versioning"),
            ["versioning", "warning", "free no space"],
        ),
        (
            Fault::Reply(Message::response(413, "<html>Too large</html>")),
            |request| request.bytes_up > 20 << 20,
            ["object-size", "failed", "limits the size of a request"],
        ),
        (
            answer(PAGED_BY_MARKER),
            |request| request.head.target().contains("max-keys"),
            ["paging", "failed", "ListObjectsV2"],
        ),
        (
            denied(),
            Request::is_list,
            ["store", "failed", "s3:ListBucket"],
        ),
        (
            denied(),
            Request::is_put,
            ["access", "failed", "s3:PutObject"],
        ),
        (
            denied(),
            Request::is_delete,
            ["delete", "failed", "s3:DeleteObject"],
        ),
        (
            Fault::error(404, "NoSuchKey"),
            Request::is_get,
            ["access", "failed", "consistent"],
        ),
        (
            Fault::IgnoreHeader("range"),
            Request::is_get,
            ["ranges", "warning", "ignores Range"],
        ),
        (
            unconditional(),
            Request::is_put,
            ["create-only", "failed", "--assume-single-writer"],
        ),
        (
            Fault::error(501, "NotImplemented"),
            Request::is_create_only,
            ["create-only", "failed", "refuses If-None-Match"],
        ),
        (
            Fault::Reply(moved),
            |request| request.is_for_region("us-east-1"),
            ["region", "warning", "AWS_REGION=eu-west-2"],
        ),
    ];
    // Each run waits a second between two writes, so each has a prefix and a proxy of its own.
    std::thread::scope(|scope| {
        for (n, (fault, which, [check, verdict, words])) in flaws.into_iter().enumerate() {
            let proxy = Proxy::start(&server);
            scope.spawn(move || {
                let mut host = Host::on_s3(proxy.env());
                host.set_store(&format!("{STORE}-{n}"));
                let _rule = proxy.inject(fault, which);
                let _limit = refuse_large_objects(&proxy);
                Report::of(&host, &[]).expect(check, verdict, words);
            });
        }
    });
    let _limit = refuse_large_objects(&proxy);
    let _rule = proxy.inject(unconditional(), Request::is_put);
    Report::of(&host, &["--assume-single-writer"]).expect("create-only", "warning", "ignores");
}

#[test]
fn a_version_id_alone_is_not_taken_for_versioning() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = Host::on_s3(proxy.env());
    let _limit = refuse_large_objects(&proxy);
    let _ids = proxy.inject(
        Fault::AddHeader("x-amz-version-id", "7e5f"),
        Request::is_put,
    );
    for (setting, verdict, words) in [
        (answer("<VersioningConfiguration/>"), "ok", "off"),
        (Fault::error(403, "AccessDenied"), "warning", "unknown"),
    ] {
        let _setting = proxy.inject(setting, asks_for("versioning"));
        Report::of(&host, &[]).expect("versioning", verdict, words);
    }
}

#[test]
fn an_archive_tier_fails_a_bucket_whose_disks_are_in_intelligent_tiering() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = Host::on_s3(proxy.env());
    let _limit = refuse_large_objects(&proxy);
    let page = |id: &str, prefix: &str, next: &str| {
        answer(&format!(
            "<ListIntelligentTieringConfigurationsResult><IntelligentTieringConfiguration>\
             <Id>{id}</Id><Filter><Prefix>{prefix}</Prefix></Filter><Status>Enabled</Status>\
             <Tiering><AccessTier>ARCHIVE_ACCESS</AccessTier><Days>90</Days></Tiering>\
             </IntelligentTieringConfiguration>{next}</ListIntelligentTieringConfigurationsResult>"
        ))
    };
    let more = "<NextContinuationToken>second-tier</NextContinuationToken>";
    let second = proxy.inject(page("deep", "store/", ""), asks_for("second-tier"));
    let first = proxy.inject(page("logs", "logs/", more), asks_for("intelligent-tiering"));
    Report::of(&host, &[]).expect("tiering", "warning", "\"deep\" will archive");
    let _rule = proxy.inject(answer(TIERING_RULE), asks_for("lifecycle"));
    Report::of(&host, &[]).expect("tiering", "failed", "\"deep\" will archive disks");

    drop((first, second));
    let denied = Fault::error(403, "AccessDenied");
    let _denied = proxy.inject(denied, asks_for("intelligent-tiering"));
    Report::of(&host, &[]).expect("tiering", "warning", "s3:GetIntelligentTiering");
}

#[test]
fn a_thorough_run_races_writers_and_tries_the_largest_pack() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let is_race = |request: &Request| request.key.ends_with("/race");
    let _not_atomic = proxy.inject_times(3, Fault::IgnoreHeader("if-none-match"), is_race);
    let too_large = Fault::Reply(Message::response(413, ""));
    let _limit = proxy.inject(too_large, |request| request.bytes_up > 100_000_000);
    let report = Report::of(&Host::on_s3(proxy.env()), &["--thorough"]);
    report.expect("create-only", "warning", "not atomic");
    report.expect("object-size", "warning", "not a boot pack");
}

/// Cloudflare R2 refuses a second write of one key within a second.
#[test]
fn doctor_and_the_key_commands_write_no_key_twice_within_a_second() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = Host::on_s3(proxy.env());
    host.run(&["key", "generate", "old"]);
    host.run(&["key", "generate", "new"]);
    for command in ["key init", "doctor", "key rotate new"] {
        let written = Mutex::new(BTreeMap::new());
        let too_soon = move |request: &Request| {
            let last = || written.lock().insert(request.key.clone(), Instant::now());
            request.is_put() && last().is_some_and(|last| last.elapsed().as_secs() < 1)
        };
        let refusals = proxy.inject(Fault::error(429, "TooManyRequests"), too_soon);
        host.run(&Vec::from_iter(
            command.split(' ').chain(["--key-file", "old"]),
        ));
        assert_eq!(refusals.hits(), 0, "{command}");
    }
}

#[test]
fn a_slow_link_is_measured_and_labelled_as_emulated() {
    let host = Host::new();
    Report::of(&host, &[]).expect("store", "ok", "created by its first write");
    fs::create_dir(host.store()).unwrap();
    let report = Report::of(&host, &["--emulate-link", "110ms,2MB/s"]);
    report.expect("store", "ok", "emulated link");
    report.expect("create-only", "ok", "honoured");
    report.expect("latency", "warning", "nearer store");
    report.expect("bandwidth", "warning", "nearer store");
}

#[test]
fn each_flaw_of_a_host_is_named_with_its_cure() {
    let host = Host::new();
    let qemu = host.path("cut-down-qemu");
    fs::write(&qemu, "#!/bin/sh\necho QEMU emulator version 8.2.0\n").unwrap();
    fs::set_permissions(&qemu, fs::Permissions::from_mode(0o755)).unwrap();
    let qemu = qemu.to_str().unwrap();
    let report = Report::of(&host, &["--qemu", qemu, "--state-dir", qemu]);
    report.expect("qemu", "failed", "8.2 lacks vhost-user-blk-pci");
    report.expect("state-dir", "failed", "--state-dir");

    let old = "#!/bin/sh\necho QEMU emulator version 9.0.2 vhost-user-blk-pci\n";
    fs::write(qemu, old).unwrap();
    Report::of(&host, &["--qemu", qemu]).expect("qemu", "warning", "while a VM is paused");

    host.configure("cache-size = '900T'");
    let deep = "deep/".repeat(20);
    let flags = [
        "--qemu",
        "./absent",
        "--state-dir",
        &deep,
        "--store",
        "gs://b",
    ];
    let report = Report::of(&host, &flags);
    report.expect("qemu", "warning", "install QEMU");
    report.expect("state-dir", "warning", "lower cache-size");
    report.expect("sockets", "warning", "socket-dir");
    report.expect("store", "failed", "s3://BUCKET/PREFIX");
}

#[test]
fn a_missing_bucket_or_wrong_credentials_fail_a_command_and_no_secret_is_logged() {
    let server = S3Server::start();
    for (store, variable, value, cause) in [
        (
            "s3://absent",
            "AWS_SESSION_TOKEN",
            "hunter2",
            "bucket does not exist",
        ),
        (
            STORE,
            "AWS_SECRET_ACCESS_KEY",
            "hunter2",
            "credentials are wrong",
        ),
        (STORE, "AWS_ACCESS_KEY_ID", "", "set both"),
    ] {
        let mut host = Host::on_s3(server.env());
        host.set_store(store);
        host.set_env(variable, value);
        for command in ["image list", "image show a", "volume create a --size 1G"] {
            let arguments = command.split(' ').chain(["--log-level", "debug"]);
            let said = host.fail(&arguments.collect::<Vec<_>>());
            assert!(said.contains(cause), "{command}: {said}");
            for secret in ["hunter2", SECRET_KEY, "X-Amz-"] {
                assert!(!said.contains(secret), "{command}: {said}");
            }
        }
    }
}
