//! Prediction after boot, through the socket and the command line. Nothing here is timed: a prediction has worked if
//! data arrives that nobody has read.

use std::fmt::Write as _;
use std::ops::Range;
use std::thread::sleep;
use std::time::Duration;

use serde_json::Value;

use crate::common::blk::Client;
use crate::common::host::{Host, random_bytes, wait_until};

const FRAME: u64 = 64 << 10;
/// A little over the quiet that starts a burst.
const QUIET: Duration = Duration::from_millis(2200);
const VOLUME: &str = "volume";

/// A store with one image of random data.
struct Image {
    origin: Host,
    data: Vec<u8>,
}

/// A clone of it, attached on a host with an empty cache.
struct Attached<'a> {
    client: Client,
    host: Host,
    data: &'a [u8],
}

impl Image {
    fn new(frames: u64) -> Self {
        let (origin, data) = (Host::new(), random_bytes(7, (frames * FRAME) as usize));
        origin.import("image", &data);
        Self { origin, data }
    }

    /// Without a boot plan, which would otherwise learn what earlier clones read.
    fn clone_with(&self, config: &str) -> Attached<'_> {
        self.attach(config, "off")
    }

    /// The cache holds 512 frames.
    fn attach(&self, config: &str, preload: &str) -> Attached<'_> {
        let mut host = self.origin.sibling();
        host.configure(&format!("auto-train = false\n{config}"));
        host.run(&["volume", "create", VOLUME, "--from", "image"]);
        host.start_with(&["--cache-size", "32M", "--log-size", "64M"]);
        let client = Client::connect(&host.attach(&[VOLUME, "--preload", preload]));
        Attached {
            client,
            host,
            data: &self.data,
        }
    }
}

impl Attached<'_> {
    fn read(&mut self, offset: u64, length: usize) {
        assert!(
            self.client.read(offset, length) == self.data[offset as usize..][..length],
            "wrong data at {offset}"
        );
    }

    fn touch(&mut self, frames: impl IntoIterator<Item = u64>) {
        frames
            .into_iter()
            .for_each(|frame| self.read(frame * FRAME, 4096));
    }

    fn scan(&mut self, frames: Range<u64>) {
        (frames.start * 2..frames.end * 2)
            .for_each(|half| self.read(half * FRAME / 2, FRAME as usize / 2));
    }

    fn status(&self) -> Value {
        self.host.volume_status(VOLUME)
    }

    fn number(&self, pointer: &str) -> u64 {
        self.status()
            .pointer(pointer)
            .and_then(Value::as_u64)
            .unwrap_or_else(|| panic!("no {pointer} in status"))
    }

    fn misses(&self) -> u64 {
        self.number("/reads") - self.number("/hits")
    }

    fn wait_for_cached(&self, frames: u64) {
        let used = || {
            self.host.json(&["status"])["cache"]["used_bytes"]
                .as_u64()
                .unwrap()
        };
        wait_until("the frames to be cached", || used() >= frames * FRAME);
    }

    fn remove(self) {
        drop(self.client);
        self.host.run(&["detach", VOLUME]);
        self.host.run(&["volume", "rm", VOLUME]);
    }
}

/// Scattered frames, none next to another.
fn program(length: u64) -> impl Iterator<Item = u64> {
    (0..length).map(|step| step * 148 % 1024)
}

#[test]
fn interleaved_streams_are_read_ahead_unless_that_is_switched_off() {
    let image = Image::new(512);
    for sequential in [true, false] {
        let mut clone = image.clone_with(&format!(
            "[predict]\nsequential = {sequential}\nmodels = false"
        ));
        for step in 0..100 {
            clone.scan(step..step + 1);
            clone.read((511 - step) * FRAME, FRAME as usize);
        }
        match sequential {
            true => wait_until("read-ahead", || {
                clone.number("/predict/sequential_frames") >= 50
            }),
            false => assert_eq!(clone.number("/predict/sequential_frames"), 0),
        }
        clone.remove();
    }
}

