//! A state directory that runs out of space holds writes, and gives the guest no error.

use std::io::{BufRead, BufReader, Write};
use std::process::Command;

use super::outage::write_until_held;
use super::*;

/// A small tmpfs that `link` leads to. It is mounted in a namespace of its own, which is
/// reached through `/proc`, and so goes when the process that keeps that namespace does.
pub struct SmallDisk {
    keeper: Child,
    ballast: PathBuf,
}

impl SmallDisk {
    pub fn under(host: &Host, link: &Path, megabytes: usize) -> Self {
        let point = host.path("tmpfs");
        fs::create_dir(&point).unwrap();
        let mut command = Command::new("unshare");
        if !nix::unistd::geteuid().is_root() {
            command.arg("--map-root-user");
        }
        let script =
            format!("mount -t tmpfs -o size={megabytes}m tmpfs \"$0\" && echo ok && exec cat");
        command.args(["--mount", "sh", "-c", &script]).arg(&point);
        let mut keeper = (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).unwrap();
        let said = BufReader::new(keeper.stdout.take().unwrap()).lines().next();
        assert!(
            said.is_some(),
            "this test needs root, or user namespaces, to mount a tmpfs"
        );

        let inside = format!("/proc/{}/root{}", keeper.id(), point.display());
        std::os::unix::fs::symlink(&inside, link).unwrap();
        let ballast = Path::new(&inside).join("ballast");
        Self { keeper, ballast }
    }

    pub fn fill(&self) {
        let mut ballast = fs::File::options()
            .create(true)
            .append(true)
            .open(&self.ballast)
            .unwrap();
        while ballast.write(&[1; FRAME]).is_ok() {}
    }

    fn free(&self) {
        fs::remove_file(&self.ballast).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // `wait` closes its input, which ends it.
        self.keeper.wait().unwrap();
    }
}

fn on_small_disk(mut host: Host, megabytes: usize) -> (Host, SmallDisk) {
    let small = SmallDisk::under(&host, &host.state_dir(), megabytes);
    host.start();
    (host, small)
}

#[test]
fn reads_go_on_and_writes_wait_until_there_is_room() {
    let (host, small) = on_small_disk(Host::new(), 48);
    let mut history = new_clone(&host, "web", 8 * MIB);
    let mut disk = connect(&host, &["web"]);
    small.fill();

    assert_same(&read_all(&mut disk), &history.base);
    let held = write_until_held(&host, &mut disk, &mut history);
    wait_until("status to tell", || problem(&host, "web").is_some());
    assert_says(&problem(&host, "web").unwrap(), &["No space left"]);

    small.free();
    disk.wait(held).unwrap();
    history.scatter(&mut disk, 50);
    disk.flush();
    assert_same(&read_all(&mut disk), &history.now());
    assert_same(&host.export("web"), &history.now());
    assert_eq!(problem(&host, "web"), None);
}

#[test]
fn a_log_that_cannot_grow_is_reused_and_survives_a_restart_and_a_detach() {
    let (mut host, small) = on_small_disk(Host::new(), 48);
    let (mut disk, mut history) = new_volume(&host, "web", 24 * MIB);
    history.write(&mut disk, 0, BLOCK);
    small.fill();
    history.fill(&mut disk);
    disk.flush();

    small.fill();
    host.restart();
    assert_same(&read_all(&mut reconnect(&host, "web")), &history.now());
    small.fill();
    host.run(&["detach", "web"]);
    assert_same(&host.sibling().export("web"), &history.now());
}

#[test]
fn a_guest_can_connect_and_read_while_the_disk_is_full() {
    let (mut host, small) = on_small_disk(Host::new(), 16);
    let history = new_clone(&host, "web", 2 * MIB);
    let socket = host.attach(&["web"]);
    small.fill();
    assert_same(&read_all(&mut Client::connect(&socket)), &history.base);
    assert!(host.is_running());
}

#[test]
fn a_cache_that_is_larger_than_the_disk_leaves_room_for_the_log() {
    let (host, _small) = on_small_disk(Host::new(), 24);
    let mut history = new_clone(&host, "web", 32 * MIB);
    let mut disk = connect(&host, &["web"]);
    assert_same(&read_all(&mut disk), &history.base);
    history.scatter(&mut disk, 50);
    disk.flush();
    assert_same(&read_all(&mut disk), &history.now());
}

#[test]
fn a_log_that_fills_the_disk_in_an_outage_leaves_room_for_its_neighbours() {
    let (host, _small) = on_small_disk(Host::new(), 40);
    let (mut busy, mut busy_history) = new_volume(&host, "busy", 48 * MIB);
    let mut neighbours = ["a", "b", "c"].map(|name| new_volume(&host, name, MIB));

    let outage = unmount(&host);
    let held = write_until_held(&host, &mut busy, &mut busy_history);
    for (disk, history) in &mut neighbours {
        history.scatter(disk, 5);
        disk.flush();
    }
    drop(outage);
    busy.wait(held).unwrap();
    assert_same(&host.export("busy"), &busy_history.now());
}

#[test]
fn volumes_take_turns_with_the_room_that_one_idle_log_had() {
    let (host, small) = on_small_disk(Host::new(), 24);
    let (mut idle, mut idle_history) = new_volume(&host, "idle", MIB);
    let mut writers = ["a", "b"].map(|name| new_volume(&host, name, 8 * MIB));
    idle_history.write(&mut idle, 0, BLOCK);
    small.fill();

    for _ in 0..3 {
        for (disk, history) in &mut writers {
            history.fill(disk);
        }
        idle_history.write(&mut idle, 0, BLOCK);
    }
    assert_same(&host.export("a"), &writers[0].1.now());
    assert_same(&host.export("b"), &writers[1].1.now());
    assert_same(&host.export("idle"), &idle_history.now());
}

#[test]
fn the_cache_gives_space_back_to_a_log_that_has_none() {
    let (host, small) = on_small_disk(Host::new(), 32);
    let mut history = new_clone(&host, "web", 12 * MIB);
    let mut disk = connect(&host, &["web"]);
    assert_same(&read_all(&mut disk), &history.base);
    small.fill();

    history.scatter(&mut disk, 200);
    disk.flush();
    assert_same(&read_all(&mut disk), &history.now());
}

#[test]
fn a_log_whose_folder_is_unusable_holds_up_no_neighbour_and_makes_it_again() {
    let host = started(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    let logs = fs::read_dir(host.state_dir().join("logs")).unwrap();
    let mut logs = logs.map(|entry| entry.unwrap().path());
    let folder = logs.find(|path| path.is_dir()).unwrap();
    fs::remove_dir(&folder).unwrap();
    fs::write(&folder, "").unwrap();
    let held = disk.start_write(0, &history.next(0, BLOCK));
    assert!(disk.poll(Duration::ZERO).is_empty());
    wait_until("status to tell", || problem(&host, "web").is_some());

    let (mut other, mut other_history) = new_volume(&host, "other", MIB);
    other_history.scatter(&mut other, 5);
    other.flush();

    fs::remove_file(&folder).unwrap();
    disk.wait(held).unwrap();
    assert_same(&host.export("web"), &history.now());
}
