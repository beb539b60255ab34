//! A host with a pool manager, and ways to reach the VMs that it hands over.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::Child;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use super::guest::write_seed;
use super::host::{Host, PATIENCE, die_with_thread, wait_until};

/// The settings for saving the Debian guest, with [`debian_args`].
pub const DEBIAN_SAVED: &str = "memory = '1G'\nready-text = 'foreblk guest ready'\n\
    boot-timeout = '15m'\nsaved-state = true";

/// A network card that leads nowhere, and a seed with which cloud-init ends after the shell starts.
pub fn debian_args(host: &Host) -> Vec<String> {
    let wait = "#cloud-config\nruncmd: ['until pgrep -t ttyS0 -x bash; do sleep 1; done']\n";
    let seed = write_seed(&host.path(""), wait).display().to_string();
    let drive = format!("if=none,id=seed,format=raw,readonly=on,file={seed}");
    let devices = [
        "virtio-blk-pci,drive=seed",
        "virtio-rng-pci",
        "virtio-net-pci,mac={mac},romfile=",
    ];
    let devices = devices.into_iter().flat_map(|device| ["-device", device]);
    let args = ["-drive", &drive].into_iter().chain(devices);
    args.map(str::to_owned).collect()
}

pub struct Pool {
    pub host: Host,
    manager: Option<Child>,
}

impl Pool {
    /// `host` must have a running daemon.
    pub fn on(host: Host) -> Self {
        // The pool's VMs outlive their manager by design. These must not outlive a killed test run,
        // nor the watchdog, which has inherited its memory, a VM.
        let watchdog = format!(
            "(while kill -0 {} && kill -0 $$; do sleep 1; done; kill -KILL 0) 2>/dev/null",
            std::process::id()
        );
        let script = format!(
            "#!/bin/sh\n[ \"$1\" = --version ] || {watchdog} &\nexec qemu-system-x86_64 \"$@\"\n"
        );
        fs::write(host.path("qemu"), script).unwrap();
        fs::set_permissions(host.path("qemu"), fs::Permissions::from_mode(0o755)).unwrap();
        Self {
            host,
            manager: None,
        }
    }

    /// The table for an image that runs on an emulated machine with no network.
    pub fn image_table(&self, name: &str, args: &[&str], settings: &str) -> String {
        let args = json!([&["-accel", "tcg", "-machine", "q35", "-nodefaults"], args].concat());
        let qemu = json!(self.host.path("qemu"));
        format!("[pool.images.{name}]\nqemu = {qemu}\nargs = {args}\n{settings}\n")
    }

    /// Starts `pool run`, and waits until it answers.
    #[track_caller]
    pub fn start(&mut self) {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.host.path("pool.log"));
        let mut command = self.host.command(&["pool", "run"]);
        let manager = self.manager.insert(
            die_with_thread(command.stderr(log.unwrap()))
                .spawn()
                .unwrap(),
        );
        wait_until("the pool manager", || {
            assert!(manager.try_wait().unwrap().is_none(), "the manager exited");
            self.host.output(&["pool", "status"]).status.success()
        });
    }

    /// Signals the manager, and returns whether it exited cleanly.
    pub fn end(&mut self, with: Signal) -> bool {
        let mut manager = self.manager.take().expect("a running manager");
        signal(manager.id().into(), with);
        manager.wait().unwrap().success()
    }

    /// One image's entry in `pool status --json`.
    #[track_caller]
    pub fn image(&self, name: &str) -> Value {
        let status = self.host.json(&["pool", "status"]);
        let mut images = status["images"].as_array().unwrap().iter();
        images.find(|image| image["name"] == name).unwrap().clone()
    }

    /// The VMs that `pool status --json` shows in `state`.
    #[track_caller]
    pub fn vms(&self, state: &str) -> Vec<Value> {
        let status = self.host.json(&["pool", "status"]);
        let vms = status["vms"].as_array().unwrap().iter();
        vms.filter(|vm| vm["state"] == state).cloned().collect()
    }

    #[track_caller]
    pub fn wait_ready(&self, image: &str, count: usize) {
        wait_until("standby VMs", || self.image(image)["ready"] == count);
    }

    /// The live QEMU processes whose sockets are in this host's own state directory.
    pub fn processes(&self) -> Vec<u64> {
        let ours = format!("unix:{}/", self.host.state_dir().display());
        let pids = fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        let is_ours = |pid: &u64| {
            let command = fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default();
            command.starts_with("qemu-system") && command.contains(&ours)
        };
        pids.filter(is_ours).collect()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if self.manager.is_some() {
            self.end(Signal::SIGKILL);
        }
        for pid in self.processes() {
            signal(pid, Signal::SIGKILL);
        }
        if std::thread::panicking() {
            let log = fs::read_to_string(self.host.path("pool.log"));
            eprintln!("--- log of the pool ---\n{}", log.unwrap_or_default());
        }
    }
}

pub fn signal(pid: u64, signal: Signal) {
    // It may have ended by itself.
    let _ = kill(Pid::from_raw(pid.try_into().unwrap()), signal);
}

/// Sends `input` to a VM's `console` or `qmp` socket, and returns what comes back up to `until`.
#[track_caller]
pub fn converse(vm: &Value, socket: &str, input: &str, until: &str) -> String {
    let mut stream = UnixStream::connect(vm[socket].as_str().unwrap()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(input.as_bytes()).unwrap();
    let mut output = String::new();
    let mut chunk = [0; 4096];
    while !output.contains(until) {
        let length = stream.read(&mut chunk).unwrap_or(0);
        assert!(length > 0, "no {until:?} on the {socket}, only {output:?}");
        output.push_str(&String::from_utf8_lossy(&chunk[..length]));
    }
    output
}
