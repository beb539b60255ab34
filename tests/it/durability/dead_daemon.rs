//! Commands that read a volume do not leave out a write log in silence.

use super::*;

/// A host whose daemon was killed with flushed writes that only its log holds.
fn with_dirty_log(proxy: &Proxy) -> (Host, History) {
    let mut host = started_small(Host::on_s3(proxy.env()));
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    let _refused = proxy.inject(Fault::Disconnect, is_upload);
    history.scatter(&mut disk, 5);
    disk.flush();
    host.kill();
    (host, history)
}

#[test]
fn export_replicate_and_check_store_a_dead_daemons_log_first() {
    let target = Host::new();
    for command in [
        &["export", "web", "out.raw"][..],
        &["replicate", "web", target.store()],
        &["check", "web"],
        &["check"],
    ] {
        let server = S3Server::start();
        let proxy = Proxy::start(&server);
        let (mut host, history) = with_dirty_log(&proxy);
        host.run(command);
        let copy = match command[0] {
            "export" => fs::read(host.path("out.raw")).unwrap(),
            "replicate" => target.export("web"),
            _ => host.sibling().export("web"),
        };
        assert_same(&copy, &history.now());

        // The guest that was waiting for the daemon is served again.
        host.restart();
        assert_same(&read_all(&mut reconnect(&host, "web")), &history.now());
    }
}

#[test]
fn a_log_that_cannot_be_stored_is_an_error_and_another_hosts_is_a_warning() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (host, history) = with_dirty_log(&proxy);
    let (other, target) = (host.sibling(), Host::new());
    let commands = [
        &["export", "web", "out.raw"][..],
        &["replicate", "web", target.store()],
        &["check"],
    ];
    for command in commands {
        let output = other.output(command);
        assert!(output.status.success());
        assert_says(
            &String::from_utf8_lossy(&output.stderr),
            &["web is served by", "last writes may be missing"],
        );
    }
    let read_only = proxy.inject(Fault::error(403, "AccessDenied"), Request::is_put);
    for command in commands {
        assert_says(
            &host.fail(command),
            &["cannot store this host's write log", "AccessDenied"],
        );
    }
    drop(read_only);
    assert_same(&host.export("web"), &history.now());
}
