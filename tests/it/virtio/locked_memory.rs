//! An unprivileged daemon attaches only the disks that its limit on locked memory lets it serve.

use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;

use nix::sys::resource::{Resource, setrlimit};

use crate::common::blk::{Client, Options};
use crate::common::host::{BINARY, Host, succeed};

/// The limit is shared by all of a user's processes, so no other test runs as this one.
const USER: u32 = 65533;

#[test]
fn every_disk_that_attaches_gets_io_and_doctor_says_how_many_can() {
    let mut host = Host::new();
    host.configure("workers = 4");
    let binary = host.path("foreblk");
    succeed(host.program("cp").arg(BINARY).arg(&binary));
    chown(host.path(""), Some(USER), Some(USER)).expect("this test switches users: run it as root");
    let limited = |host: &Host, args: &[&str]| {
        let mut command = host.program(&binary);
        command.args(args).uid(USER).gid(USER);
        let limit = || Ok(setrlimit(Resource::RLIMIT_MEMLOCK, 16 << 10, 256 << 10)?);
        // SAFETY: the hook makes one system call, and neither allocates nor takes a lock.
        unsafe { command.pre_exec(limit) };
        command
    };
    let names = ["a", "b", "c", "d", "e"];
    for name in names {
        succeed(&mut limited(
            &host,
            &["volume", "create", name, "--size", "1M"],
        ));
    }
    let doctor = limited(&host, &["doctor"]).output().unwrap().stdout;
    let doctor = String::from_utf8(doctor).unwrap();
    host.start_command(limited(&host, &["serve", "--cache-size", "64M"]));

    // Some kernels do not charge rings to the limit. More disks than it would allow must then work.
    let (served, refused) = match doctor.contains("does not limit") {
        true => (&names[..4], &[][..]),
        false => {
            assert!(doctor.contains("256 KiB allows 3 disks"), "{doctor}");
            names.split_at(3)
        }
    };
    let options = Options {
        queues: 4,
        read_only: false,
    };
    let connect = |name: &str| Client::connect_with(&host.attach(&[name]), options);
    let mut clients: Vec<_> = served.iter().map(|name| connect(name)).collect();
    for client in &mut clients {
        for queue in 0..options.queues {
            client.use_queue(queue);
            client.write(0, &[1; 512]);
        }
    }
    for name in refused {
        host.refuse(&["attach", name], "LimitMEMLOCK");
    }
    clients.remove(0);
    host.run(&["detach", "a"]);
    connect("e").flush();
}
