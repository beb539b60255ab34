//! Real boots of a guest, recorded from QEMU's virtio-blk trace points as CSV traces.
//!
//! The guest boots from a local file, so a trace owes nothing to foreblk. Traces are kept in `boots/`
//! beside the image, and recorded only if they are not there.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::common::guest::{Firmware, Guest, Machine};

const PLAIN: &str = "#cloud-config\n{}\n";

/// Four boots to train on. They are recorded two at a time, as on a busy host.
pub fn training(image: &Path) -> Vec<PathBuf> {
    let record = |numbers: [u32; 2]| numbers.map(|n| recorded(image, &format!("train-{n}"), PLAIN));
    std::thread::scope(|scope| {
        let others = scope.spawn(|| record([2, 3]));
        [record([0, 1]), others.join().unwrap()].concat()
    })
}

/// A boot to replay, which training must never see.
pub fn test(image: &Path) -> PathBuf {
    recorded(image, "test", PLAIN)
}

/// The boot called `name`, from power-on to the end of cloud-init, which gets `user_data`.
pub fn recorded(image: &Path, name: &str, user_data: &str) -> PathBuf {
    let folder = image.with_file_name("boots");
    let trace = folder.join(format!("{name}.csv"));
    if trace.exists() {
        return trace;
    }
    eprintln!("recording the boot {name} of {}", image.display());
    fs::create_dir_all(&folder).unwrap();
    let scratch = tempfile::tempdir_in(&folder).unwrap();
    let (log, csv) = (scratch.path().join("log"), scratch.path().join("csv"));
    let machine = Guest::debian(Firmware::SeaBios).user_data(user_data);
    let mut guest = boot_traced(machine, image, "snapshot=on", &log);
    guest.qmp("stop", json!({}));
    fs::write(&csv, to_csv(&fs::read_to_string(log).unwrap())).unwrap();
    fs::rename(csv, &trace).unwrap();
    trace
}

/// Boots from the raw `disk`, with more `options` for its drive, and has QEMU write each request to `log`.
pub fn boot_traced(machine: Machine, disk: &Path, options: &str, log: &Path) -> Guest {
    let file = disk.display().to_string().replace(',', ",,");
    let drive = format!("if=none,id=root,format=raw,{options},file={file}");
    machine
        .args(["-drive", &drive])
        .args(["-device", "virtio-blk-pci,drive=root,bootindex=1"])
        .args(["-trace", "virtio_blk_handle_read"])
        .args(["-trace", "virtio_blk_handle_write"])
        .args(["-msg", "timestamp=on", "-D", log.to_str().unwrap()])
        .boot()
}

/// Converts lines such as `PID@SECONDS.MICROS:virtio_blk_handle_read vdev A req B sector 0
/// nsectors 1`. The disk that is read first is the boot disk; the other is cloud-init's seed.
pub fn to_csv(log: &str) -> String {
    let mut csv = "time_us,op,offset,length\n".to_owned();
    let mut first = None;
    for (stamp, event) in log
        .lines()
        .filter_map(|line| line.split_once("virtio_blk_handle_"))
    {
        let words: Vec<_> = event.split(' ').collect();
        let [
            op,
            "vdev",
            disk,
            "req",
            _,
            "sector",
            sector,
            "nsectors",
            sectors,
        ] = words[..]
        else {
            panic!("cannot read QEMU's trace line {event:?}");
        };
        let time = microseconds(stamp.trim_end_matches([':', ' ']));
        let &mut (boot_disk, start) = first.get_or_insert((disk, time));
        if disk == boot_disk {
            let [offset, length] =
                [sector, sectors].map(|count| count.parse::<u64>().unwrap() * 512);
            let op = if op == "read" { 'R' } else { 'W' };
            writeln!(csv, "{},{op},{offset},{length}", time - start).unwrap();
        }
    }
    assert!(
        first.is_some(),
        "this QEMU was built without its log trace backend"
    );
    csv
}

/// Newer versions of QEMU write a date instead.
fn microseconds(stamp: &str) -> i64 {
    match stamp.split_once('@') {
        Some((_, time)) => time.replace('.', "").parse().unwrap(),
        None => stamp.parse::<jiff::Timestamp>().unwrap().as_microsecond(),
    }
}
