//! Runs QEMU on an attached volume, and waits until its guest is ready.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::Path;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::{prctl, signal::Signal};
use tokio::io::AsyncReadExt;
use tokio::process::Command;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::qmp::{self, connect_when_listening};
use super::{Process, VmDir};
use crate::daemon::explain;
use crate::daemon::qemu::{self, Version};
use crate::pool::config::ImageConfig;

/// How much of the console, or of QEMU's own output, explains a failure.
const TAIL_BYTES: usize = 300;

/// Where a guest's memory comes from.
#[derive(Clone, Copy)]
pub enum Memory<'a> {
    /// QEMU makes it.
    Fresh,
    /// A file of zeros. QEMU dies with the thread that starts it.
    ToSave(&'a File),
    /// A file with a saved state. QEMU waits for its devices.
    Saved(&'a File),
}

/// A QEMU that has just been started. If this is dropped, it lives on: its directory identifies it.
pub struct Qemu<'a> {
    dir: &'a VmDir,
    process: Process,
    exit: JoinHandle<io::Result<ExitStatus>>,
}

/// Returns the running QEMU.
pub async fn boot(dir: &VmDir, image: &ImageConfig, disk: &Path) -> Result<Process> {
    let mut qemu = Qemu::start(dir, image, disk, version_of(image).await?, Memory::Fresh)?;
    qemu.boot(image).await?;
    Ok(qemu.into_process())
}

pub async fn version_of(image: &ImageConfig) -> Result<Version> {
    let program = image.qemu.clone();
    tokio::task::spawn_blocking(move || Version::of(Path::new(&program))).await?
}

impl<'a> Qemu<'a> {
    /// The guest does not run yet.
    pub fn start(
        dir: &'a VmDir,
        image: &ImageConfig,
        disk: &Path,
        version: Version,
        memory: Memory,
    ) -> Result<Self> {
        let mut command = Command::new(&image.qemu);
        command.args(arguments(dir, image, disk, version, memory));
        qemu::hide_secrets(&mut command);
        let log = File::create(dir.qemu_log())?;
        command
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        if let Memory::ToSave(file) | Memory::Saved(file) = memory {
            let (file, is_saving) = (file.as_raw_fd(), matches!(memory, Memory::ToSave(_)));
            let inherit = move || {
                // SAFETY: `memory` keeps the descriptor open until the process has been spawned.
                let file = unsafe { BorrowedFd::borrow_raw(file) };
                fcntl(file, FcntlArg::F_SETFD(FdFlag::empty()))?;
                Ok(prctl::set_pdeathsig(is_saving.then_some(Signal::SIGKILL))?)
            };
            // SAFETY: the closure makes two system calls, and neither allocates nor takes a lock.
            unsafe { command.pre_exec(inherit) };
        }
        let (process, mut child) = Process::spawn(command, &dir.process())
            .with_context(|| format!("cannot run {}", image.qemu))?;
        let exit = tokio::spawn(async move { child.wait().await });
        Ok(Self { dir, process, exit })
    }

    pub fn into_process(self) -> Process {
        self.process
    }

    /// Runs the guest until it is ready.
    pub async fn boot(&mut self, image: &ImageConfig) -> Result<()> {
        let (dir, limit, mut console) = (self.dir, image.boot_timeout.0, Vec::new());
        let ready = timeout(
            limit,
            self.watch(wait_until_ready(dir, image, &mut console)),
        )
        .await;
        let error = match ready {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(error)) => explain(&error),
            Err(_) => format!("the guest was not ready after {limit:?}"),
        };
        Err(anyhow!(
            "{error}{}",
            quote("its console ended with", &console)
        ))
    }

    /// Does `work`, unless QEMU ends first. After an error, it must not be called again.
    pub async fn watch<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let status = tokio::select! {
            status = &mut self.exit => status,
            outcome = work => match outcome {
                Ok(value) => return Ok(value),
                // A socket that closed is usually the first sign of an exit, which says more.
                Err(error) => timeout(Duration::from_secs(2), &mut self.exit).await.map_err(|_| error)?,
            },
        };
        let log = fs::read(self.dir.qemu_log()).unwrap_or_default();
        bail!(
            "QEMU ended ({}) before the guest was ready{}",
            status??,
            quote("it said", &log)
        )
    }
}

