//! `doctor`, and what any command says of a bucket that is set up wrongly.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use crate::buckets::EXPIRATION;
use crate::common::host::Host;
use crate::common::http::Message;
use crate::common::proxy::{Fault, Proxy, Request, error_reply};
use crate::common::s3::{S3Server, SECRET_KEY, STORE};

const ARCHIVING_RULE: &str = "<LifecycleConfiguration><Rule><ID>cold</ID><Filter/>\
    <Status>Enabled</Status>\
    <Transition><Days>30</Days><StorageClass>STANDARD_IA</StorageClass></Transition>\
    <Transition><Days>90</Days><StorageClass>GLACIER</StorageClass></Transition>\
    </Rule></LifecycleConfiguration>";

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
    assert!(runs.all(|run| run.unwrap().path().read_dir().unwrap().count() == 0));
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
    let flaws: [(Fault, Which, [&str; 3]); 12] = [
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
            Fault::AddHeader("x-amz-version-id", "3HL4kqtJ"),
            Request::is_put,
            ["versioning", "warning", "free no space"],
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
    for (fault, which, [check, verdict, words]) in flaws {
        let _rule = proxy.inject(fault, which);
        Report::of(&host, &[]).expect(check, verdict, words);
    }
    let _rule = proxy.inject(unconditional(), Request::is_put);
    Report::of(&host, &["--assume-single-writer"]).expect("create-only", "warning", "ignores");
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
