//! Prints the rows as they come, then holds them against the targets.

use crate::Row;
use crate::support::link::{Counts, Speed};
use crate::support::replay::Outcome;
use crate::support::verdict;

pub struct Run {
    pub outcome: Outcome,
    pub counts: Counts,
}

impl Run {
    fn seconds(&self) -> f64 {
        self.outcome.elapsed.as_secs_f64()
    }

    fn megabytes(&self) -> f64 {
        self.counts.bytes as f64 / 1e6
    }
}

pub struct Report(Vec<(Row, Option<Speed>, Run)>);

impl Report {
    pub fn begin(reads: usize) -> Self {
        println!("The test boot makes {reads} reads.\n");
        println!("| Link | Disk | Time, s | Attach, s | Stall, s | GETs | MB |");
        println!("|---|---|--:|--:|--:|--:|--:|");
        Self(Vec::new())
    }

    pub fn add(&mut self, row: Row, speed: Option<Speed>, name: &str, run: Run) {
        println!(
            "| {} | {name} | {:.2} | {:.2} | {:.2} | {} | {:.1} |",
            speed.map_or(String::new(), |speed| format!("{speed:?}")),
            run.seconds(),
            run.outcome.setup.as_secs_f64(),
            run.outcome.stall().as_secs_f64(),
            run.counts.gets,
            run.megabytes(),
        );
        self.0.push((row, speed, run));
    }

    /// The quickest run of a row, which for nbdkit is its best block size.
    fn best(&self, row: Row, speed: Option<Speed>) -> Option<&Run> {
        let runs = self.0.iter().filter(|run| (run.0, run.1) == (row, speed));
        runs.map(|(.., run)| run)
            .min_by_key(|run| run.outcome.elapsed)
    }

    /// Judges each target whose rows were run.
    pub fn judge(&self) {
        let (fast, slow) = (Some(Speed::Fast), Some(Speed::Slow));
        let seconds = |row, speed| self.best(row, speed).map(Run::seconds);
        let loss = |row| Some(seconds(row, fast)? - seconds(Row::Local, None)?);
        let ratio = |ours: Option<f64>, theirs: Option<f64>| Some(ours? / theirs?);
        let of_nbdkit = |row, speed| ratio(seconds(row, speed), seconds(Row::Nbdkit, speed));
        let megabytes = |row, speed| self.best(row, speed).map(Run::megabytes);
        let of_one = |speed| {
            ratio(
                megabytes(Row::Clones, speed),
                megabytes(Row::Trained, speed),
            )
        };
        let gets = self
            .best(Row::Trained, fast)
            .map(|run| run.counts.gets as f64);
        let targets = [
            (
                "Fast, trained: time lost, of nbdkit's",
                ratio(loss(Row::Trained), loss(Row::Nbdkit)),
                0.1,
            ),
            ("Fast, trained: MB", megabytes(Row::Trained, fast), 70.0),
            ("Fast, trained: GETs", gets, 100.0),
            (
                "Slow, trained: time, of nbdkit's",
                of_nbdkit(Row::Trained, slow),
                0.25,
            ),
            (
                "Fast, no plan: time, of nbdkit's",
                of_nbdkit(Row::NoPlan, fast),
                0.85,
            ),
            (
                "Slow, no plan: time, of nbdkit's",
                of_nbdkit(Row::NoPlan, slow),
                0.85,
            ),
            ("Fast, clones: MB, of one's", of_one(fast), 1.1),
            ("Slow, clones: MB, of one's", of_one(slow), 1.1),
        ];
        for (name, measured, limit) in targets {
            if let Some(measured) = measured {
                verdict::at_most(name, measured, limit);
            }
        }
    }
}
