//! What preloading does when the image is new, the plan is wrong or the guest has two roles; how
//! close the simulator comes; how long training takes; and what the cloud link allows.
//!
//! `cargo bench --bench preload` runs everything; docs/performance/preloading.md gives the method.

#![allow(clippy::unwrap_used)]

#[path = "../support/awake.rs"]
mod awake;
mod cloud;
mod cold;
#[path = "../../tests/common/mod.rs"]
mod common;
#[path = "../support/mod.rs"]
mod support;
mod traces;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};
use serde_json::Value;

use common::guest::{debian_image, debian_image_with, rebuilt_debian_image};
use common::host::{Host, wait_until};
use support::link::{Counts, Link, Speed};
use support::replay::{Outcome, Replay};
use support::{boots, cold_boot, cold_clone, median, verdict};

const SPEEDS: [Speed; 2] = [Speed::Fast, Speed::Slow];
const OFF: &[&str] = &["--preload", "off"];
/// The standard link's delay.
const LATENCY: Duration = Duration::from_millis(20);

#[derive(Parser)]
struct Options {
    /// The scenarios to run [default: all]
    #[arg(value_enum)]
    scenarios: Vec<Scenario>,
    /// Report the median of this many runs
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// Record the boots that are missing, and stop
    #[arg(long)]
    record: bool,
    /// cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Scenario {
    Rebuilt,
    WrongPlan,
    Roles,
    Simulator,
    Training,
    FirstBoot,
    Nightly,
    Database,
    WorkingSet,
    TrainedGets,
    LargeBoot,
    Scan,
    HungGet,
}

struct Bench {
    link: Link,
    raw: PathBuf,
    runs: u8,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let _awake = awake::keep_cores_awake();
    let raw = debian_image();
    if options.record {
        traces::roles(&raw);
        boots::test(&rebuilt_debian_image());
        boots::test(&debian_image_with(cold::HELD_OUT_PACKAGES));
        boots::training(&raw);
        boots::test(&raw);
        return ExitCode::SUCCESS;
    }
    let bench = Bench {
        link: Link::start(),
        raw,
        runs: options.runs,
    };
    println!(
        "| Link | Boot | Time, s | Attach, s | Stall, s | GETs | MB |\n|---|---|--:|--:|--:|--:|--:|"
    );
    for scenario in Scenario::value_variants() {
        match scenario {
            _ if !options.scenarios.is_empty() && !options.scenarios.contains(scenario) => {}
            Scenario::Rebuilt => bench.rebuilt(),
            Scenario::WrongPlan => bench.wrong_plan(),
            Scenario::Roles => bench.roles(),
            Scenario::Simulator => bench.simulator(),
            Scenario::Training => bench.training(),
            Scenario::FirstBoot => bench.first_boot(),
            Scenario::Nightly => bench.nightly(),
            Scenario::Database => bench.database(),
            Scenario::WorkingSet => bench.working_set(),
            Scenario::TrainedGets => bench.trained_gets(),
            Scenario::LargeBoot => bench.large_boot(),
            Scenario::Scan => bench.scan(),
            Scenario::HungGet => cloud::hung_get(),
        }
    }
    verdict::finish()
}

impl Bench {
    fn host(&self) -> Host {
        self.link.set_speed(Speed::Unlimited);
        self.link.host()
    }

    /// Only images of one family learn from each other.
    fn import(&self, raw: &Path, image: &str, family: &str) {
        self.host()
            .run(&["image", "import", text(raw), image, "--family", family]);
    }

    fn train(&self, image: &str, traces: &[PathBuf]) -> Value {
        let host = self.host();
        add_traces(&host, image, traces);
        host.json(&["image", "train", image])
    }

    /// Replays `trace` on a cold host, checks the data against `raw`, and prints a row.
    fn boot(
        &self,
        label: &str,
        speed: Speed,
        image: &str,
        attach: &[&str],
        (raw, trace): (&Path, &Path),
    ) -> Outcome {
        let replay = Replay::of_boot(trace);
        let run = |_| {
            (
                cold_boot(&self.link, speed, image, attach, &replay),
                self.link.counts(),
            )
        };
        let (outcome, counts) = median((0..self.runs).map(run).collect(), |(outcome, _)| {
            outcome.elapsed
        });
        outcome.verify(raw);
        print_row(speed, label, &outcome, counts);
        outcome
    }

    fn rebuilt(&self) {
        let rebuilt = rebuilt_debian_image();
        let test = boots::test(&rebuilt);
        self.import(&self.raw, "old", "rebuilt");
        self.train("old", &boots::training(&self.raw));
        self.import(&rebuilt, "new", "rebuilt");
        for speed in SPEEDS {
            let off = self.boot(
                "rebuilt, preloading off",
                speed,
                "new",
                OFF,
                (&rebuilt, &test),
            );
            let on = self.boot(
                "rebuilt, matched by content",
                speed,
                "new",
                &[],
                (&rebuilt, &test),
            );
            let what =
                format!("{speed:?} link, rebuilt guest, stall over that with preloading off");
            verdict::at_most(what, on.stall().div_duration_f64(off.stall()), 0.6);
        }
    }

    fn wrong_plan(&self) {
        let (test, scratch) = (boots::test(&self.raw), tempfile::tempdir().unwrap());
        self.import(&self.raw, "wrong", "wrong");
        self.train(
            "wrong",
            &[traces::elsewhere(&self.raw, &test, scratch.path())],
        );
        for speed in SPEEDS {
            let none = self.boot("no plan", speed, "wrong", OFF, (&self.raw, &test));
            let wrong = self.boot("wholly wrong plan", speed, "wrong", &[], (&self.raw, &test));
            let what = format!("{speed:?} link, wrong plan, stall over that with none");
            verdict::at_most(what, wrong.stall().div_duration_f64(none.stall()), 1.1);
        }
    }

