//! What the models are worth: a guest's recorded work, replayed with them and without.
//!
//! Each run is a new host. It replays the guest's boot, from which the models learn, and after a pause
//! the workloads in turn. Only their stall counts. Launch learning is off, so that no run teaches the next.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::common::blk::Client;
use crate::support::link::{Link, Speed};
use crate::support::replay::{Replay, reads_of};
use crate::support::{median, verdict};
use crate::workloads::{self, WORKLOADS};
use crate::{Cold, MB, QUIET};

const IMAGE: &str = "work";
/// What the pauses of each trace add up to.
pub const PAUSES: Duration = Duration::from_secs(1);
/// With the number of runs. On the fast link, runs differ by more than the models save.
const LINKS: [(&str, Speed, u8); 2] = [("fast", Speed::Fast, 15), ("cloud", Speed::Cloud, 5)];

pub fn run(link: &Link, runs: Option<u8>) {
    let folder = workloads::recorded();
    let disk = folder.join("disk.raw");
    link.set_speed(Speed::Unlimited);
    link.host()
        .run(&["image", "import", disk.to_str().unwrap(), IMAGE]);
    let replay = |name: &str| {
        Replay::new(&reads_of(&folder.join(format!("{name}.csv"))), 1).with_pauses(PAUSES)
    };
    let boot = replay("boot");
    let workloads = WORKLOADS.map(|(name, _)| (name, replay(name)));

    for (link_name, speed, usual_runs) in LINKS {
        let stall = |label: &str, cold: Cold| {
            let mut client = Client::connect(&cold.socket);
            link.set_speed(speed);
            boot.run_on(&mut client, Instant::now());
            sleep(QUIET);
            let before = link.counts();
            let outcomes = workloads
                .each_ref()
                .map(|(name, replay)| (name, replay.run_on(&mut client, Instant::now())));
            let after = link.counts();

            print!("{link_name} link, {label}: stalled");
            for (name, outcome) in &outcomes {
                outcome.verify(&disk);
                print!(" {name} {:.2} s,", outcome.stall().as_secs_f64());
            }
            println!(
                " {:.0} MB in {} GETs, {} frames for the models",
                (after.bytes - before.bytes) as f64 / MB,
                after.gets - before.gets,
                cold.status()["predict"]["model_frames"]
            );
            outcomes
                .iter()
                .map(|(_, outcome)| outcome.stall())
                .sum::<Duration>()
        };
        let with_models = |models: bool| {
            let label = format!("models = {models}");
            let predict = format!("launches = false\n{label}");
            stall(&label, Cold::attach(link, IMAGE, &predict))
        };
        let runs = runs.unwrap_or(usual_runs);
        if matches!(speed, Speed::Cloud) {
            let by_default = |_| {
                let (host, volume) = Cold::host(link, IMAGE, "launches = false");
                // The fill starts with the attach, and must not have an unlimited link.
                link.set_speed(speed);
                let socket = host.attach(&[&volume]);
                let cold = Cold {
                    host,
                    volume,
                    socket,
                };
                stall("defaults", cold)
            };
            let stall = median((0..runs).map(by_default).collect(), |&stall| stall);
            let what = "Seconds of stall by default on the cloud link";
            verdict::at_most(what, stall.as_secs_f64(), 0.8);
        }
        let (off, on) = (0..runs)
            .map(|_| (with_models(false), with_models(true)))
            .unzip();
        let [off, on]: [Duration; 2] = [off, on].map(|runs| median(runs, |&stall| stall));
        println!("{link_name} link, medians: {off:.2?} without the models, {on:.2?} with them");
        verdict::at_least(
            format!("Stall that the models save on the {link_name} link, %"),
            100.0 * (1.0 - on.div_duration_f64(off)),
            15.0,
        );
    }
}
