//! The standard replay: a trace's reads through a vhost-user socket, in a closed loop.
//!
//! Reads under 100 µs apart go out together, and the next go out only once those are answered and
//! the guest's pause has passed, so a stall delays all that follows. A boot's pauses are divided by
//! ten, since it was recorded on an emulated CPU.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crc_fast::{CrcAlgorithm, checksum};

use crate::common::blk::Client;

const TOGETHER_MICROSECONDS: u64 = 100;
const BOOT_SPEED_UP: u32 = 10;
/// What the client's queue holds, with room to spare.
const MAX_BATCH: usize = 256;

#[derive(Debug, Clone, Copy)]
pub struct Read {
    pub time_us: u64,
    pub offset: u64,
    pub length: usize,
}

/// The reads of a trace in the canonical CSV form, `time_us,op,offset,length`.
pub fn reads_of(csv: &Path) -> Vec<Read> {
    let reader = csv::ReaderBuilder::new().has_headers(false).from_path(csv);
    let mut reader = reader.unwrap_or_else(|error| panic!("cannot read {csv:?}: {error}"));
    let read = |row: csv::StringRecord| {
        let (time_us, _, offset, length): (_, char, _, _) = row.deserialize(None).unwrap();
        Read {
            time_us,
            offset,
            length,
        }
    };
    let rows = reader.records().map(Result::unwrap);
    let reads: Vec<_> = rows.filter(|row| &row[1] == "R").map(read).collect();
    assert!(!reads.is_empty(), "{csv:?} holds no reads");
    reads
}

pub struct Replay {
    /// Each batch, after the pause that comes before it.
    batches: Vec<(Duration, Vec<Read>)>,
}

pub struct Outcome {
    /// From the start that the caller gave, to the last answer.
    pub elapsed: Duration,
    /// From that start to the first read.
    pub setup: Duration,
    /// How long each batch waited for its answers.
    pub waits: Vec<Duration>,
    checksums: Vec<(Read, u64)>,
}

impl Replay {
    pub fn of_boot(csv: &Path) -> Self {
        Self::new(&reads_of(csv), BOOT_SPEED_UP)
    }

    /// A replay of reads in time order, with their pauses divided by `speed_up`.
    pub fn new(reads: &[Read], speed_up: u32) -> Self {
        let together = |a: &Read, b: &Read| b.time_us - a.time_us < TOGETHER_MICROSECONDS;
        let mut last = reads[0].time_us;
        let batches = reads
            .chunk_by(together)
            .flat_map(|batch| batch.chunks(MAX_BATCH));
        let batches = batches.map(|batch| {
            let pause = Duration::from_micros(batch[0].time_us - last) / speed_up;
            last = batch[batch.len() - 1].time_us;
            (pause, batch.to_vec())
        });
        Self {
            batches: batches.collect(),
        }
    }

    /// Scales the pauses to add up to `total`, so that the machine that recorded them does not matter.
    pub fn with_pauses(mut self, total: Duration) -> Self {
        let recorded: Duration = self.batches.iter().map(|(pause, _)| *pause).sum();
        for (pause, _) in self.batches.iter_mut().filter(|_| !recorded.is_zero()) {
            *pause = total.mul_f64(pause.div_duration_f64(recorded));
        }
        self
    }

    pub fn reads(&self) -> usize {
        self.batches.iter().map(|(_, batch)| batch.len()).sum()
    }

    /// Connects and replays. The clock has run since `started`.
    pub fn run(&self, socket: &Path, started: Instant) -> Outcome {
        self.run_on(&mut Client::connect(socket), started)
    }

    pub fn run_on(&self, client: &mut Client, started: Instant) -> Outcome {
        // The kernel would otherwise add 50 µs to each of thousands of short pauses.
        nix::sys::prctl::set_timerslack(1).unwrap();
        let (mut waits, mut checksums) = (Vec::new(), Vec::new());
        let mut answered = Instant::now();
        let setup = answered - started;
        for (pause, batch) in &self.batches {
            sleep(pause.saturating_sub(answered.elapsed()));
            let asked = Instant::now();
            let tickets: Vec<_> = batch
                .iter()
                .map(|read| client.start_read(read.offset, read.length))
                .collect();
            let answers: Vec<_> = tickets
                .into_iter()
                .map(|ticket| client.wait(ticket))
                .collect();
            answered = Instant::now();
            waits.push(answered - asked);
            for (read, data) in batch.iter().zip(answers) {
                checksums.push((*read, sum(&data.expect("a replayed read succeeds"))));
            }
        }
        Outcome {
            elapsed: answered - started,
            setup,
            waits,
            checksums,
        }
    }
}

impl Outcome {
    /// All the time that the guest spent waiting for its reads.
    pub fn stall(&self) -> Duration {
        self.waits.iter().sum()
    }

    /// Panics unless every read returned what this raw disk holds.
    pub fn verify(&self, raw: &Path) {
        let file = File::open(raw).unwrap();
        for (read, checksum) in &self.checksums {
            let mut data = vec![0; read.length];
            file.read_exact_at(&mut data, read.offset).unwrap();
            assert_eq!(sum(&data), *checksum, "{read:?} returned wrong data");
        }
    }
}

fn sum(data: &[u8]) -> u64 {
    checksum(CrcAlgorithm::Crc64Nvme, data)
}
