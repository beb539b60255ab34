//! The standard link: a wait before each reply, 90 MB/s a connection, and a cap on all downloads
//! together. It stands before an S3 server, and serves the peers' raw files in the same way.
//!
//! The S3 server cannot stream as fast as the link, so the link reads objects straight from the
//! server's files. Everything else goes to the server.

#[path = "../../src/util/random.rs"]
mod random;

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::common::host::Host;
use crate::common::http::{Message, Server, exchange};
use crate::common::s3::{BUCKET, S3Server, STORE, env_for};

pub const LATENCY: Duration = Duration::from_millis(20);
/// The cloud link's median waits, and the sigma of their log-normal distribution.
const CLOUD_READ: Duration = Duration::from_millis(30);
const CLOUD_WRITE: Duration = Duration::from_millis(60);
const CLOUD_JITTER: f64 = 0.6;
const CONNECTION_BYTES_A_SECOND: f64 = 90e6;
/// A body goes out in slices that each take about this long, so that connections interleave.
const SLICE_SECONDS: f64 = 0.0006;
/// A sender that wakes late may catch up by this much.
const CATCH_UP: Duration = Duration::from_millis(3);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Speed {
    /// 100 MB/s.
    Fast,
    /// 10 MB/s.
    Slow,
    /// 1,000 MB/s, with waits that vary and are longer for writes: a model of S3 within one region.
    /// Each time it is set, it takes the next of a fixed series of seeds.
    Cloud,
    /// No delay and no cap, for setting things up.
    Unlimited,
}

impl Speed {
    pub fn bytes_a_second(self) -> f64 {
        match self {
            Self::Fast => 100e6,
            Self::Slow => 10e6,
            Self::Cloud => 1000e6,
            Self::Unlimited => f64::INFINITY,
        }
    }

    /// How long a request waits for its reply to start.
    fn wait(self, request: &Message, rng: &mut fastrand::Rng) -> Duration {
        let mut jitter = || random::log_normal(rng, CLOUD_JITTER);
        match self {
            Self::Fast | Self::Slow => LATENCY,
            Self::Cloud if is_read(request) => CLOUD_READ.mul_f64(jitter()),
            Self::Cloud => {
                let upload = request.body.len() as f64 / CONNECTION_BYTES_A_SECOND;
                Duration::from_secs_f64(upload) + CLOUD_WRITE.mul_f64(jitter())
            }
            Self::Unlimited => Duration::ZERO,
        }
    }
}

/// What has crossed the link since its speed was last set.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    /// Of any method.
    pub requests: u64,
    /// Lists included.
    pub gets: u64,
    /// Of the replies' bodies.
    pub bytes: u64,
}

struct Wire {
    speed: Speed,
    busy_until: Instant,
    counts: Counts,
    seed: u64,
    rng: fastrand::Rng,
    /// When the speed was set, if each request is to be printed.
    log_since: Option<Instant>,
}

pub struct Link {
    wire: Arc<Mutex<Wire>>,
    root: PathBuf,
    front: Server,
    _s3: S3Server,
}

impl Link {
    /// Starts an empty store behind an unlimited link. With `LINK_LOG` set, it prints each request.
    pub fn start() -> Self {
        let s3 = S3Server::start();
        let root = s3.objects_dir().ancestors().nth(2).unwrap().to_owned();
        let wire = Arc::new(Mutex::new(Wire {
            speed: Speed::Unlimited,
            busy_until: Instant::now(),
            counts: Counts::default(),
            seed: 0,
            rng: fastrand::Rng::with_seed(0),
            log_since: None,
        }));
        let (shared, files, server) = (Arc::clone(&wire), root.clone(), s3.address);
        let front = Server::start(None, move |request: Message, to: &mut dyn Write| {
            let mut reply = Reply::begin(&shared, &request);
            match stored_file(&files, &request) {
                Some(file) => reply.send_file(&request, &file, to),
                None => reply.send_message(&exchange(server, request)?, to),
            }
        });
        Self {
            wire,
            root,
            front,
            _s3: s3,
        }
    }

    /// Sets the speed, and starts the counts afresh.
    pub fn set_speed(&self, speed: Speed) {
        let logs = speed != Speed::Unlimited && std::env::var_os("LINK_LOG").is_some();
        let mut wire = self.wire.lock();
        (wire.speed, wire.counts) = (speed, Counts::default());
        wire.log_since = logs.then(Instant::now);
        if speed == Speed::Cloud {
            wire.seed += 1;
            wire.rng = fastrand::Rng::with_seed(wire.seed);
        }
    }

    pub fn counts(&self) -> Counts {
        self.wire.lock().counts
    }

    /// A host with an empty state directory, whose store is across this link.
    pub fn host(&self) -> Host {
        let mut host = Host::on(STORE);
        for (name, value) in env_for(&format!("http://{}", self.front.address)) {
            host.set_env(name, value);
        }
        host
    }

