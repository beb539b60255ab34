//! No host's clock decides whether another's import or reader is still at work.

use std::io::{Read, Write};
use std::time::SystemTime;

use super::*;
use crate::common::host::succeed;

const SKEWED_CLOCK: &str = "
    #include <sys/syscall.h>
    #include <time.h>
    #include <unistd.h>
    int clock_gettime(clockid_t clock, struct timespec *time) {
        long status = syscall(SYS_clock_gettime, clock, time);
        time->tv_sec += clock == CLOCK_REALTIME ? HOURS * 3600 : 0;
        return status;
    }";

/// Another host on the same store, whose wall clock is so many hours fast.
fn skewed(beside: &Host, hours: i32) -> Host {
    let mut host = beside.sibling();
    fs::write(host.path("clock.c"), SKEWED_CLOCK).unwrap();
    let define = format!("-DHOURS={hours}");
    succeed(
        host.program("cc")
            .args(["-shared", "-fPIC", &define, "clock.c", "-o", "clock.so"]),
    );
    host.set_env("LD_PRELOAD", host.path("clock.so"));
    host
}

fn with_idle_volume(host: Host) -> Host {
    host.run(&["volume", "create", "idle", "--size", "1M"]);
    host
}

fn sweep(host: &Host) {
    host.run(&["volume", "gc", "idle"]);
}

fn stored(host: &Host, folder: &str) -> Vec<PathBuf> {
    let mut files = files_in(Path::new(host.store()));
    files.retain(|file| file.parent().unwrap().ends_with(folder));
    files
}

/// Starts an import, and leaves it waiting for more input with an object in the store.
fn start_import(host: &Host) -> Child {
    let mut command = host.command(&["image", "import", "-", "base", "--format", "raw"]);
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped());
    let mut import = die_with_thread(&mut command).spawn().unwrap();
    let data = random_bytes(1, MIB);
    wait_until("an object", || {
        import.stdin.as_mut().unwrap().write_all(&data).unwrap();
        !stored(host, "objects").is_empty()
    });
    import
}

#[track_caller]
fn fails_and_names_nothing(host: &Host, import: Child) {
    let output = import.wait_with_output().unwrap();
    assert!(!output.status.success());
    assert_says(
        &String::from_utf8_lossy(&output.stderr),
        &["was deleted", "run the command again"],
    );
    host.refuse(&["image", "show", "base"], "no image named");
}

#[test]
fn a_running_import_is_not_swept_whoever_has_the_wrong_time() {
    // Hours fast, for the importer and then the sweeper.
    for (importer, sweeper) in [(-2, 2), (-20, 1000)] {
        let host = with_idle_volume(Host::new());
        let importer = skewed(&host, importer);
        let mut import = start_import(&importer);
        sweep(&skewed(&host, sweeper));
        drop(import.stdin.take());
        succeeds(import);
        host.run(&["check", "image:base"]);
    }
}

#[test]
fn a_lease_lapses_by_the_stores_time_even_for_a_host_whose_clock_is_slow() {
    let host = with_idle_volume(Host::new());
    let import = start_import(&host);
    let intent = fs::File::open(&files_in(&Path::new(host.store()).join("work"))[0]).unwrap();
    intent
        .set_modified(SystemTime::now() - Duration::from_secs(3700))
        .unwrap();
    sweep(&skewed(&host, -2));
    fails_and_names_nothing(&host, import);
}

#[test]
fn a_snapshot_is_not_removed_under_a_reader_by_a_host_whose_clock_is_fast() {
    let host = Host::new();
    let history = new_clone(&host, "web", 4 * MIB);
    host.run(&["snapshot", "create", "web@s"]);
    let mut command = host.command(&["export", "web@s", "-"]);
    let mut reader = die_with_thread(command.stdout(Stdio::piped()))
        .spawn()
        .unwrap();
    let (mut output, mut data) = (reader.stdout.take().unwrap(), vec![0]);
    output.read_exact(&mut data).unwrap();
    for hours in [2, 1000] {
        skewed(&host, hours).refuse(&["snapshot", "rm", "web@s"], "a reader on");
    }
    output.read_to_end(&mut data).unwrap();
    succeeds(reader);
    assert_same(&data, &history.base);
}

#[test]
fn a_sweep_that_pauses_after_deciding_spares_a_copy_made_meanwhile() {
    let server = S3Server::start();
    let (proxy, slow) = (Proxy::start(&server), Proxy::start(&server));
    let (mut source, target) = (Host::new(), with_idle_volume(Host::on_s3(slow.env())));
    for (name, value) in proxy.env() {
        source.set_env(name, value);
    }
    let data = random_bytes(1, MIB);
    source.import("base", &data);
    let replicate = ["replicate", "base", target.store()];
    let cut = proxy.inject(Fault::error(403, "AccessDenied"), Request::is_manifest_put);
    source.fail(&replicate);
    drop(cut);

    // The sweep has found no manifest and no live intent, and is about to write a tombstone.
    let pause = slow.stall(Request::is_manifest_put);
    let sweeper = spawn(&target, &["volume", "gc", "idle"]);
    pause.wait_for_hits(1);
    source.run(&replicate);
    drop(pause);
    succeeds(sweeper);
    assert_same(&target.export("base"), &data);
}

#[test]
fn a_reader_with_no_hold_does_not_take_an_old_state_for_the_newest() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (host, reader) = (
        started_small(Host::on_s3(server.env())),
        Host::on_s3(proxy.env()),
    );
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.fill(&mut disk);
    host.run(&["volume", "sync", "web"]);
    let synced = history.writes.len();

    let _read_only = proxy.inject(Fault::error(403, "AccessDenied"), Request::is_put);
    let pause = proxy.stall(|r| r.is_list() && r.head.target().contains("objects"));
    let export = spawn(&reader, &["export", "web", "out.raw"]);
    pause.wait_for_hits(1);
    history.fill(&mut disk);
    host.run(&["volume", "gc", "web"]);
    drop(pause);
    succeeds(export);
    assert!(history.prefix_in(&fs::read(reader.path("out.raw")).unwrap()) >= synced);
}
