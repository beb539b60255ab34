//! Runs one of QEMU's tools, which never outlives the import, and turns its complaints into errors.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::{prctl, signal::Signal};
use serde_json::Value;

use super::{Error, Result};
use crate::util::secrets;

/// A file that a tool inherits.
pub struct PassedFile {
    pub file: File,
    /// What the user calls it.
    pub name: String,
}

impl PassedFile {
    /// What the tool calls it.
    pub fn path(&self) -> String {
        format!("/proc/self/fd/{}", self.file.as_raw_fd())
    }
}

/// A child process, which ends when this is dropped or its thread dies.
pub struct Tool {
    name: &'static str,
    child: Child,
    /// Its standard error. A file, unlike a pipe, cannot fill up and stop it.
    complaints: File,
    /// How its messages name the disk.
    target: String,
    /// How they name each passed file, and how the user does. Longer paths come first.
    names: Vec<(String, String)>,
}

impl Tool {
    /// Runs `name` in `folder` on the disk that `node` describes, leaving `files` open in it.
    pub fn start(
        name: &'static str,
        arguments: &[&str],
        files: &[PassedFile],
        node: &Value,
        folder: &Path,
    ) -> Result<Self> {
        let complaints =
            File::from(memfd_create(name, MFdFlags::MFD_CLOEXEC).map_err(io::Error::from)?);
        let target = format!("json:{node}");
        let mut command = Command::new(name);
        command.args(arguments).arg(&target).current_dir(folder);
        secrets::hide(&mut command);
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(complaints.try_clone()?);
        let descriptors: Vec<_> = files.iter().map(|passed| passed.file.as_raw_fd()).collect();
        let prepare = move || {
            for &descriptor in &descriptors {
                // SAFETY: `files` keeps the descriptor open until `spawn` has returned.
                let descriptor = unsafe { BorrowedFd::borrow_raw(descriptor) };
                fcntl(descriptor, FcntlArg::F_SETFD(FdFlag::empty()))?;
            }
            Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)
        };
        // SAFETY: `prepare` only makes system calls; it neither allocates nor takes a lock.
        unsafe { command.pre_exec(prepare) };
        let child = command.spawn().map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => Error::ToolMissing(name),
            _ => io::Error::other(format!("cannot run {name}: {error}")).into(),
        })?;
        let names = files.iter().map(|file| (file.path(), file.name.clone()));
        let mut names: Vec<_> = names.collect();
        names.sort_by_key(|(path, _)| std::cmp::Reverse(path.len()));
        Ok(Self {
            names,
            name,
            child,
            complaints,
            target,
        })
    }

    pub fn has_exited(&mut self) -> io::Result<bool> {
        Ok(self.child.try_wait()?.is_some())
    }

    pub fn output(&mut self) -> io::Result<BufReader<ChildStdout>> {
        let output = self.child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?;
        Ok(BufReader::new(output))
    }

    pub fn finish(&mut self) -> Result<()> {
        match self.child.wait()? {
            status if status.success() => Ok(()),
            status => Err(self.failure(status)),
        }
    }

    /// An error in the tool's own words, or in `otherwise` if it said nothing.
    pub fn failure(&mut self, otherwise: impl ToString) -> Error {
        let mut said = Vec::new();
        if self.complaints.rewind().is_ok() {
            // Whatever could be read is still worth showing.
            let _ = (&self.complaints).take(16 << 10).read_to_end(&mut said);
        }
        let said = String::from_utf8_lossy(&said)
            .replace(&format!("Could not open '{}': ", self.target), "")
            .replace(&self.target, "FILE")
            .replace(&format!("{}: ", self.name), "");
        let rename = |said: String, (path, name): &(String, String)| said.replace(path, name);
        let said = self.names.iter().fold(said, rename);
        let lines: Vec<_> = said.lines().take(3).collect();
        let complaint = match lines.is_empty() {
            true => otherwise.to_string(),
            false => lines.join("; "),
        };
        Error::Tool {
            tool: self.name,
            complaint,
        }
    }
}

impl Drop for Tool {
    fn drop(&mut self) {
        // These fail only if it has already ended.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
