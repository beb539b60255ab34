//! A quiet guest's small objects become large ones.

use super::*;

/// Appends to a volume, with each append in an object of its own.
fn append(host: &Host, disk: &mut Client, history: &mut History, bytes: usize) {
    for offset in (0..history.base.len()).step_by(bytes) {
        history.write(disk, offset, bytes);
        host.run(&["volume", "sync", "quiet"]);
    }
}

fn counter(host: &Host, volume: &str, name: &str) -> usize {
    host.volume_status(volume)[name].as_u64().unwrap() as usize
}

fn objects_in(folder: &Path) -> usize {
    let files = files_in(folder).into_iter();
    files
        .filter(|file| file.parent().unwrap().ends_with("objects"))
        .count()
}

#[test]
fn the_daemon_merges_appends_once_so_that_they_read_back_nearly_as_if_written_at_once() {
    const APPEND: usize = 32 << 10;
    const SIZE: usize = 200 * APPEND;
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = Host::on_s3(proxy.env());
    host.start_with(&["--cache-size", "64M", "--upload-seconds", "2"]);
    let (mut disk, mut history) = new_volume(&host, "quiet", SIZE);
    append(&host, &mut disk, &mut history, APPEND);
    wait_until("the merge", || objects_in(&server.objects_dir()) <= 3);
    let uploaded = counter(&host, "quiet", "uploaded_bytes");

    let (mut at_once, _) = new_volume(&host, "at-once", SIZE);
    for (index, data) in history.now().chunks(MIB).enumerate() {
        at_once.write((index * MIB) as u64, data);
    }
    drop((disk, at_once));
    let [merged, at_once] = ["quiet", "at-once"].map(|volume| {
        host.run(&["detach", volume]);
        let cold = started(host.sibling());
        proxy.clear_log();
        assert_same(&read_all(&mut connect(&cold, &[volume])), &history.now());
        proxy.count(|request| request.is_get() && is_data(request))
    });
    println!("{merged} GETs against {at_once}; {uploaded} bytes uploaded for {SIZE}");
    assert!(merged <= 3 * at_once, "{merged} against {at_once}");
    // Once as it was written, once merged, and a twentieth for headers and checkpoints.
    assert!(uploaded < 2 * SIZE + SIZE / 20, "{uploaded}");
}

#[test]
fn volume_gc_merges_without_a_daemon_and_even_under_a_snapshot() {
    const SIZE: usize = 40 * BLOCK;
    let mut host = Host::new();
    host.start_with(&["--cache-size", "1M", "--upload-seconds", "3600"]);
    let (mut disk, mut history) = new_volume(&host, "quiet", SIZE);
    append(&host, &mut disk, &mut history, BLOCK);
    host.run(&["snapshot", "create", "quiet@old"]);
    drop(disk);
    host.run(&["detach", "quiet"]);

    let other = host.sibling();
    let moved = || other.json(&["volume", "gc", "quiet"])["moved_bytes"].take();
    assert_eq!([moved(), moved()], [SIZE, 0]);
    assert_same(&other.export("quiet@old"), &history.now());
    other.run(&["snapshot", "rm", "quiet@old"]);
    assert_eq!(objects_in(Path::new(host.store())), 1);
    assert_same(&other.export("quiet"), &history.now());
}

#[test]
fn the_wait_before_an_upload_comes_from_the_flag_or_else_the_variable_or_else_the_file() {
    let host = |file: u32, variable: &str, flags: &[&str]| {
        let mut host = Host::new();
        host.configure(&format!("upload-seconds = {file}"));
        host.set_env("FOREBLK_UPLOAD_SECONDS", variable);
        host.start_with(&[&["--cache-size", "1M"], flags].concat());
        let (mut disk, mut history) = new_volume(&host, "web", MIB);
        history.write(&mut disk, 0, BLOCK);
        host
    };
    let patient = [
        host(3600, "", &[]),
        host(1, "3600", &[]),
        host(1, "1", &["--upload-seconds", "3600"]),
    ];
    // This write is the newest, and waits for longer than any does by default.
    let last = host(6, "", &[]);
    wait_until("an upload", || {
        counter(&last, "web", "uploaded_objects") > 0
    });
    for host in &patient {
        assert_eq!(counter(host, "web", "uploaded_objects"), 0);
    }
}

#[test]
fn a_wait_or_a_map_size_out_of_range_is_refused() {
    let mut host = Host::new();
    for seconds in ["0", "3601"] {
        host.refuse(&["serve", "--upload-seconds", seconds], "from 1 to 3600");
    }
    host.refuse(&["serve", "--map-size-per-gib", "100K"], "too small");
    host.set_env("FOREBLK_UPLOAD_SECONDS", "soon");
    host.refuse(&["serve"], "FOREBLK_UPLOAD_SECONDS");
}
