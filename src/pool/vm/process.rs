//! Starts, finds and kills QEMU processes, safely against the reuse of process ids.
//!
//! A process is known by the kernel's boot id, its pid and its start time. The child writes these
//! to a file itself, before it runs QEMU, so no moment exists at which a killed manager leaves a
//! QEMU that its successor cannot find. Signals go through a pidfd, never to a bare pid.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::path::Path;

use nix::fcntl::{OFlag, open};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::stat::Mode;
use nix::unistd::{read, setsid};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::process::{Child, Command};

use crate::util::process::Stat;

const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";
/// `PIDFD_SIGNAL_PROCESS_GROUP`, which Linux has from 6.9 on.
const TO_PROCESS_GROUP: libc::c_uint = 1 << 2;

/// A handle that refers to one process for good.
#[derive(Debug)]
pub struct Process {
    pid: u32,
    pidfd: AsyncFd<OwnedFd>,
}

impl Process {
    /// Starts `command` in a session of its own, so that it outlives this process and its terminal,
    /// and records who it is in the file `identity`. The caller reaps the [`Child`].
    pub fn spawn(mut command: Command, identity: &Path) -> io::Result<(Self, Child)> {
        let mut file = File::create(identity)?;
        file.write_all(&fs::read(BOOT_ID)?)?;
        let detach_and_sign = move || {
            setsid()?;
            let stat = open(
                c"/proc/self/stat",
                OFlag::O_RDONLY | OFlag::O_CLOEXEC,
                Mode::empty(),
            )?;
            let mut line = [0; 2048];
            let length = read(&stat, &mut line)?;
            file.write_all(&line[..length])
        };
        // SAFETY: between fork and exec the closure calls only setsid, open, read, write and close,
        // which are async-signal-safe. It takes no lock and allocates nothing.
        unsafe { command.pre_exec(detach_and_sign) };
        let mut child = command.spawn()?;
        // The child is not reaped yet, so its pid is still its own.
        match child
            .id()
            .ok_or(io::ErrorKind::NotFound.into())
            .and_then(Self::open)
        {
            Ok(process) => Ok((process, child)),
            Err(error) => {
                child.start_kill()?;
                Err(error)
            }
        }
    }

    /// The process that `identity` names, or `None` if it never started or has ended.
    pub fn find(identity: &Path) -> io::Result<Option<Self>> {
        let Some(text) = read_if_present(identity)? else {
            return Ok(None);
        };
        let this_boot = fs::read_to_string(BOOT_ID)?;
        let Some(recorded) = text.strip_prefix(&this_boot).and_then(Stat::parse) else {
            return Ok(None);
        };
        let process = match Self::open(recorded.pid) {
            Ok(process) => process,
            // The pid is free, or now belongs to a thread.
            Err(error)
                if matches!(
                    error.raw_os_error(),
                    Some(libc::ESRCH | libc::EINVAL | libc::ENOENT)
                ) =>
            {
                return Ok(None);
            }
            Err(error) => return Err(error),
        };
        // Checked after the pidfd was opened: if the pid is ours now, it was ours then.
        let current = read_if_present(Path::new(&format!("/proc/{}/stat", recorded.pid)))?;
        let same = current.as_deref().and_then(Stat::parse) == Some(recorded);
        Ok((same && !process.has_exited()).then_some(process))
    }

    fn open(pid: u32) -> io::Result<Self> {
        // SAFETY: pidfd_open takes two integers and touches no memory of ours.
        let fd = unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) };
        if fd < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
        let fd = unsafe { OwnedFd::from_raw_fd(fd as RawFd) };
        // SAFETY: an `OwnedFd` stays open and the same for as long as the `AsyncFd` holds it.
        let pidfd = unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }?;
        Ok(Self { pid, pidfd })
    }

    pub fn pid(&self) -> u32 {
        self.pid
    }

    fn has_exited(&self) -> bool {
        poll(
            &mut [PollFd::new(self.pidfd.as_fd(), PollFlags::POLLIN)],
            PollTimeout::ZERO,
        ) == Ok(1)
    }

    /// Returns when the process has ended.
    pub async fn exited(&self) {
        if self.pidfd.readable().await.is_err() {
            // The runtime is shutting down, which says nothing about the process.
            std::future::pending().await
        }
    }

    /// Kills the process, with its helpers where the kernel can, and waits for its end.
    pub async fn kill(&self) -> io::Result<()> {
        let send = |flags: libc::c_uint| {
            let no_info = std::ptr::null::<libc::siginfo_t>();
            // SAFETY: the descriptor is open, and the only pointer is null, which the call allows.
            let result = unsafe {
                libc::syscall(
                    libc::SYS_pidfd_send_signal,
                    self.pidfd.as_raw_fd(),
                    libc::SIGKILL,
                    no_info,
                    flags,
                )
            };
            if result < 0 {
                Err(io::Error::last_os_error())
            } else {
                Ok(())
            }
        };
        match send(TO_PROCESS_GROUP).or_else(|_| send(0)) {
            Err(error) if error.raw_os_error() != Some(libc::ESRCH) => return Err(error),
            _ => self.exited().await,
        }
        Ok(())
    }
}

fn read_if_present(path: &Path) -> io::Result<Option<String>> {
    match fs::read(path) {
        Ok(bytes) => Ok(Some(String::from_utf8_lossy(&bytes).into_owned())),
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ESRCH)) => Ok(None),
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sleeper(identity: &Path) -> (Process, Child) {
        let mut command = Command::new("sleep");
        command.arg("60").kill_on_drop(true);
        Process::spawn(command, identity).unwrap()
    }

    #[tokio::test]
    async fn a_process_is_found_from_its_file_until_it_ends() {
        let dir = tempfile::tempdir().unwrap();
        let identity = dir.path().join("process");
        assert!(Process::find(&identity).unwrap().is_none());
        let (process, mut child) = sleeper(&identity);
        let found = Process::find(&identity).unwrap().unwrap();
        assert_eq!(found.pid(), process.pid());

        found.kill().await.unwrap();
        assert!(
            Process::find(&identity).unwrap().is_none(),
            "a zombie counts as ended"
        );
        child.wait().await.unwrap();
        assert!(Process::find(&identity).unwrap().is_none());
    }

    #[tokio::test]
    async fn another_process_with_the_same_pid_is_not_ours() {
        let dir = tempfile::tempdir().unwrap();
        let identity = dir.path().join("process");
        let (_process, _child) = sleeper(&identity);
        let text = fs::read_to_string(&identity).unwrap();
        let (boot_id, stat) = text.split_once('\n').unwrap();
        let ticks = Stat::parse(stat).unwrap().start_ticks;

        let started_earlier = text.replace(&format!(" {ticks} "), &format!(" {} ", ticks - 1));
        let before_a_reboot = text.replace(boot_id, "another-boot");
        for record in [started_earlier, before_a_reboot] {
            fs::write(&identity, record).unwrap();
            assert!(Process::find(&identity).unwrap().is_none());
        }
    }
}
