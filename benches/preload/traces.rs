//! The boots that the scenarios need: two recorded roles, and traces made from recorded ones.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::support::boots::recorded;
use crate::support::replay::{Read, reads_of};

const FRAME: u64 = 64 << 10;

/// Checks Perl's files, as a host that is about to run it might.
const AUDITOR: &str = "#cloud-config\nruncmd:\n- dpkg --verify libperl5.36 perl-modules-5.36\n";
/// Runs a storage tool, which loads many libraries, and the package tools.
const TESTER: &str = "#cloud-config\nruncmd:\n\
    - fio --name=probe --filename=/usr/bin/bash --readonly --rw=read\n\
    - apt-cache policy\n\
    - dpkg --verify openssh-client iproute2 sudo\n";

pub struct Roles {
    pub first: Vec<PathBuf>,
    pub second: Vec<PathBuf>,
    /// Of the second role.
    pub test: PathBuf,
}

/// The first role reads more, which makes it the group that a boot starts on.
pub fn roles(raw: &Path) -> Roles {
    let two = |role, user_data| {
        (0..2)
            .map(|n| recorded(raw, &format!("{role}-{n}"), user_data))
            .collect()
    };
    Roles {
        first: two("tester", TESTER),
        second: two("auditor", AUDITOR),
        test: recorded(raw, "auditor-test", AUDITOR),
    }
}

pub fn write(path: PathBuf, reads: impl Iterator<Item = Read>) -> PathBuf {
    let row = |read: Read| format!("{},R,{},{}\n", read.time_us, read.offset, read.length);
    fs::write(&path, reads.map(row).collect::<String>()).unwrap();
    path
}

fn frames(read: &Read) -> std::ops::Range<u64> {
    read.offset / FRAME..(read.offset + read.length as u64).div_ceil(FRAME)
}

/// A boot that reads as many frames as `boot`, all of them with data, and none that `boot` reads.
pub fn elsewhere(raw: &Path, boot: &Path, folder: &Path) -> PathBuf {
    let read: HashSet<u64> = reads_of(boot).iter().flat_map(frames).collect();
    let disk = File::open(raw).unwrap();
    let has_data = |frame: &u64| {
        let mut data = vec![0; FRAME as usize];
        disk.read_exact_at(&mut data, frame * FRAME).unwrap();
        data.iter().any(|&byte| byte != 0)
    };
    let all = 0..disk.metadata().unwrap().len() / FRAME;
    let unread = all.filter(|frame| !read.contains(frame)).filter(has_data);
    // Every third, so that the plan is spread over the disk as a real one is.
    let chosen = unread
        .enumerate()
        .filter(|(index, _)| index / 8 % 3 == 0)
        .take(read.len());
    let reads = chosen.map(|(index, frame)| Read {
        time_us: index as u64 * 10_000,
        offset: frame * FRAME,
        length: FRAME as usize,
    });
    write(folder.join("elsewhere.csv"), reads)
}

/// Copies of recorded boots, each at a pace of its own, with jitter and some stray reads.
pub fn varied(boots: &[PathBuf], count: usize, folder: &Path) -> Vec<PathBuf> {
    let mut rng = fastrand::Rng::with_seed(1);
    let vary = |(index, boot): (usize, &PathBuf)| {
        let (mut reads, pace) = (reads_of(boot), 0.5 + rng.f64());
        for _ in 0..30 {
            let during = reads[rng.usize(..reads.len())];
            reads.push(Read {
                offset: rng.u64(..10_000) * FRAME,
                ..during
            });
        }
        let moved = reads.into_iter().map(|read| Read {
            time_us: (read.time_us as f64 * pace) as u64 + rng.u64(..2000),
            ..read
        });
        write(folder.join(format!("varied-{index}.csv")), moved)
    };
    boots
        .iter()
        .cycle()
        .take(count)
        .enumerate()
        .map(vary)
        .collect()
}
