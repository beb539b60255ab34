//! A temporary host: a state directory, a store, the CLI and a daemon.
//!
//! Its commands see none of the caller's AWS or foreblk settings, and its daemon dies with it.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_foreblk");
/// How long anything may take on a busy machine before a test calls it hung.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// The keys of a store that has no image and no volume, in order.
pub const EMPTY_STORE: [&str; 5] = [
    "images/needs-foreblk-0.3",
    "probe",
    "store",
    "store.mirror",
    "volumes/needs-foreblk-0.3",
];

pub struct Host {
    folder: TempDir,
    binary: PathBuf,
    store: String,
    environment: Vec<(OsString, OsString)>,
    serve_args: Vec<String>,
    daemon: Option<Child>,
}

impl Host {
    /// A host with a directory store of its own.
    pub fn new() -> Self {
        let folder = tempfile::Builder::new().prefix("fb").tempdir().unwrap();
        let host = Self {
            store: folder.path().join("store").display().to_string(),
            folder,
            binary: BINARY.into(),
            environment: Vec::new(),
            serve_args: Vec::new(),
            daemon: None,
        };
        host.configure("");
        host
    }

    /// A host on the given store: `s3://...` or a directory.
    pub fn on(store: &str) -> Self {
        let mut host = Self::new();
        host.set_store(store);
        host
    }

    /// A host on the test bucket, given an S3 server's or a proxy's `env()`.
    pub fn on_s3(environment: Vec<(&str, String)>) -> Self {
        let mut host = Self::on("s3://disks/store");
        for (name, value) in environment {
            host.set_env(name, value);
        }
        host
    }

    /// Another host, with the same store and environment and an empty state directory.
    pub fn sibling(&self) -> Self {
        let mut host = Self::on(&self.store);
        host.environment.clone_from(&self.environment);
        host
    }

    /// Chooses the program for every later command and daemon, as an upgrade would.
    pub fn install(&mut self, binary: impl Into<PathBuf>) {
        self.binary = binary.into();
    }

    pub fn set_store(&mut self, store: &str) {
        store.clone_into(&mut self.store);
    }

    /// Sets a variable for every later command and daemon.
    pub fn set_env(&mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) {
        let variable = (name.as_ref().to_owned(), value.as_ref().to_owned());
        self.environment.push(variable);
    }

    /// Replaces the host's configuration file.
    pub fn configure(&self, toml: &str) {
        fs::write(self.path("config.toml"), toml).unwrap();
    }

    pub fn store(&self) -> &str {
        &self.store
    }

    pub fn state_dir(&self) -> PathBuf {
        self.path("state")
    }

