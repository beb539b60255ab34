//! How QEMU and libvirt are told about a volume's socket.

use std::fmt;
use std::os::fd::RawFd;
use std::path::Path;
use std::process::Command;
use std::str::FromStr;

use anyhow::{Context, Result};

use crate::format::device::{SectorSize, Serial};
use crate::nbd::GUEST_EXPORT;
use crate::util::secrets;

/// QEMU's major and minor version.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(u32, u32);

impl Version {
    /// The first version that has `reconnect-ms`. 10.2 dropped the older `reconnect`.
    pub const RECONNECT_MS: Self = Self(9, 2);
    /// The first version that sets a stopped device up again after its socket has closed.
    pub const RECONNECTS_WHILE_PAUSED: Self = Self(9, 1);

    /// Asks a QEMU binary.
    pub fn of(program: &Path) -> Result<Self> {
        let output = Command::new(program)
            .arg("--version")
            .output()
            .with_context(|| format!("cannot run {}", program.display()))?;
        Self::from_banner(&String::from_utf8_lossy(&output.stdout))
            .with_context(|| format!("{} did not print a QEMU version", program.display()))
    }

    fn from_banner(banner: &str) -> Option<Self> {
        banner.split_once("version ")?.1.parse().ok()
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)
    }
}

impl FromStr for Version {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut numbers = text.split(|c: char| !c.is_ascii_digit()).map(str::parse);
        match (numbers.next(), numbers.next().unwrap_or(Ok(0))) {
            (Some(Ok(major)), Ok(minor)) => Ok(Self(major, minor)),
            _ => Err("write the version like 9.2"),
        }
    }
}

/// A guest that breaks out of QEMU must not find the keys to the store.
pub fn hide_secrets(qemu: &mut tokio::process::Command) {
    secrets::hide(qemu.as_std_mut());
}

/// The arguments that add one disk. `label` must differ between the disks of a guest.
pub fn disk_args(label: &impl fmt::Display, socket: &Path, version: Version) -> Vec<String> {
    let (id, path) = (id_of(label), option_value(socket));
    let reconnect = match version >= Version::RECONNECT_MS {
        true => "reconnect-ms=200",
        false => "reconnect=1",
    };
    vec![
        "-chardev".to_owned(),
        format!("socket,id={id},path={path},{reconnect}"),
        "-device".to_owned(),
        format!("vhost-user-blk-pci,id={id},chardev={id}"),
    ]
}

/// What vhost-user tells the hypervisor about a disk, and NBD leaves to its configuration.
#[derive(Debug, Clone)]
pub struct NbdDisk {
    pub read_only: bool,
    pub sector_size: SectorSize,
    pub serial: Serial,
}

/// For how long QEMU holds a guest's requests while the daemon is away. After that it fails them,
/// and it has no setting for "never".
const NBD_RECONNECT_SECONDS: u32 = 365 * 24 * 60 * 60;

/// Marks the client as a guest, and tells it from others where the daemon cannot see its process.
fn guest_export() -> String {
    format!("{GUEST_EXPORT}{:016x}", fastrand::u64(..))
}

/// Like [`disk_args`], for a socket that speaks NBD.
pub fn nbd_disk_args(label: &impl fmt::Display, socket: &Path, disk: &NbdDisk) -> Vec<String> {
    let (id, path) = (id_of(label), option_value(socket));
    let (sector, serial) = (disk.sector_size.bytes(), &disk.serial);
    let access = match disk.read_only {
        true => "read-only=on",
        false => "discard=unmap",
    };
    let export = guest_export();
    // A node of `-blockdev` can have a name of only 31 bytes.
    vec![
        "-drive".to_owned(),
        format!(
            "if=none,id={id},driver=nbd,server.type=unix,server.path={path},export={export},\
             reconnect-delay={NBD_RECONNECT_SECONDS},{access}"
        ),
        "-device".to_owned(),
        format!(
            "virtio-blk-pci,id={id},drive={id},serial={serial},\
             logical_block_size={sector},physical_block_size=4096"
        ),
    ]
}

/// A snapshot's '@' is not allowed in an id, and no name holds "..".
fn id_of(label: &impl fmt::Display) -> String {
    format!("foreblk-{label}").replace('@', "..")
}

fn option_value(path: &Path) -> String {
    path.display().to_string().replace(',', ",,")
}

fn mebibytes(bytes: u64) -> String {
    format!("{}M", bytes.div_ceil(1 << 20))
}

/// The arguments that give a guest ordinary memory, which is enough for NBD.
pub fn private_memory_args(bytes: u64) -> Vec<String> {
    vec!["-m".to_owned(), mebibytes(bytes)]
}

pub const MEMORY_ID: &str = "foreblk.ram";

