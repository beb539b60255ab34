//! Real guests under QEMU's emulated CPU, driven through their serial console and QMP.
//!
//! ```ignore
//! let mut guest = Guest::tiny().disk(&socket).boot();
//! guest.run("mkfs.ext4 -q /dev/vda && mount /dev/vda /mnt");
//! guest.power_off();
//! ```
//!
//! A guest has no network, and dies with its `Guest` or with the test process. Every wait has a
//! deadline and panics with the end of the console.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::sys::{prctl, signal::Signal};
use nix::unistd::Pid;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tempfile::TempDir;

/// What both guests print when they have booted.
pub const READY: &str = "foreblk guest ready";
/// The tiny guest's kernel arguments. Add `run="COMMANDS"` to have it run them after [`READY`].
pub const TINY_CMDLINE: &str = "console=ttyS0 quiet no_timer_check panic=-1";

const QEMU: &str = "qemu-system-x86_64";
const PATIENCE: Duration = Duration::from_secs(600);

/// The Debian cloud image as a raw file, built on first use. It is shared: never write to it.
pub fn debian_image() -> PathBuf {
    build(&["debian"])
}

/// The Debian image built afresh with more packages, which moves its files.
pub fn rebuilt_debian_image() -> PathBuf {
    debian_image_with("git,htop,jq,rsync,tmux")
}

/// The Debian image with more packages, which are separated by commas.
pub fn debian_image_with(packages: &str) -> PathBuf {
    build(&["debian", "--packages", packages])
}

/// The tiny guest's kernel and initramfs, built on first use.
pub fn tiny_kernel_and_initrd() -> (PathBuf, PathBuf) {
    let directory = build(&["tiny"]);
    (directory.join("vmlinuz"), directory.join("initrd"))
}

fn build(arguments: &[&str]) -> PathBuf {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/guest-images/build");
    stdout_of(Command::new(script).args(arguments))
        .trim_end()
        .into()
}

fn stdout_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| {
        panic!("cannot run {command:?}: {error}; run scripts/install-deps test")
    });
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} failed: {stderr}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// A path as the value of a QEMU option.
fn escaped(path: &Path) -> String {
    path.display().to_string().replace(',', ",,")
}

/// QEMU 9.2 renamed the option that makes a socket reconnect.
fn reconnect_option() -> &'static str {
    let banner = stdout_of(Command::new(QEMU).arg("--version"));
    let numbers = banner
        .split([' ', '.'])
        .filter_map(|word| word.parse().ok());
    let version: Vec<u32> = numbers.take(2).collect();
    if version >= vec![9, 2] {
        "reconnect-ms=200"
    } else {
        "reconnect=1"
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Firmware {
    SeaBios,
    Ovmf,
}

/// A guest that has not started yet.
pub struct Machine {
    /// `None` for the tiny guest, whose kernel QEMU loads.
    firmware: Option<Firmware>,
    disks: Vec<PathBuf>,
    cpus: u32,
    user_data: String,
    own_memory: bool,
    arguments: Vec<String>,
}

impl Machine {
    /// Adds a vhost-user disk that reconnects. The first is `/dev/vda` and has the QEMU id `disk0`.
    pub fn disk(mut self, socket: impl AsRef<Path>) -> Self {
        self.disks.push(socket.as_ref().into());
        self
    }

    /// Sets the number of CPUs, and with it the number of queues a disk gets.
    pub fn cpus(mut self, cpus: u32) -> Self {
        self.cpus = cpus;
        self
    }

    /// Sets the Debian guest's cloud-init user data.
    pub fn user_data(mut self, user_data: &str) -> Self {
        self.user_data = user_data.into();
        self
    }

    /// Adds QEMU arguments. If they have `-m`, they must also make the memory shared.
    pub fn args(mut self, arguments: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.arguments.extend(arguments.into_iter().map(Into::into));
        self.own_memory = self.arguments.iter().any(|argument| argument == "-m");
        self
    }

    /// Starts QEMU and waits for the guest's shell.
    pub fn boot(self) -> Guest {
        let mut guest = self.start();
        guest.wait_ready();
        guest
    }

    /// Starts QEMU and returns at once.
    pub fn start(self) -> Guest {
        let directory = TempDir::new().expect("a directory for the guest");
        let mut command = self.command(directory.path());
        let log = File::create(directory.path().join("qemu.log")).expect("QEMU's log");
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(log);
        // SAFETY: the closure makes one async-signal-safe system call and allocates nothing.
        unsafe { command.pre_exec(|| Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)) };

        // The death signal follows the thread that spawns, so that thread must outlive QEMU.
        let console = Arc::new(Mutex::new(String::new()));
        let (sender, receiver) = mpsc::channel();
        let text = Arc::clone(&console);
        let reader = thread::spawn(move || {
            let mut qemu = command.spawn().expect("QEMU starts");
            let mut serial = qemu.stdout.take().expect("QEMU's stdout");
            let pid = Pid::from_raw(qemu.id().cast_signed());
            sender.send(qemu).expect("the test waits for QEMU");
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = serial.read(&mut buffer) {
                text.lock()
                    .push_str(&String::from_utf8_lossy(&buffer[..length]).replace('\r', ""));
            }
            // This fails only if `Guest` has already reaped QEMU.
            let _ = waitid(Id::Pid(pid), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT);
        });
        let qemu = receiver.recv().expect("QEMU starts");
        Guest {
            qemu,
            console,
            reader,
            seen: 0,
            directory,
        }
    }

    fn command(&self, directory: &Path) -> Command {
        let mut qemu = Command::new(QEMU);
        qemu.args("-accel tcg -machine q35 -nodefaults -display none -serial stdio".split(' '));
        qemu.args([
            "-smp",
            &self.cpus.to_string(),
            "-device",
            "virtio-rng-pci",
            "-qmp",
        ]);
        qemu.arg(format!(
            "unix:{},server=on,wait=off",
            escaped(&directory.join("qmp"))
        ));
        if !self.own_memory {
            let size = if self.firmware.is_some() {
                "1G"
            } else {
                "512M"
            };
            qemu.args(["-m", size, "-machine", "memory-backend=ram", "-object"]);
            qemu.arg(format!("memory-backend-memfd,id=ram,size={size},share=on"));
        }
        for (index, socket) in self.disks.iter().enumerate() {
            let (path, reconnect) = (escaped(socket), reconnect_option());
            qemu.arg("-chardev")
                .arg(format!("socket,id=socket{index},path={path},{reconnect}"));
            qemu.arg("-device").arg(format!(
                "vhost-user-blk-pci,id=disk{index},chardev=socket{index},bootindex={}",
                index + 1
            ));
        }
        qemu.args(&self.arguments);

        let Some(firmware) = self.firmware else {
            let (kernel, initrd) = tiny_kernel_and_initrd();
            qemu.arg("-kernel").arg(kernel).arg("-initrd").arg(initrd);
            qemu.args(["-append", TINY_CMDLINE]);
            return qemu;
        };
        if firmware == Firmware::Ovmf {
            for (file, mode) in [("CODE", "readonly"), ("VARS", "snapshot")] {
                let file = format!("/usr/share/OVMF/OVMF_{file}_4M.fd");
                qemu.arg("-drive")
                    .arg(format!("if=pflash,format=raw,file={file},{mode}=on"));
            }
        }
        let seed = escaped(&write_seed(directory, &self.user_data));
        qemu.arg("-drive").arg(format!(
            "if=none,id=seed,format=raw,readonly=on,file={seed}"
        ));
        qemu.args(["-device", "virtio-blk-pci,drive=seed"]);
        qemu
    }
}

