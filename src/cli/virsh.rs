//! Runs `virsh` on one domain, and reads the domain's disks from its XML.

use std::io::Write;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::daemon::{DiskName, qemu};
use crate::util::secrets;

pub struct Virsh<'a> {
    /// `None` leaves the choice to virsh.
    pub uri: Option<&'a str>,
    pub domain: &'a str,
    /// Whether changes also apply to the domain's definition.
    pub persistent: bool,
}

impl Virsh<'_> {
    /// The domain as it is now.
    pub async fn state(&self) -> Result<Domain> {
        Domain::parse(&self.run("dumpxml", &[]).await?)
    }

    /// The domain as it will next start.
    pub async fn definition(&self) -> Result<Domain> {
        Domain::parse(&self.run("dumpxml", &["--inactive"]).await?)
    }

    pub async fn attach_device(&self, xml: &str) -> Result<()> {
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(xml.as_bytes())?;
        let path = file.path().to_string_lossy();
        let arguments = ["--file", &path, self.scope()];
        self.run("attach-device", &arguments).await.map(drop)
    }

    /// Asks the guest to give a disk up. Success does not mean that the guest has done so.
    pub async fn request_removal(&self, target: &str) -> Result<()> {
        let arguments = ["--target", target, self.scope()];
        self.run("detach-disk", &arguments).await.map(drop)
    }

    /// Has the domain's QEMU connect to a socket once, and hang up. Only QEMU itself can tell what
    /// its user, its namespaces, AppArmor and SELinux allow.
    pub async fn try_socket(&self, socket: &Path) -> Result<()> {
        let id = format!("foreblk-probe-{:08x}", fastrand::u32(..));
        let address = json!({"type": "unix", "data": {"path": socket}});
        let backend = json!({"type": "socket", "data": {"addr": address, "server": false}});
        self.qmp("chardev-add", json!({"id": id, "backend": backend}))
            .await?;
        self.qmp("chardev-remove", json!({"id": id})).await
    }

    async fn qmp(&self, command: &str, arguments: Value) -> Result<()> {
        let request = json!({"execute": command, "arguments": arguments}).to_string();
        let reply = self.run("qemu-monitor-command", &[&request]).await?;
        let reply: Value = serde_json::from_str(&reply).context("QEMU's reply is not JSON")?;
        match reply["error"]["desc"].as_str() {
            Some(problem) => bail!("{problem}"),
            None => Ok(()),
        }
    }

    fn scope(&self) -> &'static str {
        if self.persistent {
            "--persistent"
        } else {
            "--live"
        }
    }

    async fn run(&self, command: &str, arguments: &[&str]) -> Result<String> {
        let mut virsh = Command::new("virsh");
        secrets::hide(virsh.as_std_mut());
        virsh.args(self.uri.map(|uri| format!("--connect={uri}")));
        virsh.args([command, "--domain", self.domain]);
        let output = virsh.args(arguments).stdin(Stdio::null()).output().await;
        let output = output.context("cannot run virsh")?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        let lines: Vec<_> = (complaint.trim().lines())
            .map(|line| line.trim_start_matches("error: "))
            .collect();
        ensure!(
            output.status.success(),
            "virsh {command}: {}",
            lines.join(": ")
        );
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }
}

#[derive(Deserialize)]
pub struct Domain {
    /// Only a running or paused domain has one.
    #[serde(rename = "@id")]
    id: Option<String>,
    devices: Devices,
}

#[derive(Deserialize)]
struct Devices {
    #[serde(default, rename = "disk")]
    disks: Vec<Disk>,
}

#[derive(Deserialize)]
struct Disk {
    target: Target,
    alias: Option<Alias>,
}

#[derive(Deserialize)]
struct Target {
    #[serde(rename = "@dev")]
    dev: String,
}

#[derive(Deserialize)]
struct Alias {
    #[serde(rename = "@name")]
    name: String,
}

impl Domain {
    fn parse(xml: &str) -> Result<Self> {
        quick_xml::de::from_str(xml).context("cannot read the XML from virsh dumpxml")
    }

    pub fn is_running(&self) -> bool {
        self.id.is_some()
    }

    pub fn has_target(&self, target: &str) -> bool {
        (self.devices.disks.iter()).any(|disk| disk.target.dev == target)
    }

    /// The name in the domain, such as `vdb`, of the disk that a volume backs.
    pub fn target_of(&self, volume: &DiskName) -> Option<&str> {
        let is_ours = |alias: &Alias| qemu::is_alias_of(&alias.name, volume);
        let mut disks = self.devices.disks.iter();
        let found = disks.find(|disk| disk.alias.as_ref().is_some_and(is_ours))?;
        Some(&found.target.dev)
    }
}
