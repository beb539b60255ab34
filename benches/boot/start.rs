//! Starting a microVM on the cloud link. The clock runs from before its volume exists.

use std::path::Path;
use std::time::{Duration, Instant};

use crate::IMAGE;
use crate::common::host::Host;
use crate::support::link::{Link, Speed};
use crate::support::peers::Peer;
use crate::support::replay::{Outcome, Replay};
use crate::support::{median, verdict};

const RUNS: usize = 5;
pub const PAUSES: Duration = Duration::from_secs(1);

/// `link` has the trained image, and `replay` is its boot with pauses of [`PAUSES`] in all.
pub fn run(link: &Link, raw: &Path, replay: &Replay) {
    println!(
        "\n| On the cloud link, with `attach --from` | Attach, s | Boot, s | Of a local file's |"
    );
    println!("|---|--:|--:|--:|");
    let local = (0..RUNS).map(|_| Peer::local_file(raw).replay(replay).elapsed);
    let local = median(local.collect(), |&elapsed| elapsed).as_secs_f64();
    println!("| A local file | | {local:.3} | |");
    let row = |name: &str, start: &dyn Fn() -> Outcome| {
        let outcomes = Vec::from_iter((0..RUNS).map(|_| start()));
        outcomes.iter().for_each(|outcome| outcome.verify(raw));
        let middle = |time: fn(&Outcome) -> Duration| {
            median(outcomes.iter().map(time).collect(), |&time| time).as_secs_f64()
        };
        let (setup, boot) = (middle(|run| run.setup), middle(|run| run.elapsed));
        println!("| {name} | {setup:.3} | {boot:.3} | {:.2} |", boot / local);
        (setup, boot / local)
    };
    let cold = |flags: &[&str]| start(link, &cold_host(link), flags, replay);

    let (listening, boot) = row("Cold host, `--no-wait`", &|| cold(&["--no-wait"]));
    verdict::at_most("From no volume to a listening socket, s", listening, 0.2);
    verdict::at_most(
        "A 1 s trained boot, cold host, of a local file's",
        boot,
        1.25,
    );
    let ephemeral = || cold(&["--no-wait", "--ephemeral"]);
    let (listening, _) = row("Cold host, `--no-wait --ephemeral`", &ephemeral);
    verdict::at_most("The same socket if ephemeral, s", listening, 0.1);
    row("Cold host", &|| cold(&[]));
    row("Cold host, `--ephemeral`", &|| cold(&["--ephemeral"]));

    let host = cold_host(link);
    let warm = |flags: &[&str]| start(link, &host, flags, replay);
    warm(&[]);
    let (_, boot) = row("Warm host, `--no-wait`", &|| warm(&["--no-wait"]));
    verdict::at_most(
        "A 1 s trained boot, warm host, of a local file's",
        boot,
        1.05,
    );
    row("Warm host", &|| warm(&[]));
}

/// Its daemon is killed in the end, so that the image learns nothing from the runs.
fn cold_host(link: &Link) -> Host {
    link.set_speed(Speed::Unlimited);
    let mut host = link.host();
    host.start_with(&["--cache-size", "2G", "--log-size", "64M"]);
    host
}

fn start(link: &Link, host: &Host, flags: &[&str], replay: &Replay) -> Outcome {
    let name = format!("start-{:08x}", fastrand::u32(..));
    link.set_speed(Speed::Cloud);
    let started = Instant::now();
    let socket = host.attach(&[&[name.as_str(), "--from", IMAGE], flags].concat());
    let outcome = replay.run(&socket, started);
    assert_eq!(host.volume_status(&name)["state"], "serving");
    outcome
}
