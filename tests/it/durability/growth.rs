//! A volume's records do not pile up with its age.

use super::*;

/// The manifest in force and the one before it, each with its mirror.
const MOST_MANIFESTS: usize = 4;

#[track_caller]
fn assert_few_records(host: &Host) {
    let manifests = files_in(&stream_of(host, "volume", "web").join("manifests"));
    assert!(manifests.len() <= MOST_MANIFESTS, "{manifests:#?}");
    let pointers = pointers_of(host.store(), "volumes/web");
    assert!(pointers.len() <= 2, "{pointers:#?}");
}

#[test]
fn snapshots_attachments_and_replications_leave_only_the_newest_records() {
    let (host, replica) = (started_small(Host::new()), Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    for hour in 0..8 {
        history.scatter(&mut disk, 1);
        host.run(&["snapshot", "create", &format!("web@hour-{hour}")]);
    }
    assert_few_records(&host);
    drop(disk);
    for _ in 0..5 {
        host.run(&["detach", "web"]);
        host.run(&["replicate", "web", replica.store()]);
        host.attach(&["web"]);
    }
    assert_few_records(&host);
    assert_few_records(&replica);
}

#[test]
fn a_daemon_that_keeps_failing_to_read_a_volume_leaves_no_record_for_each_try() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = started(Host::on_s3(proxy.env()));
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.write(&mut disk, 0, BLOCK);
    host.run(&["volume", "sync", "web"]);
    host.kill();

    let is_read = |request: &Request| request.is_get() && is_data(request);
    let denied = proxy.inject_times(3, Fault::error(403, "AccessDenied"), is_read);
    let next_try = proxy.stall(is_read);
    host.restart();
    next_try.wait_for_hits(1);
    assert_few_records(&Host::on(server.objects_dir().to_str().unwrap()));
    drop((denied, next_try));
    assert_same(&read_all(&mut reconnect(&host, "web")), &history.now());
}
