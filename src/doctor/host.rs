//! Checks this host: io_uring and its locked memory, the state directory and QEMU.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, anyhow};
use nix::sys::statfs::{NFS_SUPER_MAGIC, TMPFS_MAGIC, statfs};

use super::{Finding, Outcome, Verdict, advised, nearest_existing};
use crate::daemon::{check_socket_length, qemu, require_own};
use crate::uring::{Disk, LOCKED_MEMORY_ADVICE, LockedMemory, SystemDisk};
use crate::util::size::Size;

const QEMU_DEVICE: &str = "vhost-user-blk-pci";

/// A limit on locked memory that allows fewer is worth a warning.
const PLENTY_OF_DISKS: u64 = 1000;

/// The daemon has this process's limit only if it is started in the same way.
pub fn locked_memory(workers: usize) -> Finding {
    let (verdict, detail) = match LockedMemory::raise() {
        Err(error) => (Verdict::Warning, format!("cannot raise the limit: {error}")),
        Ok(None) => (Verdict::Ok, "it does not limit io_uring".to_owned()),
        Ok(Some(limit)) => {
            let disks = limit.disks(workers);
            let found = format!(
                "this process's limit of {} allows {disks} disks",
                Size(limit.0)
            );
            match disks {
                0 => (Verdict::Failed, format!("{found}; {LOCKED_MEMORY_ADVICE}")),
                PLENTY_OF_DISKS.. => (Verdict::Ok, found),
                _ => (Verdict::Warning, format!("{found}; {LOCKED_MEMORY_ADVICE}")),
            }
        }
    };
    verdict.on("locked-memory", detail)
}

pub fn io_uring() -> Finding {
    match SystemDisk.ring() {
        Ok(_) => Verdict::Ok.on("io_uring", "available"),
        Err(error) => Verdict::Failed.on("io_uring", error),
    }
}

/// `needs` is the room that the cache and the logs may take.
pub fn state_dir(folder: &Path, needs: Size) -> Finding {
    Finding::of("state-dir", try_state_dir(folder, needs))
}

fn try_state_dir(folder: &Path, needs: Size) -> Outcome {
    require_own(folder, "state directory")?;
    let (shown, existing) = (folder.display(), nearest_existing(folder));
    let write = || {
        let mut file = tempfile::tempfile_in(existing)?;
        file.write_all(&[0; 4096])?;
        let start = Instant::now();
        file.sync_data().map(|()| start.elapsed())
    };
    let sync = write().map_err(|error| {
        anyhow!("cannot write in {shown}: {error}; mend that, or choose another --state-dir")
    })?;
    let file_system = statfs(existing).with_context(|| format!("cannot examine {shown}"))?;
    let free = file_system.blocks_available() * file_system.block_size().unsigned_abs();

    let unfit = match file_system.filesystem_type() {
        TMPFS_MAGIC => Some("it is in memory, so a reboot loses flushed writes"),
        NFS_SUPER_MAGIC => Some("it is on NFS, and belongs on local flash"),
        _ => None,
    };
    let lower =
        format!("the cache and the log may grow to {needs}, so lower cache-size and log-size");
    let small = (free + bytes_used(folder) < needs.0).then_some(lower.as_str());
    let (free, sync_ms) = (Size(free), sync.as_secs_f64() * 1e3);
    let seen = format!("{shown} has {free} free, and syncs in {sync_ms:.1} ms");
    Ok(advised(seen, unfit.into_iter().chain(small)))
}

/// What cannot be read counts as nothing.
fn bytes_used(folder: &Path) -> u64 {
    let entries = folder.read_dir().into_iter().flatten().flatten();
    let sizes = entries.map(|entry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => bytes_used(&entry.path()),
        other => other.map_or(0, |metadata| metadata.blocks() * 512),
    });
    sizes.sum()
}

/// Reports only a folder that leaves a socket's path no room for an ordinary name.
pub fn socket_dir(folder: &Path) -> Option<Finding> {
    let error = check_socket_length(&folder.join("example-volume.sock")).err()?;
    Some(Verdict::Warning.on("sockets", error))
}

/// Guests may run under another hypervisor, so a missing QEMU is no failure.
pub fn qemu(program: &Path) -> Finding {
    let version = match qemu::Version::of(program) {
        Ok(version) => version,
        Err(error) => {
            let detail = format!("{error:#}; install QEMU, or name it with --qemu");
            return Verdict::Warning.on("qemu", detail);
        }
    };
    let found = format!("{} {version}", program.display());
    let devices = Command::new(program).args(["-device", "help"]).output();
    if devices.is_ok_and(|devices| String::from_utf8_lossy(&devices.stdout).contains(QEMU_DEVICE)) {
        if version < qemu::Version::RECONNECTS_WHILE_PAUSED {
            let detail = format!(
                "{found} loses its disks for good if the daemon restarts while a VM is paused; \
                 resume VMs before a restart or an upgrade, or install QEMU 9.1 or later"
            );
            return Verdict::Warning.on("qemu", detail);
        }
        return Verdict::Ok.on("qemu", format!("{found} has {QEMU_DEVICE}"));
    }
    let detail = format!("{found} lacks {QEMU_DEVICE}; install a build that has it");
    Verdict::Failed.on("qemu", detail)
}
