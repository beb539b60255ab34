//! A state directory that runs out of space holds writes, and gives the guest no error.

use std::io::{BufRead, BufReader, Write};
use std::process::Command;

use super::outage::write_until_held;
use super::*;
use crate::common::host::succeed;

/// A small file system that `link` leads to. It is mounted in a namespace of its own, which is
/// reached through `/proc`, and so goes when the process that keeps that namespace does.
pub struct SmallDisk {
    keeper: Child,
    ballast: PathBuf,
}

impl SmallDisk {
    /// A tmpfs.
    pub fn under(host: &Host, link: &Path, megabytes: usize) -> Self {
        Self::mount(host, link, &format!("-t tmpfs -o size={megabytes}m tmpfs"))
    }

    /// A real file system, on a loop device.
    fn formatted(host: &Host, link: &Path, mkfs: &str) -> Self {
        /// The smallest XFS is 300 MB.
        const SIZE: u64 = 320 << 20;
        let image = host.path("disk.img");
        fs::File::create(&image).unwrap().set_len(SIZE).unwrap();
        succeed(Command::new(mkfs).arg("-q").arg(&image));
        Self::mount(host, link, &format!("-o loop '{}'", image.display()))
    }

    fn mount(host: &Host, link: &Path, what: &str) -> Self {
        let point = host.path("mounted");
        fs::create_dir(&point).unwrap();
        let mut command = Command::new("unshare");
        if !nix::unistd::geteuid().is_root() {
            command.arg("--map-root-user");
        }
        let script = format!("mount {what} \"$0\" && echo ok && exec cat");
        command.args(["--mount", "sh", "-c", &script]).arg(&point);
        let mut keeper = (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).unwrap();
        let said = BufReader::new(keeper.stdout.take().unwrap()).lines().next();
        assert!(
            said.is_some(),
            "cannot mount {what}: a tmpfs needs root or user namespaces, and a loop device needs root"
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
        // A sync releases what the file system had reserved for the writes before it.
        for _ in 0..3 {
            while ballast.write(&[1; FRAME]).is_ok() {}
            nix::unistd::syncfs(&ballast).unwrap();
        }
    }

    fn free(&self) {
        fs::remove_file(&self.ballast).unwrap();
        let folder = fs::File::open(self.ballast.parent().unwrap()).unwrap();
        nix::unistd::syncfs(folder).unwrap();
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

/// The cache gives way to the log. Writes then wait and say so, even across the loss of the guest's
/// connection, as when it is paused or reset.
fn rides_out_a_full_file_system(mkfs: &str) {
    const SIZE: usize = 32 * MIB;
    let mut host = Host::new();
    let small = SmallDisk::formatted(&host, &host.state_dir(), mkfs);
    host.start_with(&["--cache-size", "256M", "--log-size", "256M"]);
    let mut history = new_clone(&host, "web", SIZE);
    let mut disk = connect(&host, &["web"]);
    assert_same(&read_all(&mut disk), &history.base);
    // The log gets a file that it is going to overwrite, which takes new room on btrfs.
    for offset in (0..20 * MIB).step_by(MIB) {
        history.write(&mut disk, offset, MIB);
    }
    disk.flush();
    host.run(&["volume", "sync", "web"]);
    let cached = || {
        host.json(&["status"])["cache"]["used_bytes"]
            .as_u64()
            .unwrap()
    };
    assert!(cached() >= SIZE as u64);

    let outage = unmount(&host);
    small.fill();
    // Nothing but the cache has room for these.
    for offset in (0..24 * MIB).step_by(MIB) {
        history.write(&mut disk, offset, MIB);
    }
    let waits_for_room = || problem(&host, "web").is_some_and(|it| it.contains("No space left"));
    for offset in (0..SIZE).step_by(MIB).cycle() {
        disk.start_write(offset as u64, &history.next(offset, MIB));
        let mut done = None;
        wait_until("a write to end, or status to tell", || {
            done = disk.poll(A_WHILE).pop();
            done.is_some() || (cached() == 0 && waits_for_room())
        });
        let Some(done) = done else { break };
        done.result.unwrap();
    }

    drop(disk);
    wait_until("the guest to be gone", || {
        host.volume_status("web")["connected"] == false
    });
    small.free();
    drop(outage);
    let mut disk = reconnect(&host, "web");
    let (offset, unanswered) = history.writes.last().unwrap();
    disk.write(*offset as u64, unanswered);
    disk.flush();
    assert_same(&read_all(&mut disk), &history.now());
    assert_same(&host.export("web"), &history.now());
    assert_eq!(host.volume_status("web")["errors"], 0);
}

#[test]
fn a_volume_rides_out_a_full_ext4() {
    rides_out_a_full_file_system("mkfs.ext4");
}

#[test]
fn a_volume_rides_out_a_full_xfs() {
    rides_out_a_full_file_system("mkfs.xfs");
}

#[test]
fn a_volume_rides_out_a_full_btrfs() {
    rides_out_a_full_file_system("mkfs.btrfs");
}
