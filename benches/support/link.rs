//! The standard link: a wait before each reply, 90 MB/s a connection, and a cap on all
//! connections together. It stands before an S3 server, and serves the peers' raw files in the same way.
//!
//! The S3 server cannot stream as fast as the link, so the link reads objects straight from the
//! server's files. Everything else goes to the server.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::pacing::{self, Emulator, Reply, is_read};
use crate::common::host::Host;
use crate::common::http::{Message, Server, exchange};
use crate::common::s3::{BUCKET, S3Server, STORE, env_for};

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
    pub fn link(self) -> pacing::Link {
        let cloud = pacing::Link::CLOUD;
        let standard = |megabytes_per_second| pacing::Link {
            connection_megabytes_per_second: cloud.connection_megabytes_per_second,
            ..pacing::Link::steady(20.0, megabytes_per_second)
        };
        match self {
            Self::Fast => standard(100.0),
            Self::Slow => standard(10.0),
            Self::Cloud => cloud,
            Self::Unlimited => pacing::Link::steady(0.0, f64::INFINITY),
        }
    }

    pub fn bytes_a_second(self) -> f64 {
        self.link().megabytes_per_second * 1e6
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
    emulator: Arc<Emulator>,
    counts: Counts,
    seed: u64,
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
            emulator: Arc::new(Emulator::new(Speed::Unlimited.link(), 0)),
            counts: Counts::default(),
            seed: 0,
            log_since: None,
        }));
        let (shared, files, server) = (Arc::clone(&wire), root.clone(), s3.address);
        let front = Server::start(None, move |request: Message, to: &mut dyn Write| {
            let emulator = shared.lock().admit(&request);
            let reply = Reply::to(&request, &emulator);
            let count = |bytes: usize| shared.lock().counts.bytes += bytes as u64;
            if let Some(file) = stored_file(&files, &request) {
                return send_file(reply, &request, &file, to, count);
            }
            let answer = exchange(server, request)?;
            count(answer.body.len());
            reply.send_message(&answer, to)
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
        wire.counts = Counts::default();
        wire.log_since = logs.then(Instant::now);
        wire.seed += u64::from(speed == Speed::Cloud);
        wire.emulator = Arc::new(Emulator::new(speed.link(), wire.seed));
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

impl Wire {
    /// Counts a request, and returns the emulator that paces it.
    fn admit(&mut self, request: &Message) -> Arc<Emulator> {
        self.counts.requests += 1;
        self.counts.gets += u64::from(request.method() == "GET");
        if let Some(since) = self.log_since {
            let path = request.target().split('?').next().unwrap();
            let range = request.header("range").unwrap_or_default();
            eprintln!(
                "{:9.4} {} {path} {range}",
                since.elapsed().as_secs_f64(),
                request.method()
            );
        }
        Arc::clone(&self.emulator)
    }
}

/// `count` is told of each slice, so a download that its client abandons counts only in part.
fn send_file(
    reply: Reply,
    request: &Message,
    file: &File,
    to: &mut dyn Write,
    count: impl Fn(usize),
) -> io::Result<()> {
    let size = file.metadata()?.len();
    let (range, status) = match request
        .header("range")
        .map(|header| asked_range(header, size))
    {
        None => (0..size, "200 OK".to_owned()),
        Some(range) if range.is_empty() => {
            return reply.send_message(&Message::response(416, []), to);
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
    let head =
        format!("HTTP/1.1 {status}\r\nAccept-Ranges: bytes\r\nContent-Length: {length}\r\n\r\n");
    let length = if request.method() == "HEAD" {
        0
    } else {
        length
    };
    reply.send(head.as_bytes(), length, to, |slice, at| {
        count(slice.len());
        file.read_exact_at(slice, range.start + at)
    })
}