#[test]
fn a_launch_on_two_hosts_is_preloaded_on_a_third_from_that_volumes_own_data() {
    let image = Image::new(1024);
    for models in [false, true] {
        let mut clone = image.clone_with(&format!("[predict]\nmodels = {models}"));
        sleep(QUIET);
        clone.touch(program(60));
        assert_eq!(clone.number("/predict/launches_matched"), 0);
        clone.remove();
    }

    let mut clone = image.clone_with("[predict]\nlaunches = false");
    sleep(QUIET);
    clone.touch(program(60));
    assert_eq!(clone.number("/predict/launch_frames"), 0);
    clone.remove();

    let mut clone = image.clone_with("");
    let last = program(60).last().unwrap();
    clone.client.write(last * FRAME, &[1; 4096]);
    wait_until("the launch to be loaded", || {
        clone.number("/predict/launch_sequences") == 1
    });
    sleep(QUIET);
    clone.touch(program(4));
    wait_until("the launch to match", || {
        clone.number("/predict/launch_frames") >= 40
    });
    assert_eq!(clone.number("/predict/launches_matched"), 1);
    clone.wait_for_cached(60);
    assert_eq!(clone.client.read(last * FRAME, 4096), [1; 4096]);
}

#[test]
fn random_reads_fetch_little_besides_their_own_frames() {
    let image = Image::new(4096);
    for models in [false, true] {
        let mut clone = image.clone_with(&format!("[predict]\nmodels = {models}"));
        let mut rng = fastrand::Rng::with_seed(1);
        (0..200).for_each(|_| clone.read(rng.u64(..4096 * 16) * 4096, 4096));
        let each = clone.number("/downloaded_bytes") / 200;
        assert!(each <= 160_000, "{each} bytes a read, models = {models}");
        clone.remove();
    }
}

#[test]
fn a_scan_evicts_neither_a_hot_set_nor_a_boot_set_unless_eviction_is_lru() {
    let image = Image::new(2048);
    let (boot, hot, scan) = (0..100, 200..300, 512..2048);
    let trace = image.origin.path("boot.csv");
    std::fs::write(&trace, csv(boot.clone().map(|frame| frame * FRAME))).unwrap();
    image
        .origin
        .run(&["image", "trace", "add", "image", trace.to_str().unwrap()]);
    image.origin.run(&["image", "train", "image"]);

    for (eviction, models, kept) in [
        ("s3-fifo", false, true),
        ("s3-fifo", true, true),
        ("lru", false, false),
        ("lru", true, false),
    ] {
        let config = format!("eviction = '{eviction}'\n[predict]\nmodels = {models}");
        let mut clone = image.attach(&config, "on");
        clone.wait_for_cached(100);
        clone.touch(boot.clone());
        (0..2).for_each(|_| clone.touch(hot.clone()));
        clone.scan(scan.clone());
        for set in [boot.clone(), hot.clone()] {
            let before = clone.misses();
            clone.touch(set.clone());
            assert_eq!(
                clone.misses() == before,
                kept,
                "frames {set:?} under {eviction}, models = {models}"
            );
        }
        clone.remove();
    }
}

#[test]
fn status_shows_each_models_accuracy_beside_its_rules() {
    let image = Image::new(256);
    let mut clone = image.clone_with("[predict]\nmodels = true");
    assert_eq!(clone.number("/predict/memory_bytes"), 0);
    clone.scan(0..256);
    wait_until("all four models to be scored", || {
        let accuracy = &clone.status()["predict"]["accuracy"];
        [
            "next_offset_f1",
            "next_offset_mae",
            "hotness_f1",
            "hotness_mae",
        ]
        .iter()
        .all(|score| accuracy[score]["model"].is_number() && accuracy[score]["rule"].is_number())
    });
    assert!(!clone.host.run(&["status"]).contains("F1"));
    assert!(
        clone
            .host
            .run(&["status", "--scores"])
            .contains("hotness F1")
    );
}

