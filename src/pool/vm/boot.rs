//! Runs QEMU on an attached volume, and waits until its guest is ready.

use std::fs::{self, File};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use tokio::process::Command;
use tokio::time::{sleep, timeout};

use super::{Process, VmDir, qmp};
use crate::daemon::qemu::{self, Version};
use crate::pool::config::ImageConfig;

/// How much of the console, or of QEMU's own output, explains a failure.
const TAIL_BYTES: usize = 300;

/// Returns the running QEMU. If this fails or is dropped, QEMU may live on: `dir` identifies it.
pub async fn boot(dir: &VmDir, image: &ImageConfig, disk: &Path) -> Result<Process> {
    let program = image.qemu.clone();
    let version = tokio::task::spawn_blocking(move || Version::of(Path::new(&program))).await??;
    let mut command = Command::new(&image.qemu);
    command.args(arguments(dir, image, disk, version));
    qemu::hide_secrets(&mut command);
    let log = File::create(dir.qemu_log())?;
    command
        .stdin(Stdio::null())
        .stdout(log.try_clone()?)
        .stderr(log);
    let (process, mut child) = Process::spawn(command, &dir.process())
        .with_context(|| format!("cannot run {}", image.qemu))?;
    let mut exit = tokio::spawn(async move { child.wait().await });

    let mut console = Vec::new();
    let limit = image.boot_timeout.0;
    let status = tokio::select! {
        status = &mut exit => status,
        outcome = timeout(limit, wait_until_ready(dir, image, &mut console)) => match outcome {
            Ok(Ok(())) => return Ok(process),
            // A socket that closed is usually the first sign of an exit, which says more.
            Ok(Err(error)) => timeout(Duration::from_secs(2), exit).await.map_err(|_| error)?,
            Err(_) => bail!("the guest was not ready after {limit:?}{}", quote("its console ended with", &console)),
        },
    };
    let log = fs::read(dir.qemu_log()).unwrap_or_default();
    bail!(
        "QEMU ended ({}) before the guest was ready{}{}",
        status??,
        quote("it said", &log),
        quote("the console ended with", &console)
    )
}

/// The pool's arguments come first, so that its disk is the first disk and its console is ttyS0.
fn arguments(dir: &VmDir, image: &ImageConfig, disk: &Path, version: Version) -> Vec<String> {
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
    arguments.extend(qemu::memory_args(image.memory.0));
    arguments.extend(qemu::disk_args(&"root", disk, version));
    arguments.extend(image.args.iter().map(|argument| expand(argument, dir)));
    arguments
}

/// Fills in what differs from one VM to the next. Other braces, as in JSON, are left alone.
fn expand(argument: &str, dir: &VmDir) -> String {
    let id = dir.id();
    let octets: Vec<&str> = (0..5).filter_map(|at| id.get(2 * at..2 * at + 2)).collect();
    argument
        .replace("{id}", &id)
        .replace("{mac}", &format!("02:{}", octets.join(":")))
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

async fn connect_when_listening(socket: &Path) -> UnixStream {
    loop {
        match UnixStream::connect(socket).await {
            Ok(stream) => return stream,
            Err(_) => sleep(Duration::from_millis(10)).await,
        }
    }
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
