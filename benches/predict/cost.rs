//! What prediction costs a volume that runs from the cache: two daemons, with it on and off, take short turns.

use std::time::Duration;

use crate::load::{Driver, KIB, Kind, Load, Until};
use crate::support::link::Link;
use crate::support::verdict;
use crate::{ALL_OFF, ALL_ON, Cold, MB};

const TURN: Duration = Duration::from_millis(50);
const ROUNDS: usize = 100;

pub fn run(link: &Link) {
    let hosts = [ALL_OFF, ALL_ON].map(|predict| Cold::attach(link, "random", predict));
    let mut drivers = hosts
        .each_ref()
        .map(|cold| Driver::connect(&cold.socket, 1));
    drivers
        .iter_mut()
        .for_each(|driver| driver.sweep(Kind::Read));
    for depth in [32, 1] {
        let load = Load::random(Kind::Read, 4 * KIB, depth);
        let round = |round: usize| {
            let mut rates = [0.0; 2];
            for side in [round % 2, 1 - round % 2] {
                rates[side] = drivers[side].run(load, Until::Elapsed(TURN)).rate();
            }
            (1.0 - rates[1] / rates[0], rates[0])
        };
        let mut rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        rounds.sort_by(|a, b| a.0.total_cmp(&b.0));
        let [low, cost, high] = [1, 2, 3].map(|quarter| 100.0 * rounds[quarter * ROUNDS / 4].0);
        let rate = rounds.iter().map(|round| round.1).sum::<f64>() / ROUNDS as f64;
        println!(
            "at depth {depth}, {rate:.0} cached reads a second lose {cost:.1}% (quartiles {low:.1}% and {high:.1}%)"
        );
        verdict::at_most(
            format!("Cost to cached reads at depth {depth}, %"),
            cost,
            3.0,
        );
    }
    let predict = &hosts[1].status()["predict"];
    let [own, shared] =
        ["memory_bytes", "shared_memory_bytes"].map(|field| predict[field].as_f64().unwrap());
    println!(
        "the models take {:.2} MB for the volume and {:.2} MB for the host",
        own / MB,
        shared / MB
    );
    verdict::at_most(
        "The models' memory, MiB",
        (own + shared) / f64::from(1 << 20),
        2.0,
    );
}
