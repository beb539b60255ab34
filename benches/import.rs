//! Times `image import` beside `qemu-img convert -c` to a zstd qcow2, and measures its memory.
//!
//! `cargo bench --bench import` runs everything; docs/performance/import.md gives the method.

#![allow(clippy::unwrap_used)]

#[path = "../tests/common/mod.rs"]
mod common;
#[path = "support/verdict.rs"]
mod verdict;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};

use common::host::{Host, random_bytes, succeed};

const MIB: u64 = 1 << 20;
const TO_ZSTD_QCOW2: &str = "convert -c -O qcow2 -o compression_type=zstd";

#[derive(Parser)]
struct Options {
    /// The inputs to run [default: all]
    #[arg(value_enum)]
    inputs: Vec<Input>,
    /// Report the median of this many runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Input {
    /// The Debian guest
    Raw,
    /// The same as a zlib qcow2, as distributions publish it
    Qcow2,
    /// 4 GiB that do not compress, spread over a disk of 2 TiB. Only memory is judged
    Large,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Run {
    elapsed: Duration,
    /// The sum of the peaks of the process and its children.
    memory: u64,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let wanted = |input: &&Input| options.inputs.is_empty() || options.inputs.contains(input);
    println!("| Input | Program | Seconds | Peak MiB | Output MB |\n|---|---|---|---|---|");
    for &input in Input::value_variants().iter().filter(wanted) {
        compare(input, options.runs);
    }
    verdict::finish()
}

/// Prints an input's rows, and judges them.
fn compare(input: Input, runs: u8) {
    let host = Host::new();
    let file = prepare(input, &host);
    let import = || {
        let _ = fs::remove_dir_all(host.store());
        measure(host.command(&["image", "import"]).arg(&file).arg("a"))
    };
    let stored = || {
        host.json(&["image", "show", "a"])["stored_bytes"]
            .as_u64()
            .unwrap()
    };
    let row = |program: &str, mut runs: Vec<Run>, bytes: u64| {
        runs.sort();
        let memory = runs.iter().map(|run| run.memory).max().unwrap();
        let elapsed = runs[runs.len() / 2].elapsed;
        let (seconds, megabytes) = (elapsed.as_secs_f64(), bytes / 1_000_000);
        println!(
            "| {input:?} | {program} | {seconds:.2} | {} | {megabytes} |",
            memory / MIB
        );
        Run { elapsed, memory }
    };
    let judge_memory = |run: Run| {
        verdict::at_most(
            format!("{input:?}: peak MiB"),
            run.memory as f64 / MIB as f64,
            256.0,
        )
    };
    if input == Input::Large {
        return judge_memory(row("foreblk", vec![import()], stored()));
    }

    let output = host.path("out.qcow2");
    let convert = |tuning: &[&str]| {
        let _ = fs::remove_file(&output);
        let mut command = Command::new("qemu-img");
        measure(
            command
                .args(TO_ZSTD_QCOW2.split(' '))
                .args(tuning)
                .args([&file, &output]),
        )
    };
    let (mut ours, mut plain, mut tuned) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..runs {
        ours.push(import());
        plain.push(convert(&[]));
        tuned.push(convert(&["-W", "-m", "16"]));
    }
    let converted = fs::metadata(&output).unwrap().len();
    let ours = row("foreblk", ours, stored());
    let plain = row("qemu-img", plain, converted);
    row("qemu-img -W -m 16", tuned, converted);
    let ratio = ours.elapsed.div_duration_f64(plain.elapsed);
    verdict::at_most(format!("{input:?}: time over qemu-img's"), ratio, 1.0);
    judge_memory(ours);
}

/// Makes the input, and leaves it in the page cache.
fn prepare(input: Input, host: &Host) -> PathBuf {
    let (debian, file) = (common::guest::debian_image(), host.path("input"));
    let convert = |options: &[&str]| {
        succeed(
            Command::new("qemu-img")
                .arg("convert")
                .args(options)
                .args([&debian, &file]),
        )
    };
    match input {
        Input::Raw => drop(convert(&["-O", "raw"])),
        Input::Qcow2 => drop(convert(&["-W", "-c", "-O", "qcow2"])),
        Input::Large => {
            let (disk, noise) = (File::create(&file).unwrap(), random_bytes(1, MIB as usize));
            disk.set_len(2 << 40).unwrap();
            (0..4096).for_each(|index| disk.write_all_at(&noise, index * 512 * MIB).unwrap());
        }
    }
    File::open(&file).unwrap().sync_all().unwrap();
    file
}

fn measure(command: &mut Command) -> Run {
    let started = Instant::now();
    let mut child = command.stdout(Stdio::null()).spawn().unwrap();
    let pid = u64::from(child.id());
    let waiter = std::thread::spawn(move || (child.wait().unwrap(), started.elapsed()));
    let mut memory = 0;
    while !waiter.is_finished() {
        memory = memory.max(peak_memory(pid));
        std::thread::sleep(Duration::from_millis(100));
    }
    let (status, elapsed) = waiter.join().unwrap();
    assert!(status.success(), "{command:?}: {status}");
    Run { elapsed, memory }
}

fn peak_memory(pid: u64) -> u64 {
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let peak_kib = |status: String| {
        let field = |name| -> Option<u64> {
            let value = status.lines().find_map(|line| line.strip_prefix(name))?;
            value.split_whitespace().next()?.parse().ok()
        };
        field("VmHWM:").filter(|_| [field("Pid:"), field("PPid:")].contains(&Some(pid)))
    };
    let statuses = processes.flat_map(|process| fs::read_to_string(process.path().join("status")));
    statuses.filter_map(peak_kib).sum::<u64>() * 1024
}