/// The pool's arguments come first, so that its disk is the first disk and its console is ttyS0.
fn arguments(
    dir: &VmDir,
    image: &ImageConfig,
    disk: &Path,
    version: Version,
    memory: Memory,
) -> Vec<String> {
    let listen = |path: &Path| {
        format!(
            "unix:{},server=on,wait=off",
            path.display().to_string().replace(',', ",,")
        )
    };
    // -S holds the guest until the console is connected, so that none of its output is missed.
    let own = [
        "-S",
        "-display",
        "none",
        "-qmp",
        &listen(&dir.qmp()),
        "-serial",
        &listen(&dir.console()),
    ];
    let mut arguments = own.map(str::to_owned).to_vec();
    match memory {
        Memory::Fresh => arguments.extend(qemu::memory_args(image.memory.0)),
        Memory::ToSave(file) | Memory::Saved(file) => {
            arguments.extend(qemu::inherited_memory_args(
                image.memory.0,
                file.as_raw_fd(),
            ));
            // The id is not among the saved devices' state, so each QEMU draws a new one.
            arguments.extend(["-device", "vmgenid,guid=auto"].map(str::to_owned));
        }
    }
    if let Memory::Saved(_) = memory {
        arguments.extend(["-incoming", "defer"].map(str::to_owned));
    }
    arguments.extend(qemu::disk_args(&"root", disk, version));
    arguments.extend(image.args.iter().map(|argument| expand(argument, dir)));
    arguments
}

/// Fills in what differs from one VM to the next. Other braces, as in JSON, are left alone.
fn expand(argument: &str, dir: &VmDir) -> String {
    argument
        .replace("{id}", &dir.id())
        .replace("{mac}", &dir.mac())
        .replace("{dir}", &dir.path().to_string_lossy())
}

async fn wait_until_ready(dir: &VmDir, image: &ImageConfig, tail: &mut Vec<u8>) -> Result<()> {
    let mut console = connect_when_listening(&dir.console()).await;
    drop(connect_when_listening(&dir.qmp()).await);
    qmp::run(&dir.qmp(), &["cont"], image.boot_timeout.0).await?;
    if let Some(text) = &image.ready_text {
        read_until(&mut console, text.as_bytes(), tail).await?;
    }
    // QEMU drops output that has no reader, but would stall the guest for one that does not read.
    drop(console);
    if let Some([program, arguments @ ..]) = image.ready_command.as_deref() {
        let mut command = Command::new(expand(program, dir));
        command.args(arguments.iter().map(|argument| expand(argument, dir)));
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .kill_on_drop(true);
        while !command
            .status()
            .await
            .with_context(|| format!("cannot run the ready-command {program}"))?
            .success()
        {
            sleep(Duration::from_millis(250)).await;
        }
    }
    Ok(())
}

/// Reads until `text` has gone by. `tail` keeps the last of what was read, and stays small.
async fn read_until(
    console: &mut (impl AsyncReadExt + Unpin),
    text: &[u8],
    tail: &mut Vec<u8>,
) -> Result<()> {
    let mut chunk = [0; 4096];
    loop {
        let length = console.read(&mut chunk).await?;
        ensure!(length > 0, "QEMU closed the console");
        let unsearched = tail.len().saturating_sub(text.len());
        tail.extend_from_slice(&chunk[..length]);
        if tail[unsearched..]
            .windows(text.len())
            .any(|window| window == text)
        {
            return Ok(());
        }
        tail.drain(..tail.len().saturating_sub(TAIL_BYTES.max(text.len())));
    }
}

/// The end of `output` on one line. The guest wrote it, so control characters are escaped.
fn quote(label: &str, output: &[u8]) -> String {
    let tail = String::from_utf8_lossy(&output[output.len().saturating_sub(TAIL_BYTES)..]);
    match tail.split_whitespace().collect::<Vec<_>>().join(" ") {
        words if words.is_empty() => words,
        words => format!("; {label} {words:?}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_known_placeholders_are_filled_in() {
        let dir = VmDir::at("/s/0123456789".into());
        assert_eq!(
            expand(
                r#"{"mac":"{mac}","path":"{dir}/a","id":"{id}","x":"{x} $HOME"}"#,
                &dir
            ),
            r#"{"mac":"02:01:23:45:67:89","path":"/s/0123456789/a","id":"0123456789","x":"{x} $HOME"}"#
        );
    }

    #[tokio::test]
    async fn the_ready_text_is_found_across_reads_after_any_amount_of_output() {
        let noise = vec![b'.'; 100_000];
        let mut tail = Vec::new();
        let mut console = noise.chain(&b"log"[..]).chain(&b"in: "[..]);
        read_until(&mut console, b"login:", &mut tail)
            .await
            .unwrap();
        assert!(tail.len() < 1000);
        assert!(
            read_until(&mut &b"log in:"[..], b"login:", &mut Vec::new())
                .await
                .is_err()
        );
    }
}