    /// Serves a file over this link, and returns its URL.
    pub fn serve(&self, file: &Path) -> String {
        let key = format!("{BUCKET}/file-{:08x}", fastrand::u32(..));
        symlink(file, self.root.join(&key)).unwrap();
        format!("http://{}/{key}", self.front.address)
    }
}

/// A list is a read too.
fn is_read(request: &Message) -> bool {
    matches!(request.method(), "GET" | "HEAD")
}

/// The file that a request reads, if it reads one that exists.
fn stored_file(root: &Path, request: &Message) -> Option<File> {
    let path = root.join(request.target().split('?').next()?.trim_start_matches('/'));
    (is_read(request) && path.is_file()).then(|| File::open(path).ok())?
}

/// The bytes that a `Range` header of the form `bytes=A-B` or `bytes=A-` asks for.
fn asked_range(header: &str, size: u64) -> Range<u64> {
    let (first, last) = header.trim_start_matches("bytes=").split_once('-').unwrap();
    let end = last
        .parse()
        .map_or(size, |last: u64| size.min(last.saturating_add(1)));
    first.parse().unwrap()..end
}

struct Reply<'a> {
    wire: &'a Mutex<Wire>,
    speed: Speed,
    /// When the next bytes may set out.
    due: Instant,
}

impl<'a> Reply<'a> {
    fn begin(wire: &'a Mutex<Wire>, request: &Message) -> Self {
        let mut state = wire.lock();
        state.counts.requests += 1;
        state.counts.gets += u64::from(request.method() == "GET");
        if let Some(since) = state.log_since {
            let path = request.target().split('?').next().unwrap();
            let range = request.header("range").unwrap_or_default();
            eprintln!(
                "{:9.4} {} {path} {range}",
                since.elapsed().as_secs_f64(),
                request.method()
            );
        }
        let speed = state.speed;
        Self {
            wire,
            speed,
            due: Instant::now() + speed.wait(request, &mut state.rng),
        }
    }

    fn send_file(&mut self, request: &Message, file: &File, to: &mut dyn Write) -> io::Result<()> {
        let size = file.metadata()?.len();
        let (range, status) = match request
            .header("range")
            .map(|header| asked_range(header, size))
        {
            None => (0..size, "200 OK".to_owned()),
            Some(range) if range.is_empty() => {
                return self.send_message(&Message::response(416, []), to);
            }
            Some(Range { start, end }) => {
                let status = format!(
                    "206 Partial Content\r\nContent-Range: bytes {start}-{}/{size}",
                    end - 1
                );
                (start..end, status)
            }
        };
        let length = range.end - range.start;
        let head = format!(
            "HTTP/1.1 {status}\r\nAccept-Ranges: bytes\r\nContent-Length: {length}\r\n\r\n"
        );
        let length = if request.method() == "HEAD" {
            0
        } else {
            length
        };
        self.send(head.as_bytes(), length, to, |slice, at| {
            file.read_exact_at(slice, range.start + at)
        })
    }

    fn send_message(&mut self, message: &Message, to: &mut dyn Write) -> io::Result<()> {
        self.send(
            &message.head(),
            message.body.len() as u64,
            to,
            |slice, at| {
                slice.copy_from_slice(&message.body[at as usize..][..slice.len()]);
                Ok(())
            },
        )
    }

    fn send(
        &mut self,
        head: &[u8],
        length: u64,
        to: &mut dyn Write,
        read: impl Fn(&mut [u8], u64) -> io::Result<()>,
    ) -> io::Result<()> {
        sleep(self.due.saturating_duration_since(Instant::now()));
        to.write_all(head)?;
        let rate = match self.speed {
            Speed::Cloud => CONNECTION_BYTES_A_SECOND,
            speed => speed.bytes_a_second(),
        };
        let slice_bytes = ((rate * SLICE_SECONDS) as usize).clamp(16 << 10, 1 << 20);
        let mut buffer = vec![0; slice_bytes.min(length as usize)];
        for at in (0..length).step_by(slice_bytes) {
            let slice = &mut buffer[..slice_bytes.min((length - at) as usize)];
            read(slice, at)?;
            self.pace(slice.len());
            to.write_all(slice)?;
        }
        Ok(())
    }

    /// Waits until so many more bytes would have arrived.
    fn pace(&mut self, bytes: usize) {
        let mut wire = self.wire.lock();
        wire.counts.bytes += bytes as u64;
        if self.speed == Speed::Unlimited {
            return;
        }
        let takes = |rate: f64| Duration::from_secs_f64(bytes as f64 / rate);
        let start = self.due.max(Instant::now() - CATCH_UP);
        wire.busy_until = wire.busy_until.max(start) + takes(self.speed.bytes_a_second());
        self.due = wire
            .busy_until
            .max(start + takes(CONNECTION_BYTES_A_SECOND));
        drop(wire);
        sleep(self.due.saturating_duration_since(Instant::now()));
    }
}
