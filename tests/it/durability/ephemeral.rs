//! `attach --ephemeral`: a volume whose writes stay on its host, until it is detached.

use std::time::SystemTime;

use super::metadata::keys_in;
use super::*;

/// Imports `base`, and attaches an ephemeral clone of it as `job`.
fn new_job(host: &Host, size: usize) -> (Client, History) {
    let mut image = random_bytes(1, MIB);
    host.import("base", &image);
    image.resize(size, 0);
    let size = size.to_string();
    let arguments = ["job", "--from", "base", "--size", &size, "--ephemeral"];
    (connect(host, &arguments), History::over(image))
}

fn local_files(host: &Host) -> Vec<PathBuf> {
    let folders = ["ephemeral/streams", "logs", "marks", "maps", "attachments"];
    let files = folders.map(|folder| files_in(&host.state_dir().join(folder)));
    files.concat()
}

#[test]
fn it_outgrows_its_log_and_its_cache_rides_through_restarts_and_is_then_gone() {
    let mut host = Host::new();
    host.start_with(&["--cache-size", "16M", "--log-size", "16M"]);
    let (mut disk, mut history) = new_job(&host, 40 * MIB);
    let held = keys_in(&host);
    history.fill(&mut disk);
    disk.flush();
    host.restart();
    disk = reconnect(&host, "job");
    history.scatter(&mut disk, 50);
    host.run(&["volume", "gc", "job"]);
    history.scatter(&mut disk, 5);
    host.stop();
    host.restart();
    assert_same(&read_all(&mut reconnect(&host, "job")), &history.now());
    assert_eq!(host.volume_status("job")["ephemeral"], true);

    let is_learned = |key: &String| key.contains("/learned/");
    let stored = || Vec::from_iter(keys_in(&host).into_iter().filter(|key| !is_learned(key)));
    assert_eq!(stored(), held);
    host.run(&["detach", "job"]);
    assert_eq!(local_files(&host), [] as [PathBuf; 0]);
    host.run(&["image", "rm", "base"]);
    assert_eq!(keys_in(&host), EMPTY_STORE);
}

#[test]
fn it_keeps_its_source_from_other_hosts_even_while_the_daemon_is_down() {
    let mut host = started(Host::new());
    let other = host.sibling();
    let (mut disk, mut history) = new_job(&host, MIB);
    history.scatter(&mut disk, 5);
    other.run(&["volume", "create", "idle", "--size", "1M"]);
    host.kill();
    other.run(&["volume", "gc", "idle"]);
    host.run(&["repair"]);
    host.refuse(&["image", "rm", "base"], "ephemeral volume job on");
    other.refuse(&["image", "rm", "base"], "ephemeral volume job on");

    // The next daemon renews a hold that is about to lapse.
    let hold = &files_in(&stream_of(&host, "image", "base").join("holds"))[0];
    let long_ago = SystemTime::now() - Duration::from_secs(3500);
    let file = fs::File::open(hold).unwrap();
    file.set_modified(long_ago).unwrap();
    host.restart();
    wait_until("a renewal", || {
        hold.metadata().unwrap().modified().unwrap() > long_ago + Duration::from_secs(60)
    });
    assert_same(&read_all(&mut reconnect(&host, "job")), &history.now());
}

#[test]
fn it_is_written_and_resumed_while_the_store_is_down() {
    let mut host = started_small(Host::new());
    let (mut disk, mut history) = new_job(&host, 20 * MIB);
    let outage = unmount(&host);
    history.fill(&mut disk);
    host.restart();
    disk = reconnect(&host, "job");
    history.scatter(&mut disk, 5);
    assert_same(&read_all(&mut disk), &history.now());
    drop(outage);
    host.run(&["volume", "gc", "job"]);
    assert_same(&read_all(&mut disk), &history.now());
}

#[test]
fn what_needs_the_store_is_refused_and_the_image_learns_the_boot() {
    let host = started(Host::new());
    let (mut disk, _) = new_job(&host, MIB);
    read_all(&mut disk);
    host.refuse(&["snapshot", "create", "job@s"], "is ephemeral");
    host.refuse(&["volume", "sync", "job"], "is ephemeral");
    host.refuse(&["attach", "job"], "is ephemeral");
    host.run(&["volume", "resize", "job", "2M"]);
    assert_eq!(host.volume_status("job")["size"], 2 * MIB);
    drop(disk);
    host.run(&["detach", "job"]);
    let boots = stream_of(&host, "image", "base").join("learned/boots");
    assert_eq!(files_in(&boots).len(), 1);
    assert_eq!(host.json(&["volume", "list"])[0], Value::Null);
}

#[test]
fn it_does_not_outlast_a_restart_of_the_machine() {
    let mut host = started(Host::new());
    let (mut disk, mut history) = new_job(&host, MIB);
    history.scatter(&mut disk, 5);
    host.kill();

    fs::write(host.path("boot_id"), "another boot\n").unwrap();
    let script = "mount --bind boot_id /proc/sys/kernel/random/boot_id && exec \"$0\" serve";
    let mut serve = host.program("unshare");
    serve.args(["--mount", "sh", "-c", script, crate::common::host::BINARY]);
    host.start_command(serve);
    assert_eq!(host.json(&["status"])["volumes"][0], Value::Null);
    assert_eq!(local_files(&host), [] as [PathBuf; 0]);
    host.run(&["image", "rm", "base"]);
}

#[test]
fn its_writes_do_not_wait_behind_other_volumes_uploads_to_a_busy_store() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = started_small(Host::on_s3(proxy.env()));
    let mut job = connect(&host, &["job", "--size", "20M", "--ephemeral"]);
    let mut others = ["web", "db"].map(|name| new_volume(&host, name, 9 * MIB));
    let busy = proxy.inject(Fault::error(503, "SlowDown"), is_upload);
    for (disk, history) in &mut others {
        (0..9).for_each(|at| history.write(disk, at * MIB, MIB));
    }
    busy.wait_for_hits(6);
    let mut history = History::blank(20 * MIB);
    history.fill(&mut job);
    assert_same(&read_all(&mut job), &history.now());
}
