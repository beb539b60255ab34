//! How many requests a command makes in a row, which is what it waits for on a real link.
//!
//! The proxy holds every request until no more come, and then answers them together. That is one
//! round trip.

use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::common::blk::Client;
use crate::common::host::{Host, die_with_thread, random_bytes, wait_until};
use crate::common::proxy::{Proxy, Request};
use crate::common::s3::S3Server;

/// How long without a request ends a round trip. One that ends too soon can only add to the count,
/// so a busy machine gets another try with a longer wait.
const SILENCES: [Duration; 3] = [
    Duration::from_millis(120),
    Duration::from_millis(500),
    Duration::from_secs(2),
];

struct Rig {
    host: Host,
    proxy: Proxy,
    _server: S3Server,
}

impl Rig {
    fn new() -> Self {
        let server = S3Server::start();
        let proxy = Proxy::start(&server);
        let mut host = Host::on_s3(proxy.env());
        host.import("base", &random_bytes(1, 1 << 20));
        host.start();
        Self {
            host,
            proxy,
            _server: server,
        }
    }

    fn run(&self, command: &str) -> String {
        self.host.run(&Vec::from_iter(command.split(' ')))
    }

    /// The requests of each round trip before the command succeeded.
    fn round_trips(&self, command: &str, silence: Duration) -> Vec<Vec<Request>> {
        let (mut held, mut rounds) = (self.proxy.stall(|_| true), Vec::new());
        self.proxy.clear_log();
        let mut command = self.host.command(&Vec::from_iter(command.split(' ')));
        let command = die_with_thread(command.stdout(Stdio::null()));
        let mut child = command.spawn().unwrap();
        let mut last = (0, Instant::now());
        wait_until("the command to end", || {
            let ended = child.try_wait().unwrap().is_some();
            if held.hits() != last.0 {
                last = (held.hits(), Instant::now());
            } else if !ended && last.0 > 0 && last.1.elapsed() >= silence {
                rounds.push(self.proxy.requests());
                self.proxy.clear_log();
                held = self.proxy.stall(|_| true);
                last.0 = 0;
            }
            ended
        });
        assert!(child.wait().unwrap().success());
        rounds
    }

    /// Runs the command that `prepare` returns. That gets a new name for each try.
    #[track_caller]
    fn at_most(&self, most: usize, prepare: impl Fn(&str) -> String) -> Vec<Vec<Request>> {
        let mut tries = SILENCES.into_iter().map(|silence| {
            let command = prepare(&format!("v{:08x}", fastrand::u32(..)));
            (self.round_trips(&command, silence), command)
        });
        let mut failure = String::new();
        for (rounds, command) in &mut tries {
            if rounds.len() <= most {
                return rounds;
            }
            let lines = |round: &Vec<Request>| {
                Vec::from_iter(round.iter().map(|request| request.head.first_line.clone()))
            };
            let rounds = Vec::from_iter(rounds.iter().map(lines));
            failure = format!("`{command}` took {} round trips: {rounds:#?}", rounds.len());
        }
        panic!("{failure}");
    }

    /// Creates and attaches a volume, and leaves it with garbage and with writes to upload.
    fn use_volume(&self, name: &str) {
        let socket = self.host.attach(&[name, "--from", "base"]);
        let mut disk = Client::connect(&socket);
        disk.read(0, 1 << 20);
        disk.write(0, &[1; 4096]);
        self.run(&format!("volume sync {name}"));
        disk.write(0, &[2; 4096]);
    }
}

#[test]
fn a_new_volume_listens_after_two_round_trips_and_exists_after_four() {
    let rig = Rig::new();
    rig.at_most(2, |name| {
        rig.host.import(&format!("{name}-image"), &[1; 4096]);
        format!("attach {name} --from {name}-image --no-wait")
    });
    let rounds = rig.at_most(4, |name| format!("attach {name} --from base"));
    let is_plan = |request: &Request| request.key.ends_with("/learned/plan");
    assert!(rounds[1].iter().any(is_plan), "the preload began late");
    rig.at_most(1, |name| format!("attach {name} --from base --no-wait"));
    rig.at_most(3, |name| format!("attach {name} --from base --ephemeral"));
}

#[test]
fn an_images_record_is_read_only_to_find_it_and_to_see_that_it_stayed() {
    let rig = Rig::new();
    rig.proxy.clear_log();
    // With no plan, the preload would read every image's record to find a relative.
    rig.run("attach web --from base --preload off");
    rig.run("detach web");
    let is_read = |request: &Request| request.is_get() && request.key.ends_with("/images/base");
    assert_eq!(rig.proxy.count(is_read), 2);
}

#[test]
fn a_clone_of_a_snapshot_takes_four_round_trips_if_the_daemon_has_seen_its_manifest() {
    let rig = Rig::new();
    rig.use_volume("web");
    rig.run("snapshot create web@s");
    rig.run("detach web");
    rig.at_most(2, |name| format!("attach {name} --from web@s --no-wait"));
    rig.at_most(4, |name| format!("attach {name} --from web@s"));
    rig.at_most(3, |name| format!("attach {name} --from web@s --ephemeral"));
}

#[test]
fn a_clone_of_any_other_snapshot_exists_after_five_round_trips() {
    let rig = Rig::new();
    let clone = |command: &str, name: &str| {
        rig.run(&format!("volume create {name}-source --from base"));
        rig.run(&format!("snapshot create {name}-source@s"));
        format!("{command} {name} --from {name}-source@s")
    };
    let rounds = rig.at_most(6, |name| clone("volume create", name));
    assert!(rounds.iter().skip(5).flatten().all(Request::is_delete));
    rig.at_most(5, |name| clone("attach", name));
    rig.at_most(4, |name| clone("attach --no-wait", name));
}

#[test]
fn create_attach_and_detach_take_five_round_trips_each() {
    let rig = Rig::new();
    rig.at_most(5, |name| format!("volume create {name} --from base"));
    rig.at_most(5, |name| {
        rig.run(&format!("volume create {name} --from base"));
        format!("attach {name}")
    });
    let rounds = rig.at_most(5, |name| {
        rig.use_volume(name);
        format!("detach {name}")
    });
    assert!(rounds.iter().flatten().any(Request::is_delete));
    rig.at_most(5, |name| {
        rig.use_volume(name);
        rig.run(&format!("detach {name}"));
        format!("attach {name}")
    });
}

#[test]
fn a_removal_takes_effect_in_five_round_trips_and_has_deleted_all_in_eight() {
    let rig = Rig::new();
    let rounds = rig.at_most(8, |name| {
        rig.use_volume(name);
        rig.run(&format!("detach {name}"));
        format!("volume rm {name}")
    });
    let is_mark = |request: &Request| request.is_put() && request.key.contains("/manifests/");
    assert!(rounds[..5].iter().flatten().any(is_mark));
}