/// Writes a NoCloud seed disk into `directory` and returns its path.
pub fn write_seed(directory: &Path, user_data: &str) -> PathBuf {
    fs::write(directory.join("meta-data"), "instance-id: test\n").expect("meta-data is written");
    fs::write(directory.join("user-data"), user_data).expect("user-data is written");
    let mtool = |name, arguments: &str| {
        stdout_of(
            Command::new(name)
                .current_dir(directory)
                .args(arguments.split(' ')),
        )
    };
    mtool("mformat", "-i seed.img -C -f 1440 -v CIDATA ::");
    mtool("mcopy", "-i seed.img meta-data user-data ::");
    directory.join("seed.img")
}

/// A running QEMU.
pub struct Guest {
    qemu: Child,
    /// All that the guest has printed, without carriage returns.
    console: Arc<Mutex<String>>,
    /// Ends when QEMU has exited and the console is complete.
    reader: thread::JoinHandle<()>,
    /// How much of the console earlier waits have consumed.
    seen: usize,
    directory: TempDir,
}

impl Guest {
    /// Busybox with fio and e2fsprogs, running from memory. It boots in a few seconds.
    pub fn tiny() -> Machine {
        Machine {
            firmware: None,
            disks: Vec::new(),
            cpus: 1,
            user_data: "#cloud-config\n{}\n".into(),
            own_memory: false,
            arguments: Vec::new(),
        }
    }

    /// A machine that boots from its first disk, which should hold [`debian_image`].
    pub fn debian(firmware: Firmware) -> Machine {
        Machine {
            firmware: Some(firmware),
            ..Self::tiny()
        }
    }

    /// Waits until this boot is complete and a root shell reads the console.
    pub fn wait_ready(&mut self) {
        // Debian's shell may start before or after cloud-init ends.
        self.wait_for("the guest to boot", |text| {
            let prompt = text.contains("tiny# ") || text.contains(":~# ");
            (prompt && text.contains(READY)).then_some(text.len())
        });
    }

    /// Waits until the guest prints `needle`, and returns what came between the last wait and it.
    pub fn expect(&mut self, needle: &str) -> String {
        let find = |text: &str| Some(text.find(needle)? + needle.len());
        let mut text = self.wait_for(&format!("{needle:?}"), find);
        text.truncate(text.len() - needle.len());
        text
    }

    /// Types a line on the console.
    pub fn send(&mut self, line: &str) {
        let keyboard = self.qemu.stdin.as_mut().expect("QEMU's stdin");
        if let Err(error) = writeln!(keyboard, "{line}") {
            self.fail(&format!("cannot type {line:?}: {error}"));
        }
    }

