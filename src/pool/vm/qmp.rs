//! The little of the QEMU Machine Protocol that the pool needs.
//!
//! QEMU serves one client on a socket at a time, so the pool connects for a command or two and
//! leaves the socket free for whoever takes the VM.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

const MAX_MESSAGE: u64 = 1 << 20;

/// Runs `commands` in order, and returns the run state that they leave, such as `paused`.
pub async fn run(socket: &Path, commands: &[&str], patience: Duration) -> Result<String> {
    let exchange = async {
        let mut monitor = Monitor::greet(UnixStream::connect(socket).await?).await?;
        for command in commands {
            monitor.execute(command).await?;
        }
        let status = monitor.execute("query-status").await?;
        status["status"]
            .as_str()
            .map(str::to_owned)
            .context("query-status gave no status")
    };
    let answer = tokio::time::timeout(patience, exchange).await;
    let answer = answer.unwrap_or_else(|_| bail!("no answer in {} s", patience.as_secs()));
    answer.with_context(|| format!("QEMU's monitor at {}", socket.display()))
}

/// For a socket that QEMU is about to make. It waits for ever.
pub async fn connect_when_listening(socket: &Path) -> UnixStream {
    loop {
        match UnixStream::connect(socket).await {
            Ok(stream) => return stream,
            Err(_) => tokio::time::sleep(Duration::from_millis(5)).await,
        }
    }
}

pub struct Monitor(BufReader<UnixStream>);

impl Monitor {
    pub async fn when_listening(socket: &Path) -> Result<Self> {
        Self::greet(connect_when_listening(socket).await).await
    }

    async fn greet(stream: UnixStream) -> Result<Self> {
        let mut monitor = Self(BufReader::new(stream));
        monitor.execute("qmp_capabilities").await?;
        Ok(monitor)
    }

    pub async fn execute(&mut self, command: &str) -> Result<Value> {
        self.call(command, json!({})).await
    }

    pub async fn call(&mut self, command: &str, arguments: Value) -> Result<Value> {
        // The id tells our reply from one that QEMU still owed to a client that was killed.
        let id = fastrand::u32(..);
        let request = json!({ "execute": command, "arguments": arguments, "id": id });
        self.0.write_all(format!("{request}\n").as_bytes()).await?;
        loop {
            let mut line = String::new();
            (&mut self.0).take(MAX_MESSAGE).read_line(&mut line).await?;
            ensure!(
                line.ends_with('\n'),
                "the connection ended during `{command}`"
            );
            let mut message: Value = serde_json::from_str(&line)?;
            // The greeting and events have no id.
            if message["id"] != id {
                continue;
            }
            match message["error"]["desc"].as_str() {
                Some(reason) => bail!("`{command}` failed: {reason}"),
                None => return Ok(message["return"].take()),
            }
        }
    }
}
