//! Has QEMU decode a disk: qemu-img says where its data is, and qemu-nbd serves that data on a
//! private socket. Files are passed as descriptors, so no name of theirs reaches QEMU's parsers.

use std::fs::{File, Metadata, Permissions};
use std::io::{self, BufRead};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};

use super::pipeline::{CHUNK_BYTES, Sink};
use super::ranges::DataRanges;
use super::tool::{PassedFile, Tool};
use super::{Result, nbd};
use crate::catalog::require_valid_size;

/// QEMU decompresses on four threads at most.
const CONNECTIONS: usize = 4;

/// A disk as QEMU opens it.
#[derive(Default)]
pub struct Disk {
    pub root: Value,
    pub size: u64,
    /// The files that `root` names by descriptor.
    files: Vec<PassedFile>,
    /// Where the data is, if that is known better than qemu-img knows it.
    pub data: Option<DataRanges>,
}

/// What we use of `qemu-img info`.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Info {
    pub virtual_size: u64,
    pub backing_filename: Option<String>,
    pub backing_filename_format: Option<String>,
    #[serde(default)]
    pub format_specific: FormatSpecific,
}

#[derive(Default, Deserialize)]
pub struct FormatSpecific {
    pub data: OtherFiles,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct OtherFiles {
    pub data_file: Option<String>,
    pub extents: Vec<VmdkExtent>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct VmdkExtent {
    pub filename: String,
    pub format: String,
    pub virtual_size: u64,
}

/// One line of `qemu-img map`.
#[derive(Deserialize)]
struct Mapped {
    start: u64,
    length: u64,
    zero: bool,
}

impl Disk {
    /// QEMU's options for reading the file at `name`.
    pub fn protocol(metadata: &Metadata, name: &str) -> Value {
        let is_device = metadata.file_type().is_block_device();
        json!({"driver": if is_device { "host_device" } else { "file" }, "filename": name})
    }

    /// Keeps a file open for QEMU, and returns the options that name it.
    pub fn pass(&mut self, file: File, name: &str) -> Result<Value> {
        let name = name.to_owned();
        let passed = PassedFile { file, name };
        let protocol = Self::protocol(&passed.file.metadata()?, &passed.path());
        self.files.push(passed);
        Ok(protocol)
    }

    /// Describes one file. This does not open its backing file.
    pub fn info(&self, node: &Value, folder: &Path) -> Result<Info> {
        let arguments = ["info", "--output=json"];
        let mut tool = Tool::start("qemu-img", &arguments, &self.files, node, folder)?;
        let info = serde_json::from_reader(tool.output()?);
        tool.finish()?;
        Ok(info.map_err(io::Error::from)?)
    }

    /// Runs a tool on the whole disk.
    fn start(&self, tool: &'static str, arguments: &[&str], folder: &Path) -> Result<Tool> {
        Tool::start(tool, arguments, &self.files, &self.root, folder)
    }

    fn map(&self) -> Result<DataRanges> {
        let mut tool = self.start("qemu-img", &["map", "--output=json"], Path::new("/"))?;
        let mut data = DataRanges::new(self.size);
        let mut mapped = 0;
        // The array has an element a line. Read so, it never has to fit in memory.
        for line in tool.output()?.lines() {
            let Ok(run) = serde_json::from_str::<Mapped>(line?.trim_matches(['[', ',', ']']))
            else {
                break;
            };
            if !run.zero {
                data.add(run.start..run.start + run.length);
            }
            mapped += run.length;
        }
        tool.finish()?;
        if mapped != self.size {
            return Err(tool.failure(format!("it mapped {mapped} of {} bytes", self.size)));
        }
        Ok(data)
    }

    fn serve(&self) -> Result<Server> {
        // The folder goes once we have connected. Paths through /proc are short enough for a socket.
        let private = Permissions::from_mode(0o700);
        let folder = tempfile::Builder::new().permissions(private).tempdir();
        let folder = folder.map_err(|error| io::Error::other(format!("{error}; set TMPDIR")))?;
        let handle = File::open(folder.path())?;
        let socket = format!("/proc/self/fd/{}/nbd", handle.as_raw_fd());
        let shared = format!("--shared={CONNECTIONS}");
        let arguments = ["--read-only", &shared, "--socket=/proc/self/cwd/nbd"];
        let mut tool = self.start("qemu-nbd", &arguments, folder.path())?;
        let mut connections = Vec::new();
        while connections.len() < CONNECTIONS {
            match UnixStream::connect(&socket) {
                Ok(stream) => match nbd::Client::greet(stream, self.size) {
                    Ok(client) => connections.push(Mutex::new(client)),
                    Err(error) => return Err(tool.failure(error)),
                },
                Err(error) if tool.has_exited()? => return Err(tool.failure(error)),
                Err(_) => std::thread::sleep(Duration::from_millis(2)),
            }
        }
        let tool = Mutex::new(tool);
        Ok(Server { connections, tool })
    }
}

struct Server {
    connections: Vec<Mutex<nbd::Client>>,
    tool: Mutex<Tool>,
}

/// Feeds the sink, and returns the disk's size once all of it has been read.
pub fn read_disk(mut disk: Disk, sink: &Sink) -> Result<u64> {
    require_valid_size(disk.size)?;
    let data = match disk.data.take() {
        Some(data) => data,
        None => disk.map()?,
    };
    sink.progress().stage("importing", Some(data.bytes()));
    let server = Arc::new(disk.serve()?);
    // Each job holds a sender. qemu-nbd dies with this thread, which so waits for the last of them.
    let (running, all_done) = std::sync::mpsc::channel::<()>();
    for (index, range) in data.split(CHUNK_BYTES as u64).enumerate() {
        let (server, running) = (Arc::clone(&server), running.clone());
        let (offset, length) = (range.start, range.end - range.start);
        sink.submit_blocking(offset, move || {
            let _running = running;
            let chunk = server.connections[index % CONNECTIONS]
                .lock()
                .read(offset, length as u32);
            chunk.map_err(|error| server.tool.lock().failure(error))
        })?;
        sink.progress().advance(length);
    }
    drop(running);
    all_done.iter().for_each(drop);
    Ok(disk.size)
}
