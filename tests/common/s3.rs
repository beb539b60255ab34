//! Real S3 servers on loopback, each with one empty bucket, which stop when dropped.
#![allow(dead_code, clippy::unwrap_used)]

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use md5::{Digest, Md5};
use nix::sys::{prctl, signal::Signal};
use rusty_s3::Method;
use tempfile::TempDir;

use super::http::{Message, exchange};

pub const BUCKET: &str = "disks";
/// The value for `--store`. Any other prefix in the bucket is a separate store.
pub const STORE: &str = "s3://disks/store";
pub const ACCESS_KEY: &str = "TESTACCESSKEY0001";
pub const SECRET_KEY: &str = "test-secret-key";

/// It dies with the thread that started it, so it cannot be shared between tests.
pub struct S3Server {
    pub address: SocketAddr,
    /// `None` for a gateway that `tests/ceph-gateway` shares between tests.
    child: Option<Child>,
    dir: TempDir,
}

impl S3Server {
    /// s3s-fs. It checks signatures, but its create-only PUT is atomic only behind a `Proxy`.
    pub fn start() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let root = dir.path().join("root");
        fs::create_dir_all(root.join(BUCKET)).unwrap();
        let mut command = Command::new(installed("s3s-fs/bin/s3s-fs"));
        command
            .args(["--host", "127.0.0.1", "--port", "0"])
            .args(["--access-key", ACCESS_KEY, "--secret-key", SECRET_KEY])
            .arg(root)
            .env("RUST_LOG", "s3s_fs=info,s3s_fs::s3=off,s3s_fs::error=off");
        Self::spawn(command, dir)
    }

    /// moto, an independent implementation. It takes any signature, and seconds to start.
    pub fn moto() -> Self {
        let mut command = Command::new(installed("moto/bin/moto_server"));
        command.args(["--host", "127.0.0.1", "--port", "0"]);
        let server = Self::spawn(command, tempfile::tempdir().unwrap());
        server.put(BUCKET, "");
        server
    }

    /// Ceph's gateway, a production server. It has no bucket, since tests may share it: each makes
    /// its own. A test that uses it has `on_ceph` in its name, which is how tests/run finds it.
    pub fn ceph() -> Self {
        let dir = tempfile::tempdir().unwrap();
        if let Ok(address) = std::env::var("FOREBLK_TEST_CEPH") {
            let address: SocketAddr = address.parse().unwrap();
            assert!(address.ip().is_loopback());
            let child = None;
            return Self {
                address,
                child,
                dir,
            };
        }
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/ceph-gateway"));
        command.env("TMPDIR", dir.path());
        Self::spawn(command, dir)
    }

    /// Sends a request that must succeed. `target` is such as `BUCKET/KEY` or `BUCKET?versioning`.
    #[track_caller]
    pub fn request(&self, method: &str, target: &str, body: &str) -> Message {
        let mut request = Message {
            first_line: format!("{method} /{target}"),
            body: body.into(),
            ..Message::default()
        };
        if !body.is_empty() {
            request = request.with("content-md5", BASE64.encode(Md5::digest(body)));
        }
        let request = presigned(request.with("host", self.address));
        let answer = exchange(self.address, request).unwrap();
        let said = String::from_utf8_lossy(&answer.body);
        assert_eq!(answer.status(), 200, "{target}: {said}");
        answer
    }

    /// Makes a bucket, or changes one of its settings.
    #[track_caller]
    pub fn put(&self, target: &str, body: &str) {
        self.request("PUT", target, body);
    }

    fn spawn(mut command: Command, dir: TempDir) -> Self {
        let log_path = dir.path().join("log");
        let log = File::create(&log_path).unwrap();
        command.stdin(Stdio::null());
        command.stdout(log.try_clone().unwrap()).stderr(log);
        // SAFETY: prctl is async-signal-safe, and the closure allocates nothing.
        unsafe { command.pre_exec(|| Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)) };
        let mut server = Self {
            address: ([127, 0, 0, 1], 0).into(),
            child: Some(command.spawn().unwrap()),
            dir,
        };
        let deadline = Instant::now() + Duration::from_secs(120);
        loop {
            let log = fs::read_to_string(&log_path).unwrap();
            if let Some(port) = announced_port(&log) {
                server.address.set_port(port);
                return server;
            }
            let running = server.child.as_mut().unwrap().try_wait().unwrap().is_none();
            assert!(
                running && Instant::now() < deadline,
                "the S3 server did not start:\n{log}"
            );
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The variables that point foreblk at this server.
    pub fn env(&self) -> Vec<(&'static str, String)> {
        env_for(&self.endpoint())
    }

    /// Where s3s-fs keeps the objects of [`STORE`], each as a file named by its key.
    pub fn objects_dir(&self) -> PathBuf {
        let bucket_and_prefix = STORE.trim_start_matches("s3://");
        self.dir.path().join("root").join(bucket_and_prefix)
    }
}