/// The arguments that give a guest memory that the daemon can map, as vhost-user requires.
pub fn memory_args(bytes: u64) -> Vec<String> {
    shared_memory_args("memory-backend-memfd", bytes)
}

/// Like [`memory_args`], with the start of a file that QEMU inherits as the memory.
pub fn inherited_memory_args(bytes: u64, descriptor: RawFd) -> Vec<String> {
    let backend = format!("memory-backend-file,mem-path=/proc/self/fd/{descriptor}");
    shared_memory_args(&backend, bytes)
}

fn shared_memory_args(backend: &str, bytes: u64) -> Vec<String> {
    let size = mebibytes(bytes);
    let backend = format!("{backend},id={MEMORY_ID},size={size},share=on");
    let machine = format!("memory-backend={MEMORY_ID}");
    let args = ["-m", &size, "-object", &backend, "-machine", &machine];
    args.map(str::to_owned).into()
}

/// The `<memoryBacking>` element that does for libvirt what [`memory_args`] does for QEMU.
pub const LIBVIRT_MEMORY: &str = "<memoryBacking>
  <source type='memfd'/>
  <access mode='shared'/>
</memoryBacking>";

/// The `<disk>` element. Its alias tells qemu-scripts/libvirt-hook which volume to attach.
pub fn libvirt_disk(disk: &impl fmt::Display, socket: &Path, target: &str) -> String {
    let path = xml_attribute(&socket.display().to_string());
    let (alias, target) = (alias_of(disk), xml_attribute(target));
    format!(
        "<disk type='vhostuser' device='disk' snapshot='no'>
  <driver name='qemu' type='raw'/>
  <source type='unix' path='{path}'>
    <reconnect enabled='yes' timeout='1'/>
  </source>
  <target dev='{target}' bus='virtio'/>
  <alias name='{alias}'/>
</disk>"
    )
}

/// Like [`libvirt_disk`], for a socket that speaks NBD.
pub fn libvirt_nbd_disk(
    name: &impl fmt::Display,
    socket: &Path,
    target: &str,
    disk: &NbdDisk,
) -> String {
    let path = xml_attribute(&socket.display().to_string());
    let (alias, target) = (alias_of(name), xml_attribute(target));
    // libvirt refuses a serial number with any other character.
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_ .+".contains(c);
    let serial = disk.serial.to_string().replace(|c| !allowed(c), "_");
    let sector = disk.sector_size.bytes();
    let export = guest_export();
    let read_only = if disk.read_only {
        "\n  <readonly/>"
    } else {
        ""
    };
    format!(
        "<disk type='network' device='disk' snapshot='no'>
  <driver name='qemu' type='raw' discard='unmap'/>
  <source protocol='nbd' name='{export}'>
    <host transport='unix' socket='{path}'/>
    <reconnect delay='{NBD_RECONNECT_SECONDS}'/>
  </source>
  <blockio logical_block_size='{sector}' physical_block_size='4096'/>
  <target dev='{target}' bus='virtio'/>{read_only}
  <serial>{serial}</serial>
  <alias name='{alias}'/>
</disk>"
    )
}

/// Whether a libvirt alias is that of a disk's element. Options may follow the name, after a space.
pub fn is_alias_of(alias: &str, disk: &impl fmt::Display) -> bool {
    alias == alias_of(disk) || alias.starts_with(&alias_of(&format_args!("{disk} ")))
}

fn alias_of(disk: &impl fmt::Display) -> String {
    let in_alias = |c: char| match c.is_ascii_alphanumeric() || c == '-' {
        true => c.to_string(),
        false => format!("_{:02x}", u32::from(c)),
    };
    let name: String = disk.to_string().chars().map(in_alias).collect();
    format!("ua-foreblk-{name}")
}

fn xml_attribute(text: &str) -> String {
    let escape = |c: char| match c {
        '&' => "&amp;".to_owned(),
        '<' => "&lt;".to_owned(),
        '>' => "&gt;".to_owned(),
        '\'' => "&apos;".to_owned(),
        '"' => "&quot;".to_owned(),
        c if c.is_control() => format!("&#{};", u32::from(c)),
        c => c.to_string(),
    };
    text.chars().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reconnection_is_spelled_as_each_version_wants() {
        for (banner, ending) in [
            (
                "QEMU emulator version 7.2.13 (Debian 1:7.2)",
                ",reconnect=1",
            ),
            ("QEMU emulator version 9.1.50", ",reconnect=1"),
            ("QEMU emulator version 9.2.0\n", ",reconnect-ms=200"),
            ("QEMU emulator version 10.0.2", ",reconnect-ms=200"),
        ] {
            let version = Version::from_banner(banner).unwrap();
            let args = disk_args(&"web", Path::new("/s"), version);
            assert!(args[1].ends_with(ending), "{banner}: {args:?}");
        }
    }
}