    /// A path in the host's temporary folder, which is also its commands' home and working folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Any program, in this host's environment.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        for (name, _) in std::env::vars_os() {
            let text = name.to_string_lossy().to_uppercase();
            let ours = ["AWS_", "FOREBLK_", "XDG_", "NOTIFY_SOCKET"];
            if ours.iter().any(|start| text.starts_with(start)) || text.ends_with("_PROXY") {
                command.env_remove(name);
            }
        }
        command
            .current_dir(self.folder.path())
            .env("HOME", self.folder.path())
            .env("FOREBLK_STORE", &self.store)
            .env("FOREBLK_STATE_DIR", self.state_dir())
            .env("FOREBLK_CONFIG", self.path("config.toml"))
            .envs(self.environment.iter().cloned())
            .stdin(Stdio::null());
        command
    }

    /// `foreblk ARGS`, ready to be adjusted and run.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = self.program(&self.binary);
        command.args(args);
        command
    }

    pub fn output(&self, args: &[&str]) -> Output {
        self.command(args).output().unwrap()
    }

    /// Runs a command that must succeed, and returns its standard output, trimmed.
    #[track_caller]
    pub fn run(&self, args: &[&str]) -> String {
        succeed(&mut self.command(args))
    }

    /// Runs a command that must fail cleanly, and returns its standard error.
    #[track_caller]
    pub fn fail(&self, args: &[&str]) -> String {
        fail(&mut self.command(args))
    }

    /// Runs a command that must fail with a message that holds `cause`.
    #[track_caller]
    pub fn refuse(&self, args: &[&str], cause: &str) {
        let message = self.fail(args);
        assert!(message.contains(cause), "{args:?} said: {message}");
    }

    /// Runs a command with `--json`.
    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.run(&[args, &["--json"]].concat())).unwrap()
    }

    /// Runs `attach ARGS`, and returns the socket.
    #[track_caller]
    pub fn attach(&self, args: &[&str]) -> PathBuf {
        self.run(&[&["attach"], args].concat()).into()
    }

    /// One volume's entry in `status --json`.
    #[track_caller]
    pub fn volume_status(&self, name: &str) -> Value {
        let status = self.json(&["status"]);
        let mut volumes = status["volumes"].as_array().unwrap().iter();
        let found = volumes.find(|volume| volume["name"] == name).cloned();
        found.unwrap_or_else(|| panic!("{name} is not in {status}"))
    }

    /// Writes `data` as a raw file and imports it.
    #[track_caller]
    pub fn import(&self, name: &str, data: &[u8]) {
        let file = format!("{name}.raw");
        fs::write(self.path(&file), data).unwrap();
        self.run(&["image", "import", &file, name]);
    }

    /// The bytes of an image, a volume or a snapshot, by `export`.
    #[track_caller]
    pub fn export(&self, source: &str) -> Vec<u8> {
        let folder = tempfile::tempdir_in(self.folder.path()).unwrap();
        let file = folder.path().join("export.raw");
        self.run(&["export", source, file.to_str().unwrap()]);
        fs::read(file).unwrap()
    }

    /// Starts the daemon with a small cache and log, and waits until it is ready.
    #[track_caller]
    pub fn start(&mut self) {
        self.start_with(&["--cache-size", "256M", "--log-size", "64M"]);
    }

    /// Starts `serve ARGS`, and waits until it is ready.
    #[track_caller]
    pub fn start_with(&mut self, args: &[&str]) {
        self.serve_args = args.iter().map(|&arg| arg.to_owned()).collect();
        self.restart();
    }

    /// Kills the daemon if it runs, starts it as it was last started, and waits until it is ready.
    #[track_caller]
    pub fn restart(&mut self) {
        let mut command = self.command(&["serve"]);
        command.args(&self.serve_args);
        self.start_command(command);
    }

    /// Like `restart`, with a `serve` command that the caller has prepared.
    #[track_caller]
    pub fn start_command(&mut self, mut command: Command) {
        self.kill();
        let mut options = fs::File::options();
        let log = options.create(true).append(true);
        command.stderr(log.open(self.path("daemon.log")).unwrap());
        self.daemon = Some(die_with_thread(&mut command).spawn().unwrap());
        wait_until("the daemon to be ready", || {
            assert!(self.is_running(), "the daemon exited:\n{}", self.log());
            self.output(&["status"]).status.success()
        });
    }

    /// `kill -9`, if the daemon runs.
    pub fn kill(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            daemon.kill().unwrap();
            daemon.wait().unwrap();
        }
    }

    /// Sends SIGTERM, and waits for a clean exit.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        let status = self.wait();
        assert!(status.success(), "the daemon ended with {status}");
    }

    /// Waits for the daemon to exit.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the daemon to exit", || !self.is_running());
        self.daemon.take().unwrap().wait().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid().cast_signed()), signal).unwrap();
    }

    pub fn pid(&self) -> u32 {
        self.daemon.as_ref().expect("no daemon was started").id()
    }

    pub fn is_running(&mut self) -> bool {
        let daemon = self.daemon.as_mut();
        daemon.is_some_and(|daemon| daemon.try_wait().unwrap().is_none())
    }

    /// All that this host's daemons have logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.path("daemon.log")).unwrap_or_default()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- log of {:?} ---\n{}", self.folder.path(), self.log());
        }
    }
}

/// Has the kernel kill the child when the thread that spawns it ends, as when a test run is killed.
pub fn die_with_thread(command: &mut Command) -> &mut Command {
    // SAFETY: the hook makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) }
}

/// Runs a command that must succeed, and returns its standard output, trimmed.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let (status, stdout, stderr) = capture(command);
    assert!(status.success(), "{command:?}: {status}\n{stdout}{stderr}");
    stdout.trim_end().to_owned()
}

/// Runs a command that must fail, by neither a panic nor a signal, and returns its standard error.
#[track_caller]
pub fn fail(command: &mut Command) -> String {
    let (status, stdout, stderr) = capture(command);
    let clean = matches!(status.code(), Some(1 | 2));
    assert!(clean, "{command:?}: {status}\n{stdout}{stderr}");
    stderr
}

#[track_caller]
fn capture(command: &mut Command) -> (ExitStatus, String, String) {
    let output = match command.output() {
        Ok(output) => output,
        Err(error) => panic!("cannot run {:?}: {error}", command.get_program()),
    };
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    (output.status, text(&output.stdout), text(&output.stderr))
}

/// Polls until the condition holds, and fails after [`PATIENCE`].
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        let waited = started.elapsed();
        assert!(waited < PATIENCE, "gave up waiting for {what}");
        let pause = (waited / 8).clamp(Duration::from_millis(5), Duration::from_millis(250));
        std::thread::sleep(pause);
    }
}

/// Repeatable data that does not compress.
pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut data = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

/// A path in the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}
