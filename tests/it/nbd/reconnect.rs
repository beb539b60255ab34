//! A guest that reconnects over NBD gets the disk that it left, as it left it, or nothing.

use std::io::Write;
use std::process::{Child, Stdio};

use super::*;
use crate::common::host::die_with_thread;

/// QEMU's block layer, with the options that `qemu-args` prints.
struct Qemu(Child);

impl Qemu {
    fn open(host: &Host, disk: &str) -> Self {
        let drive = host.json(&["qemu-args", disk])[1].take();
        let words = drive.as_str().unwrap().split(',');
        let is_node_option = |word: &&str| !word.starts_with("if=") && !word.starts_with("id=");
        let options = Vec::from_iter(words.filter(is_node_option)).join(",");
        let mut command = host.program("qemu-io");
        command.args(["--image-opts", &options]);
        command.stdin(Stdio::piped()).stdout(Stdio::null());
        Self(die_with_thread(&mut command).spawn().unwrap())
    }

    fn begin_write(&mut self, byte: u8) {
        writeln!(self.0.stdin.as_ref().unwrap(), "write -P {byte} 0 4k").unwrap();
    }

    fn write(&mut self, socket: &Path, byte: u8) {
        self.begin_write(byte);
        wait_until("the write", || Client::simple(socket).read(0, 1) == [byte]);
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn wait_for_problem(host: &Host, disk: &str, words: &str) {
    wait_until(words, || {
        (host.volume_status(disk)["problem"].to_string()).contains(words)
    });
}

#[test]
fn one_jobs_guest_does_not_get_the_next_jobs_disk() {
    let mut host = Host::new();
    host.start();
    let attach = ["job", "--size", "1M", "--ephemeral", "--nbd"];
    let socket = host.attach(&attach);
    let mut first = Qemu::open(&host, "job");
    first.write(&socket, 1);
    host.run(&["detach", "job"]);
    host.restart();

    assert_eq!(host.attach(&attach), socket);
    first.begin_write(2);
    wait_for_problem(&host, "job", "another disk");
    assert_eq!(Client::simple(&socket).read(0, 1), [0]);
    Qemu::open(&host, "job").write(&socket, 3);
}

#[test]
fn a_guest_gets_its_volume_back_until_something_else_has_written_to_it() {
    let (mut host, socket) = serve_empty("1M");
    let mut guest = Qemu::open(&host, "disk");
    guest.write(&socket, 1);
    host.restart();
    guest.write(&socket, 2);
    host.run(&["detach", "disk"]);
    host.attach(&["disk", "--nbd"]);
    guest.write(&socket, 3);

    host.run(&["detach", "disk"]);
    let elsewhere = host.attach(&["disk", "--nbd", "--socket", "other.sock"]);
    Client::simple(&elsewhere).write(0, &[4]);
    host.run(&["detach", "disk"]);
    host.attach(&["disk", "--nbd"]);
    guest.begin_write(5);
    wait_for_problem(&host, "disk", "has changed since");
    assert_eq!(Client::simple(&socket).read(0, 1), [4]);
}

#[test]
fn a_second_guest_is_turned_away() {
    let (host, socket) = serve_empty("1M");
    let mut first = Qemu::open(&host, "disk");
    first.write(&socket, 1);
    assert!(!Qemu::open(&host, "disk").0.wait().unwrap().success());
    wait_for_problem(&host, "disk", "already in use");
    first.write(&socket, 2);
}