#[test]
fn by_default_a_scan_is_read_ahead_and_the_models_learn_nothing() {
    let image = Image::new(256);
    let mut clone = image.clone_with("");
    clone.scan(0..256);
    wait_until("read-ahead to be counted", || {
        clone.number("/predict/sequential_frames") > 0
    });
    assert_eq!(clone.number("/predict/shared_memory_bytes"), 0);
}

#[test]
fn a_misspelt_predictor_is_named() {
    let host = Host::new();
    host.configure("[predict]\nlaunchs = false");
    host.refuse(&["image", "list"], "launchs");
}

/// A trace of 4 KiB reads, 5 ms apart.
fn csv(offsets: impl Iterator<Item = u64>) -> String {
    offsets.zip(0..).fold(
        "time_us,op,offset,length\n".to_owned(),
        |mut csv, (offset, index): (u64, u64)| {
            writeln!(csv, "{},R,{offset},4096", index * 5000).unwrap();
            csv
        },
    )
}

#[test]
fn simulate_scores_every_policy_and_never_lets_a_launch_teach_itself() {
    let host = Host::new();
    let path = host.path("launch.csv");
    std::fs::write(&path, csv(program(60).map(|frame| frame * 64 * FRAME))).unwrap();
    let path = path.to_str().unwrap();
    let results = host.json(&["simulate", "--after-boot", path, path, path]);
    assert!(results[0]["accuracy"]["hotness_mae"]["rule"].is_number());
    let rows = results[0]["rows"].as_array().unwrap();
    for percent in [5, 20, 50, 200] {
        let row = |policy: &str| {
            rows.iter()
                .find(|row| row["cache_percent"] == percent && row["policy"] == policy)
                .unwrap()
        };
        assert_eq!(
            (&row("lru")["fetched_bytes"], &row("lru")["wasted_bytes"]),
            (&(180 * FRAME).into(), &0.into())
        );
        assert!(
            row("best-rule-same-bytes")["fetched_bytes"].as_u64()
                <= row("models")["fetched_bytes"].as_u64()
        );
        if percent == 200 {
            let stall = |run: usize| {
                row("models-launches")["traces"][run]["stall_seconds"]
                    .as_f64()
                    .unwrap()
            };
            assert!(stall(1) > 0.9 * stall(0) && stall(2) < stall(0) / 3.0);
        }
    }
    assert!(
        host.run(&["simulate", "--after-boot", path])
            .contains("A cache of 20%")
    );
    let options = ["--cache-size", "15M", "--compression", "2"];
    let results = host.json(&[&["simulate", "--after-boot", path], &options[..]].concat());
    let rows = results[0]["rows"].as_array().unwrap();
    assert!(rows.iter().all(|row| row["cache_percent"] == 400));
    assert_eq!(rows[0]["fetched_bytes"], 30 * FRAME);
    host.refuse(
        &["simulate", "--after-boot", path, "--bandwidth", "5:50"],
        "steady links",
    );
    host.refuse(
        &["simulate", "--after-boot", path, "--test", path],
        "--test",
    );
}

#[test]
fn launches_are_learned_in_a_guest_that_never_pauses_and_preloaded_when_they_overlap() {
    let image = Image::new(1024);
    let editor: Vec<_> = program(60).collect();
    let compiler: Vec<_> = program(60).map(|frame| frame + 2).collect();
    // The guest reads one block all the time, from the moment that it is attached.
    let start = || {
        let mut clone = image.clone_with("trace-seconds = 1");
        wait_until("the boot to end", || {
            clone.touch([1023]);
            clone.status()["preload"]["recording"] == false
        });
        clone
    };
    for launch in [&editor, &compiler, &editor, &compiler] {
        let mut clone = start();
        clone.touch(launch.iter().flat_map(|&frame| [frame, 1023]));
        clone.remove();
    }

    let mut clone = start();
    wait_until("both launches to be loaded", || {
        clone.touch([1023]);
        clone.number("/predict/launch_sequences") == 2
    });
    clone.touch((0..6).flat_map(|step| [editor[step], 1023, compiler[step]]));
    wait_until("both launches to match", || {
        clone.number("/predict/launch_frames") > 60
    });
}