impl Drop for S3Server {
    fn drop(&mut self) {
        if let Some(child) = &mut self.child {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

/// Overrides whatever the developer's own environment says about AWS. Empty means unset.
pub fn env_for(endpoint: &str) -> Vec<(&'static str, String)> {
    let variables = [
        ("AWS_ENDPOINT_URL", endpoint),
        ("AWS_ACCESS_KEY_ID", ACCESS_KEY),
        ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
        ("AWS_REGION", "us-east-1"),
        ("AWS_CONFIG_FILE", "/dev/null"),
        ("AWS_SHARED_CREDENTIALS_FILE", "/dev/null"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_ENDPOINT_URL_S3", ""),
        ("AWS_SESSION_TOKEN", ""),
        ("AWS_PROFILE", ""),
        ("AWS_DEFAULT_PROFILE", ""),
        ("AWS_CA_BUNDLE", ""),
        ("AWS_S3_ADDRESSING_STYLE", ""),
    ];
    variables.map(|(name, value)| (name, value.into())).into()
}

/// Signs a request afresh, in its URL, with rusty-s3. It must have a `host` header.
pub fn presigned(mut request: Message) -> Message {
    for name in ["authorization", "x-amz-date", "x-amz-content-sha256"] {
        request = request.without(name);
    }
    let host = request.header("host").unwrap();
    let url = url::Url::parse(&format!("http://{host}{}", request.target())).unwrap();
    let mut query = Vec::from_iter(url.query_pairs().into_owned());
    let mut headers = request.headers.clone();
    headers.retain(|(name, _)| name.starts_with("x-amz-") || name.starts_with("content-"));
    headers.retain(|(name, _)| name != "content-length");
    query.sort();
    headers.sort();
    let methods = [Method::Get, Method::Put, Method::Post, Method::Delete];
    let method = (methods.into_iter()).find(|method| method.to_str() == request.method());
    let url = rusty_s3::signing::sign(
        &jiff::Timestamp::now(),
        method.unwrap(),
        url,
        ACCESS_KEY,
        SECRET_KEY,
        None,
        "us-east-1",
        900,
        query.iter().map(|(name, value)| (&**name, &**value)),
        headers.iter().map(|(name, value)| (&**name, &**value)),
    );
    let target = &url[url::Position::BeforePath..];
    request.first_line = format!("{} {target} HTTP/1.1", request.method());
    request
}

fn announced_port(log: &str) -> Option<u16> {
    let (_, rest) = log.split_once("http://127.0.0.1:")?;
    rest[..rest.find(|c: char| !c.is_ascii_digit())?]
        .parse()
        .ok()
}

pub fn installed(program: &str) -> PathBuf {
    let cache = std::env::var_os("XDG_CACHE_HOME").filter(|dir| !dir.is_empty());
    let cache = cache.map_or_else(|| std::env::home_dir().unwrap().join(".cache"), Into::into);
    let path = cache.join("foreblk").join(program);
    let shown = path.display();
    assert!(path.exists(), "{shown} is missing: tests/run installs it");
    path
}
