//! Boots a guest with no network, and tells when its boot is over.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::process::Command;
use tokio::time::{Instant, timeout};

use crate::daemon::qemu::{self, Version};

const QEMU: &str = "qemu-system-x86_64";
const OVMF: &str = "/usr/share/OVMF";
/// A boot is over when its disk has been idle this long: after a login prompt, or without one.
const IDLE_AFTER_LOGIN: Duration = Duration::from_secs(15);
const IDLE_WITHOUT_LOGIN: Duration = Duration::from_secs(120);
const LONGEST_BOOT: Duration = Duration::from_secs(1200);
const POLL: Duration = Duration::from_millis(500);
/// Firmware that finds nothing to boot makes fewer reads than this.
const MIN_READS: u64 = 20;
const CONSOLE_TAIL_BYTES: u64 = 64 << 10;
const SHOWN_LINES: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Accelerator {
    Kvm,
    Tcg,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Firmware {
    Bios,
    Uefi,
}

pub struct Machine {
    pub accelerator: Accelerator,
    pub firmware: Firmware,
    pub memory_bytes: u64,
    /// For cloud-init.
    pub user_data: Option<Vec<u8>>,
    /// In place of both usual idle times.
    pub idle: Option<Duration>,
    pub qemu_args: Vec<String>,
}

fn qemu_command() -> Command {
    let mut command = Command::new(QEMU);
    command.args(["-machine", "q35", "-nodefaults", "-display", "none"]);
    command.stdin(Stdio::null()).stdout(Stdio::null());
    command.kill_on_drop(true);
    qemu::hide_secrets(&mut command);
    command
}

impl Accelerator {
    /// In a nested VM, /dev/kvm may open and yet be far slower than emulation. So KVM is used only
    /// if firmware with nothing to boot gives up within a second.
    pub async fn detect() -> Self {
        let mut probe = qemu_command();
        probe.args(["-accel", "kvm", "-boot", "reboot-timeout=0", "-no-reboot"]);
        match timeout(Duration::from_secs(1), probe.stderr(Stdio::null()).status()).await {
            Ok(Ok(status)) if status.success() => Self::Kvm,
            _ => Self::Tcg,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Kvm => "kvm",
            Self::Tcg => "tcg",
        }
    }
}

impl Machine {
    /// Runs the guest until its disk is idle or it powers off. `reads` counts the disk's reads so far.
    pub(super) async fn boot(
        &self,
        folder: &Path,
        disk: &Path,
        reads: impl AsyncFn() -> Result<u64>,
    ) -> Result<()> {
        let (console, seed) = (folder.join("console"), folder.join("seed"));
        fs::write(&console, "")?;
        self.write_seed(&seed)?;
        let mut command = qemu_command();
        command.args(self.arguments(disk, &console, &seed)?);
        let mut qemu = command.args(&self.qemu_args).spawn()?;

        let began = Instant::now();
        let (mut count, mut busy_at, mut prompted, mut exit) = (0, began, false, None);
        let mut idle = self.idle.unwrap_or(IDLE_WITHOUT_LOGIN);
        while exit.is_none() && busy_at.elapsed() < idle && began.elapsed() < LONGEST_BOOT {
            exit = timeout(POLL, qemu.wait()).await.ok().transpose()?;
            let latest = reads().await?;
            if latest != count {
                (count, busy_at) = (latest, Instant::now());
            }
            if !prompted && tail(&console)?.contains("login:") {
                idle = self.idle.unwrap_or(IDLE_AFTER_LOGIN);
                (prompted, busy_at) = (true, Instant::now());
            }
        }
        match exit {
            Some(status) => ensure!(
                status.success(),
                "QEMU failed ({status}){}",
                quote(&console)?
            ),
            None => qemu.kill().await?,
        }
        ensure!(
            count >= MIN_READS,
            "the image did not boot; if it needs UEFI, pass --firmware uefi{}",
            quote(&console)?
        );
        Ok(())
    }

    /// A NoCloud seed, so that a cloud image waits for neither a metadata server nor a network.
    fn write_seed(&self, seed: &Path) -> std::io::Result<()> {
        let user_data = self.user_data.as_deref();
        fs::create_dir_all(seed)?;
        fs::write(seed.join("meta-data"), "instance-id: foreblk\n")?;
        fs::write(seed.join("network-config"), "config: disabled\n")?;
        let empty = "#cloud-config\n{}\n".as_bytes();
        fs::write(seed.join("user-data"), user_data.unwrap_or(empty))
    }

    fn arguments(&self, disk: &Path, console: &Path, seed: &Path) -> Result<Vec<String>> {
        let version = Version::of(Path::new(QEMU)).context("pretraining needs QEMU")?;
        let seed = seed.display().to_string().replace(',', ",,");
        let mut options = vec![
            ("-accel", self.accelerator.name().to_owned()),
            ("-cpu", "max".into()),
            ("-vga", "std".into()),
            ("-serial", format!("file:{}", console.display())),
            // QEMU gives the first place to a kernel that it is passed.
            ("-global", "vhost-user-blk-pci.bootindex=1".into()),
            ("-device", "virtio-rng-pci".into()),
            // QEMU shows the folder as a FAT disk.
            (
                "-blockdev",
                format!("vvfat,node-name=seed,read-only=on,label=CIDATA,dir={seed}"),
            ),
            ("-device", "virtio-blk-pci,drive=seed".into()),
        ];
        if self.firmware == Firmware::Uefi {
            for (mode, part) in [("readonly", "CODE"), ("snapshot", "VARS")] {
                let drive = format!("if=pflash,format=raw,{mode}=on,file={OVMF}/OVMF_{part}_4M.fd");
                options.push(("-drive", drive));
            }
        }
        let mut arguments = qemu::memory_args(self.memory_bytes);
        arguments.extend(qemu::disk_args(&"root", disk, version));
        for (name, value) in options {
            arguments.extend([name.to_owned(), value]);
        }
        Ok(arguments)
    }
}

/// The end of the console. The guest wrote it, so control characters are left out.
fn tail(console: &Path) -> std::io::Result<String> {
    let (mut file, mut bytes) = (File::open(console)?, Vec::new());
    let start = file.metadata()?.len().saturating_sub(CONSOLE_TAIL_BYTES);
    file.seek(SeekFrom::Start(start))?;
    file.take(CONSOLE_TAIL_BYTES).read_to_end(&mut bytes)?;
    bytes.retain(|byte| byte.is_ascii_graphic() || b" \n".contains(byte));
    Ok(bytes.into_iter().map(char::from).collect())
}

fn quote(console: &Path) -> std::io::Result<String> {
    let tail = tail(console)?;
    let lines: Vec<_> = tail.lines().collect();
    Ok(match &lines[lines.len().saturating_sub(SHOWN_LINES)..] {
        [] => String::new(),
        last => format!("\nThe console ended with:\n  | {}", last.join("\n  | ")),
    })
}
