//! Against Ceph's gateway, a production server. It is one test, so that a gateway starts only once.

use super::*;
use crate::common::guest::Guest;
use crate::doctor::Report;

fn host_in(server: &S3Server, bucket: &str) -> Host {
    server.put(bucket, "");
    let mut host = Host::on_s3(server.env());
    host.set_store(&format!("s3://{bucket}/store"));
    host
}

fn set_rule(server: &S3Server, status: &str, filter: &str, action: &str) {
    let rules = format!(
        "<LifecycleConfiguration>\
         <Rule><ID>logs</ID><Status>Enabled</Status><Filter><Prefix>logs/</Prefix></Filter>\
         <Expiration><Days>1</Days></Expiration></Rule>\
         <Rule><ID>mine</ID><Status>{status}</Status>{filter}{action}</Rule>\
         </LifecycleConfiguration>"
    );
    server.put("ruled?lifecycle", &rules);
}

fn prefix(prefix: &str) -> String {
    format!("<Filter><Prefix>{prefix}</Prefix></Filter>")
}

fn a_guest_finds_its_files_on_another_host(server: &S3Server) {
    let mut first = host_in(server, "guests");
    first.set_env("AWS_SSE_KMS_KEY_ID", "test-key");
    first.set_env("AWS_STORAGE_CLASS", "STANDARD");
    first.import(
        "base",
        &[random_bytes(1, 4 << 20), vec![0; 60 << 20]].concat(),
    );
    first.run(&["volume", "create", "vm", "--from", "base"]);
    first.start();
    let mut guest = Guest::tiny().disk(first.attach(&["vm"])).boot();
    guest.run("head -c 4194304 /dev/vda >/noise && mkfs.ext4 -q /dev/vda && mount /dev/vda /mnt");
    let digest = guest.run("cp /noise /mnt/ && sha256sum </noise && umount /mnt");
    guest.power_off();
    first.run(&["detach", "vm"]);

    let mut second = first.sibling();
    second.start();
    let mut guest = Guest::tiny().disk(second.attach(&["vm"])).boot();
    let read = guest.run("mount /dev/vda /mnt && sha256sum </mnt/noise && umount /mnt");
    let expected = ring::digest::digest(&ring::digest::SHA256, &random_bytes(1, 4 << 20));
    let expected = Vec::from_iter(expected.as_ref().iter().map(|byte| format!("{byte:02x}")));
    assert!(
        read == digest && read.contains(&expected.concat()),
        "{read}"
    );
    guest.power_off();
    second.run(&["detach", "vm"]);
    second.run(&["check"]);

    let stored = server.request("GET", "guests/store/store", "");
    let key = stored.header("x-amz-server-side-encryption-aws-kms-key-id");
    assert_eq!(key, Some("test-key"));
    second.set_env("AWS_STORAGE_CLASS", "NO_SUCH_CLASS");
    second.fail(&["volume", "create", "other", "--size", "1M"]);
}

fn doctor_judges_real_rules(server: &S3Server) {
    let host = host_in(server, "ruled");
    let report = Report::of(&host, &[]);
    for check in ["access", "ranges", "create-only", "lifecycle", "versioning"] {
        report.expect(check, "ok", "");
    }
    let expire = "<Expiration><Days>30</Days></Expiration>";
    let tag = "<Tag><Key>temporary</Key><Value>yes</Value></Tag>";
    let tagged = format!("<Filter><And><Prefix>store/</Prefix>{tag}</And></Filter>");
    let markers = "<Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker>\
                   </Expiration>";
    for (status, filter, action, verdict) in [
        ("Enabled", prefix("store/streams/"), expire, "failed"),
        ("Enabled", "<Prefix>sto</Prefix>".into(), expire, "failed"),
        ("Enabled", prefix("store/doctor/"), expire, "ok"),
        ("Enabled", tagged, expire, "ok"),
        ("Enabled", prefix(""), markers, "ok"),
        ("Disabled", prefix(""), expire, "ok"),
    ] {
        set_rule(server, status, &filter, action);
        let words = if verdict == "ok" { "no rule" } else { "mine" };
        Report::of(&host, &[]).expect("lifecycle", verdict, words);
    }
    set_rule(server, "Enabled", &prefix("store/"), expire);
    let created = host.output(&["volume", "create", "doomed", "--size", "1M"]);
    let said = String::from_utf8_lossy(&created.stderr);
    assert!(said.contains("rule \"mine\" will delete"), "{said}");

    let enabled = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
    server.put("ruled?versioning", enabled);
    Report::of(&host, &[]).expect("versioning", "warning", "free no space");
    let old_versions = "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays>\
                        </NoncurrentVersionExpiration>";
    set_rule(server, "Enabled", &prefix("store/"), old_versions);
    let report = Report::of(&host, &[]);
    report.expect("versioning", "ok", "deletes old versions");
    report.expect("lifecycle", "ok", "no rule");
    // With versioning on, Ceph 16 ignores `If-None-Match`.
    host.configure("assume-single-writer = true");
    let created = host.output(&["volume", "create", "safe", "--size", "1M"]);
    assert_eq!(String::from_utf8_lossy(&created.stderr), "");
}

#[test]
fn guests_and_doctor_work_on_ceph() {
    let server = S3Server::ceph();
    doctor_judges_real_rules(&server);
    a_guest_finds_its_files_on_another_host(&server);
}