    /// The test boot has the role of the second group. A plan of the first group alone cannot switch.
    fn roles(&self) {
        let traces::Roles {
            first,
            second,
            test,
        } = traces::roles(&self.raw);
        self.import(&self.raw, "roles", "roles");
        self.train("roles", &first);
        let staying = SPEEDS.map(|speed| {
            self.boot(
                "second role, not switching",
                speed,
                "roles",
                &[],
                (&self.raw, &test),
            )
        });
        let groups = self.train("roles", &second)["groups"].clone();
        let found = groups.as_array().unwrap().len();
        verdict::exactly(format!("Groups from two roles, {groups}"), found, 2);
        for (speed, staying) in SPEEDS.into_iter().zip(staying) {
            let switching = self.boot(
                "second role, switching",
                speed,
                "roles",
                &[],
                (&self.raw, &test),
            );
            let what = format!("{speed:?} link, stall with switching over that without");
            verdict::at_most(
                what,
                switching.stall().div_duration_f64(staying.stall()),
                0.99,
            );
        }
    }

    fn simulator(&self) {
        let (training, test) = (boots::training(&self.raw), boots::test(&self.raw));
        self.import(&self.raw, "model", "model");
        self.train("model", &training);
        let serving = self.time_serving_hits("model", &test);
        for (policy, attach) in [("foreblk", &[][..]), ("no-plan", OFF)] {
            for speed in SPEEDS {
                let label = format!("policy {policy}");
                let outcome = self.boot(&label, speed, "model", attach, (&self.raw, &test));
                // Preloading starts once the volume's record and the plan have been read.
                let head_start = outcome.setup.saturating_sub(2 * LATENCY).as_secs_f64();
                let flags = format!(
                    "simulate --image model --block-size 64K --speedup 10 --policy {policy} \
                     --bandwidth {} --head-start {head_start}",
                    speed.bytes_a_second() / 1e6
                );
                let files = training
                    .iter()
                    .map(|path| text(path))
                    .chain(["--test", text(&test)]);
                let results = self
                    .host()
                    .json(&flags.split(' ').chain(files).collect::<Vec<_>>());
                let waits = results["results"][0]["stall_seconds"].as_f64().unwrap();
                let (simulated, measured) =
                    (waits + serving.as_secs_f64(), outcome.stall().as_secs_f64());
                let error = (simulated - measured).abs() / measured;
                let what = format!(
                    "{speed:?} link, {policy}: simulated {simulated:.2} s, measured {measured:.2} s, error"
                );
                verdict::at_most(what, error, 0.2);
            }
        }
    }

    /// What the replay waits even when every read hits. The simulator takes hits to be free.
    fn time_serving_hits(&self, image: &str, trace: &Path) -> Duration {
        let (host, volume) = cold_clone(&self.link, image);
        let socket = host.attach(&[&volume]);
        wait_until("the pack", || {
            host.volume_status(&volume)["preload"]["state"] == "loaded"
        });
        let stall = Replay::of_boot(trace).run(&socket, Instant::now()).stall();
        println!(
            "| | all in the cache | | | {:.2} | | |",
            stall.as_secs_f64()
        );
        stall
    }

    /// On a directory store, so that the times are those of the work and not of a link.
    fn training(&self) {
        let traces::Roles { first, second, .. } = traces::roles(&self.raw);
        let mut host = Host::new();
        host.run(&["image", "import", text(&self.raw), "many"]);
        let recorded = [first, second, boots::training(&self.raw)].concat();
        add_traces(
            &host,
            "many",
            &traces::varied(&recorded, 100, &host.path("")),
        );
        let started = Instant::now();
        let groups = host.json(&["image", "train", "many"])["groups"].clone();
        verdict::at_most(
            format!("seconds to train on 100 boots, into {groups}"),
            started.elapsed().as_secs_f64(),
            30.0,
        );

        host.start_with(&[
            "--cache-size",
            "256M",
            "--log-size",
            "64M",
            "--log-format",
            "json",
        ]);
        let choose = |index| {
            let volume = format!("clone-{index}");
            host.run(&["volume", "create", &volume, "--from", "many"]);
            host.attach(&[&volume]);
            wait_until("the pack", || {
                host.volume_status(&volume)["preload"]["state"] == "loaded"
            });
            let log = host.log();
            let (_, after) = log.rsplit_once("\"chosen_in_us\":").unwrap();
            after
                .split([',', '}'])
                .next()
                .unwrap()
                .parse::<u32>()
                .unwrap()
        };
        let micros = median((0..5).map(choose).collect(), |&micros| micros);
        verdict::at_most(
            "milliseconds to read, choose and queue a plan",
            f64::from(micros) / 1e3,
            5.0,
        );
    }
}

fn print_row(speed: Speed, label: &str, outcome: &Outcome, counts: Counts) {
    println!(
        "| {speed:?} | {label} | {:.2} | {:.2} | {:.2} | {} | {:.1} |",
        outcome.elapsed.as_secs_f64(),
        outcome.setup.as_secs_f64(),
        outcome.stall().as_secs_f64(),
        counts.gets,
        counts.bytes as f64 / 1e6,
    );
}

fn add_traces(host: &Host, image: &str, traces: &[PathBuf]) {
    let files = traces.iter().map(|path| text(path));
    host.run(
        &["image", "trace", "add", image]
            .into_iter()
            .chain(files)
            .collect::<Vec<_>>(),
    );
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}
