//! Times the commands that meet every clone of an image, among 10,000 clones on the fast link.
//!
//! `cargo bench --bench clones` runs it; docs/performance/clones.md gives the method.

#![allow(clippy::unwrap_used)]

mod bucket;
#[path = "../../tests/common/mod.rs"]
mod common;
#[path = "../support/mod.rs"]
mod support;

use std::io::{BufRead, BufReader};
use std::process::{ExitCode, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use clap::Parser;

use bucket::Bucket;
use common::host::{Host, random_bytes};
use common::s3::env_for;
use support::link::Speed;
use support::verdict;

const TARGET_SECONDS: f64 = 2.0;
const LEFTOVERS: usize = 10;
const CREATORS: usize = 4;

#[derive(Parser)]
struct Options {
    /// How many clones to make
    #[arg(long, default_value_t = 10_000)]
    clones: usize,
    /// cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

struct Run {
    first_line_seconds: f64,
    seconds: f64,
    requests: usize,
    lines: Vec<String>,
}

fn main() -> ExitCode {
    let clones = Options::parse().clones;
    let bucket = Arc::new(Bucket::default());
    let server = bucket.serve();
    let host = Host::on_s3(env_for(&format!("http://{}", server.address)));
    host.import("base", &random_bytes(1, 4096));
    host.run(&["volume", "create", "blank", "--size", "1M"]);
    std::thread::scope(|scope| {
        for first in 0..CREATORS {
            let host = &host;
            scope.spawn(move || {
                for clone in (first..clones).step_by(CREATORS) {
                    host.run(&["volume", "create", &format!("vm-{clone}"), "--from", "base"]);
                }
            });
        }
    });

    println!("| Command | First line, s | Seconds | Requests |\n|---|--:|--:|--:|");
    let run = |label: &str, command: &str, succeeds: bool| {
        let run = time(&bucket, &host, command, succeeds);
        let (first, seconds, requests) = (run.first_line_seconds, run.seconds, run.requests);
        println!("| {label} | {first:.2} | {seconds:.2} | {requests} |");
        run
    };
    let judged = |label: &str, command: &str, succeeds: bool| {
        let run = run(label, command, succeeds);
        verdict::at_most(format!("{label}, s"), run.seconds, TARGET_SECONDS);
        run
    };

    let names = judged("`volume list --names`", "volume list --names", true);
    verdict::exactly("Names listed", names.lines.len(), clones + 1);
    verdict::at_most(
        "Its requests",
        names.requests as f64,
        (clones / 1000 + 4) as f64,
    );
    let table = run("`volume list`", "volume list", true);
    verdict::exactly("Rows listed", table.lines.len(), clones + 2);
    let first_row = table.first_line_seconds;
    verdict::at_most(
        "`volume list`, s to its first row",
        first_row,
        TARGET_SECONDS,
    );
    judged("`image show`", "image show base", true);
    judged("`image show --json`", "image show base --json", true);
    judged("`image rm`", "image rm base", false);

    bucket.refuses_manifests.store(true, Relaxed);
    for lost in 0..LEFTOVERS {
        host.fail(&[
            "volume",
            "create",
            &format!("lost-{lost}"),
            "--from",
            "base",
        ]);
    }
    let swept = |run: Run| {
        let report: serde_json::Value = serde_json::from_str(&run.lines.concat()).unwrap();
        let leftovers = report["leftovers"].as_u64().unwrap() as usize;
        verdict::exactly("Leftovers removed", leftovers, LEFTOVERS);
    };
    let gc = "volume gc blank --json";
    swept(judged("`volume gc`, after failed creations", gc, true));
    for stream in 1..=LEFTOVERS {
        let key = format!("store/streams/{stream:032x}/objects/{0:016x}-{0:016x}", 1);
        bucket.insert(key, vec![0]);
    }
    swept(judged("`volume gc`, after late uploads", gc, true));
    verdict::finish()
}

fn time(bucket: &Bucket, host: &Host, command: &str, succeeds: bool) -> Run {
    let mut command = host.command(&Vec::from_iter(command.split(' ')));
    command.stdout(Stdio::piped()).stderr(Stdio::null());
    bucket.set_speed(Speed::Fast);
    bucket.requests.store(0, Relaxed);
    let started = Instant::now();
    let mut child = command.spawn().unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap());
    output.fill_buf().unwrap();
    let first_line_seconds = started.elapsed().as_secs_f64();
    let lines = output.lines().map(Result::unwrap).collect();
    assert_eq!(child.wait().unwrap().success(), succeeds, "{command:?}");
    let seconds = started.elapsed().as_secs_f64();
    bucket.set_speed(Speed::Unlimited);
    Run {
        first_line_seconds,
        seconds,
        requests: bucket.requests.load(Relaxed),
        lines,
    }
}