    /// Starts a shell command, with lines under 900 bytes; [`Guest::finish`] collects it.
    pub fn begin(&mut self, command: &str) {
        // The quotes keep the terminal's echo of this line from matching the markers.
        let quoted = command.replace('\'', r"'\''");
        self.send(&format!(
            r#"echo "<""begin>"; eval '{quoted}'; echo "<""status $?>""#
        ));
        self.expect("<begin>\n");
    }

    /// Waits for the command last begun, and returns its exit status and trimmed output.
    pub fn finish(&mut self) -> (i32, String) {
        let output = self.expect("<status ");
        let status = self.expect(">").parse().expect("an exit status");
        (status, output.trim().into())
    }

    /// Runs a shell command and returns its exit status and trimmed output.
    pub fn try_run(&mut self, command: &str) -> (i32, String) {
        self.begin(command);
        self.finish()
    }

    /// Runs a shell command that must succeed, and returns its trimmed output.
    pub fn run(&mut self, command: &str) -> String {
        let (status, output) = self.try_run(command);
        if status != 0 {
            self.fail(&format!("`{command}` exited with {status}"));
        }
        output
    }

    /// Runs a QMP command that must succeed, and returns its result.
    pub fn qmp(&mut self, command: &str, arguments: Value) -> Value {
        let path = self.directory.path().join("qmp");
        let socket = self.poll("the QMP socket", |_| UnixStream::connect(&path).ok());
        socket
            .set_read_timeout(Some(PATIENCE))
            .expect("a timeout on QMP");
        let greeting = json!({"execute": "qmp_capabilities"});
        let request = json!({"execute": command, "arguments": arguments, "id": "ours"});
        writeln!(&socket, "{greeting}{request}").expect("QMP takes the command");
        let reply = BufReader::new(&socket)
            .lines()
            .map_while(|line| serde_json::from_str::<Value>(&line.ok()?).ok())
            .find(|message| message["id"] == "ours");
        match reply.as_ref().and_then(|reply| reply.get("return")) {
            Some(result) => result.clone(),
            None => self.fail(&format!("QMP {command} failed: {reply:?}")),
        }
    }

    /// Sends the running guest to a QEMU that was started with `-incoming URI`, or to a file.
    pub fn migrate(&mut self, uri: &str) {
        self.qmp(
            "migrate-set-parameters",
            json!({"max-bandwidth": 1u64 << 32}),
        );
        self.qmp("migrate", json!({"uri": uri}));
        self.poll("the migration to end", |guest| {
            let state = guest.qmp("query-migrate", json!({}));
            assert_ne!(state["status"], "failed", "{state}");
            (state["status"] == "completed").then_some(())
        });
    }

    /// Waits until an incoming guest runs.
    pub fn wait_running(&mut self) {
        self.poll("the guest to run", |guest| {
            (guest.qmp("query-status", json!({}))["running"] == true).then_some(())
        });
    }

    /// Shuts the guest down cleanly and waits for QEMU to exit.
    pub fn power_off(mut self) {
        self.send("if [ -d /run/systemd ]; then poweroff; else sync; umount /mnt; poweroff -f; fi");
        self.wait_exit();
    }

    /// Waits for QEMU to exit, which it must do without an error.
    pub fn wait_exit(&mut self) {
        let status = self.poll("QEMU to exit", |guest| {
            guest
                .reader
                .is_finished()
                .then(|| guest.qemu.wait().expect("QEMU's status"))
        });
        if !status.success() {
            self.fail(&format!("QEMU ended with {status}"));
        }
    }

    /// All that the guest has printed so far.
    pub fn console(&self) -> String {
        self.console.lock().clone()
    }

    /// Consumes and returns the unseen console up to the length that `find` comes to give.
    fn wait_for(&mut self, what: &str, find: impl Fn(&str) -> Option<usize>) -> String {
        let text = self.poll(what, |guest| {
            let unseen = &guest.console.lock()[guest.seen..];
            find(unseen).map(|length| unseen[..length].to_owned())
        });
        self.seen += text.len();
        text
    }

    fn poll<T>(&mut self, what: &str, mut check: impl FnMut(&mut Self) -> Option<T>) -> T {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let exited = self.reader.is_finished();
            if let Some(value) = check(self) {
                return value;
            } else if exited {
                self.fail(&format!("QEMU exited while the test waited for {what}"));
            } else if Instant::now() > deadline {
                self.fail(&format!("timed out waiting for {what}"));
            }
            thread::sleep(Duration::from_millis(20));
        }
    }

    fn fail(&self, problem: &str) -> ! {
        let console = self.console();
        let lines: Vec<_> = console.lines().collect();
        let tail = lines[lines.len().saturating_sub(60)..].join("\n");
        let log = fs::read_to_string(self.directory.path().join("qemu.log")).unwrap_or_default();
        panic!("{problem}\n--- console ---\n{tail}\n--- QEMU ---\n{log}");
    }
}

impl Drop for Guest {
    /// Pulls the plug.
    fn drop(&mut self) {
        // Both fail only if QEMU is already gone.
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}
