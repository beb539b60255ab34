//! A real guest under a private libvirtd, with the hook installed and QEMU running as `nobody`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Command};

use super::privileges::require_root;
use super::*;
use crate::common::guest::{TINY_CMDLINE, tiny_kernel_and_initrd};
use crate::common::host::{die_with_thread, fail, repository, succeed};

/// Runs in new mount, network and process namespaces. The system's libvirt is hidden under empty
/// folders, and every process that the daemon starts dies with it.
const LAUNCH: &str = r#"
set -e
for folder in /etc/libvirt /run /var/cache /var/lib /var/log; do
    mount -t tmpfs -o mode=755 none "$folder"
done
# Each host has its own sockets at the path that the domain gives.
[ -z "$2" ] || mount --bind sockets "$2"
hostname "host-$(basename "$PWD" | tr -cd a-zA-Z0-9)"
install -D "$1" /etc/libvirt/hooks/qemu.d/foreblk
cat >/etc/libvirt/libvirtd.conf <<END
unix_sock_dir = "$PWD/libvirt"
host_uuid = "$(cat /proc/sys/kernel/random/uuid)"
auth_unix_rw = "none"
auth_unix_ro = "none"
END
cat >/etc/libvirt/qemu.conf <<END
user = "+65534"
group = "+65534"
security_driver = "none"
remember_owner = 0
cgroup_controllers = []
namespaces = []
stdio_handler = "file"
END
# libvirt spends seconds probing each emulator that it finds.
mount --bind /dev/null /usr/bin/qemu-system-i386 || true
# If its probe finds a KVM that QEMU's user cannot open, libvirt probes again at every lookup.
install -m 600 /dev/null no-kvm
[ ! -e /dev/kvm ] || mount --bind no-kvm /dev/kvm
mkdir libvirt
libvirtd &
wait
"#;

/// Each boot adds a line to the disk's first sector, and shows what that now holds.
const EACH_BOOT: &str = "(head -c 512 /dev/vda | tr -d '\\000'; echo boot) >/seen; \
    dd if=/seen of=/dev/vda conv=fsync; echo boots: $(wc -l </seen)";

const VERIFY: &str = "while fio --name=a --filename=/dev/vda --direct=1 --ioengine=libaio \
    --iodepth=8 --size=2m --rw=randwrite --bs=16k --verify=crc32c --verify_fatal=1 \
    --randseed=$((n=n+1)) >/fio.log 2>&1; do echo fio passed; done; cat /fio.log; echo fio failed";

/// Copies the serial number of each disk that is plugged in to the start of that disk, once. Linux
/// lists a disk a moment before its device works, so the copy counts only once it is read back.
const MARK_NEW_DISKS: &str = "echo watching; while sleep 0.1; do for disk in /sys/block/vd[b-z]; do \
    device=/dev/${disk##*/} && [ -b $device ] && name=$(cat $disk/serial) && [ ! -e /$name ] \
    && echo $name | dd of=$device oflag=direct conv=sync,fsync \
    && dd if=$device iflag=direct count=1 | grep -q $name \
    && touch /$name && echo marked $name; done 2>/dev/null; done";

struct Libvirt<'a> {
    host: &'a Host,
    namespace: Child,
}

impl<'a> Libvirt<'a> {
    fn start(host: &'a Host, sockets: &Path) -> Self {
        let mut unshare = host.program("unshare");
        unshare.args("--mount --uts --net --pid --fork --mount-proc --kill-child sh -c".split(' '));
        unshare
            .args([LAUNCH, "sh"])
            .arg(repository("qemu-scripts/libvirt-hook"))
            .arg(sockets);
        unshare.env("PATH", path_with_foreblk());
        unshare.stderr(fs::File::create(host.path("libvirtd.log")).unwrap());
        let namespace = die_with_thread(&mut unshare).spawn().unwrap();
        let mut libvirt = Self { host, namespace };
        wait_until("libvirtd to listen", || {
            let exit = libvirt.namespace.try_wait().unwrap();
            assert!(
                exit.is_none(),
                "libvirtd did not start; run scripts/install-deps test"
            );
            host.path("libvirt/libvirt-sock").exists()
        });
        libvirt
    }

    fn uri(&self) -> String {
        let socket = self.host.path("libvirt/libvirt-sock");
        format!("qemu+unix:///system?socket={}", socket.display())
    }

    fn virsh(&self, args: &[&str]) -> Command {
        let uri = self.uri();
        let mut virsh = self.host.program("timeout");
        virsh.args(["300", "virsh", "--connect", &uri]).args(args);
        virsh
    }

    fn define(&self, name: &str, volume: &str, script: &str) {
        let element = |which| self.host.run(&["libvirt-xml", volume, "--only", which]);
        let folder = self.host.path("").display().to_string();
        let script = script.replace('&', "&amp;").replace('<', "&lt;");
        let spare_ports = "<controller type='pci' model='pcie-root-port'/>".repeat(6);
        let domain = format!(
            "<domain type='qemu'>
               <name>{name}</name>
               <memory unit='MiB'>512</memory>
               {}
               <os>
                 <type arch='x86_64' machine='q35'>hvm</type>
                 <kernel>{folder}/kernel</kernel>
                 <initrd>{folder}/initrd</initrd>
                 <cmdline>{TINY_CMDLINE} run=\"{script}\"</cmdline>
               </os>
               <features><acpi/></features>
               <devices>
                 {}
                 <controller type='pci' model='pcie-root'/>
                 {spare_ports}
                 <serial type='file'><source path='{folder}/{name}.console' append='on'/></serial>
               </devices>
             </domain>",
            element("memory"),
            element("disk"),
        );
        fs::write(self.host.path("domain.xml"), domain).unwrap();
        succeed(&mut self.virsh(&["define", "--validate", "domain.xml"]));
    }
}

impl Drop for Libvirt<'_> {
    fn drop(&mut self) {
        let _ = self.namespace.kill();
        let _ = self.namespace.wait();
        for file in ["libvirtd.log", "first.console"] {
            eprintln!(
                "{}",
                fs::read_to_string(self.host.path(file)).unwrap_or_default()
            );
        }
    }
}

/// Lets QEMU into the host's folder, and gives it the tiny guest.
fn prepare(host: &mut Host, store: &str, socket_dir: &str) {
    require_root();
    fs::set_permissions(host.path(""), Permissions::from_mode(0o777)).unwrap();
    let (kernel, initrd) = tiny_kernel_and_initrd();
    fs::copy(kernel, host.path("kernel")).unwrap();
    fs::copy(initrd, host.path("initrd")).unwrap();
    // libvirt passes a hook little more than HOME and PATH, so the settings go in the user's file.
    let settings = format!(
        "store = '{store}'\nstate-dir = '~/state'\nsocket-dir = '{socket_dir}'\nsocket-group = '65534'"
    );
    fs::create_dir_all(host.path(".config/foreblk")).unwrap();
    fs::write(host.path(".config/foreblk/config.toml"), settings).unwrap();
    host.set_env("FOREBLK_CONFIG", "");
}

#[test]
fn virsh_alone_migrates_saves_and_restores_a_guest() {
    let mut hosts = [Host::new(), Host::new()];
    let (store, sockets) = (hosts[0].store().to_owned(), hosts[0].path("run"));
    fs::create_dir(&sockets).unwrap();
    for host in &mut hosts {
        host.set_store(&store);
        prepare(host, &store, sockets.to_str().unwrap());
        fs::create_dir(host.path("sockets")).unwrap();
        let mut serve = host.program("unshare");
        let script = r#"mount --bind sockets "$0" && exec "$1" serve --cache-size 64M"#;
        serve.args(["--mount", "sh", "-c", script]);
        serve.arg(&sockets).arg(BINARY);
        host.start_command(serve);
    }
    let [a, b] = &hosts;
    a.run(&["volume", "create", "disk", "--size", "8M"]);
    let (here, there) = (Libvirt::start(a, &sockets), Libvirt::start(b, &sockets));
    let wait_for_passes = || {
        let count = || {
            let console = fs::read(a.path("first.console")).unwrap_or_default();
            let console = String::from_utf8_lossy(&console).into_owned();
            assert!(!console.contains("fio failed"), "{console}");
            console.matches("fio passed").count()
        };
        let before = count();
        wait_until("fio to verify a whole pass", || count() > before + 1);
    };
    here.define("first", "disk", VERIFY);
    succeed(&mut here.virsh(&["start", "first"]));
    wait_for_passes();

    for (from, to) in [(&here, &there), (&there, &here)] {
        let channel = format!("unix://{}", to.host.path("migration").display());
        let migrate = ["migrate", "--live", "first", &to.uri(), &channel];
        succeed(&mut from.virsh(&migrate));
        wait_for_passes();
        assert!(nothing_is_attached(from.host));
        assert_eq!(to.host.volume_status("disk")["state"], "serving");
    }

    succeed(&mut here.virsh(&["managedsave", "first"]));
    assert!(nothing_is_attached(a) && is_free(a, "disk"));
    succeed(&mut here.virsh(&["start", "first"]));
    wait_for_passes();
    let file = a.path("saved").display().to_string();
    succeed(&mut here.virsh(&["save", "first", &file]));
    succeed(&mut there.virsh(&["restore", &file]));
    wait_for_passes();
}

#[test]
fn virsh_alone_attaches_reboots_and_releases_a_guest() {
    let mut host = Host::new();
    prepare(&mut host, "~/store", "~/odd, place");
    let host = start_with(host, &["web.1"]);
    let libvirt = Libvirt::start(&host, Path::new(""));
    libvirt.define("first", "web.1", EACH_BOOT);
    libvirt.define("second", "web.1", EACH_BOOT);
    let wait_for_boot = |number: u32| {
        wait_until("the guest to boot", || {
            let console = fs::read(host.path("first.console")).unwrap_or_default();
            String::from_utf8_lossy(&console).contains(&format!("boots: {number}"))
        });
    };

    assert!(nothing_is_attached(&host));
    succeed(&mut libvirt.virsh(&["start", "first"]));
    wait_for_boot(1);
    let refusal = fail(&mut libvirt.virsh(&["start", "second"]));
    assert!(refusal.contains("in use by another guest"), "{refusal}");
    assert_eq!(host.volume_status("web.1")["connected"], true);

    // The tiny guest has nothing that listens for the power button, so it is rebooted the hard way.
    succeed(&mut libvirt.virsh(&["reset", "first"]));
    wait_for_boot(2);
    succeed(&mut libvirt.virsh(&["destroy", "first"]));
    assert!(nothing_is_attached(&host) && is_free(&host, "web.1"));

    // A domain that is defined while the volume speaks NBD gets an NBD disk.
    host.attach(&["web.1", "--nbd"]);
    succeed(&mut libvirt.virsh(&["undefine", "first"]));
    libvirt.define("first", "web.1", EACH_BOOT);
    host.run(&["detach", "web.1"]);
    succeed(&mut libvirt.virsh(&["start", "first"]));
    wait_for_boot(3);
    assert_eq!(host.volume_status("web.1")["protocol"], "nbd");
    succeed(&mut libvirt.virsh(&["destroy", "first"]));
    assert!(nothing_is_attached(&host));
    assert!(
        host.sibling()
            .export("web.1")
            .starts_with(b"boot\nboot\nboot\n\0")
    );
}

#[test]
fn one_command_plugs_a_volume_into_a_running_guest_or_fails_without_freezing_it() {
    let mut host = Host::new();
    prepare(&mut host, "~/store", "~/sockets");
    let host = start_with(host, &["root", "data.1", "other", "private"]);
    let libvirt = Libvirt::start(&host, Path::new(""));
    libvirt.define("first", "root", MARK_NEW_DISKS);
    let wait_for_line = |line: &str| {
        wait_until(line, || {
            let console = fs::read(host.path("first.console")).unwrap_or_default();
            String::from_utf8_lossy(&console).contains(line)
        });
    };
    let command = |verb: &str, arguments: &[&str]| {
        let mut command = host.program("timeout");
        command.args(["300", BINARY, verb, "--connect", &libvirt.uri(), "first"]);
        command.args(arguments);
        command
    };
    let refuse = |verb: &str, arguments: &[&str], cause: &str| {
        let said = fail(&mut command(verb, arguments));
        assert!(said.contains(cause), "{said}");
    };
    let definition = || succeed(&mut libvirt.virsh(&["dumpxml", "--inactive", "first"]));
    let assert_marked = |volume: &str, serial: &str| {
        let start = String::from_utf8_lossy(&host.export(volume)[..512]).into_owned();
        assert_eq!(start.trim_end_matches('\0'), format!("{serial}\n"));
    };
    let attached = || host.json(&["status"])["volumes"].as_array().unwrap().len();

    refuse("libvirt-plug", &["data.1"], "is not running");
    succeed(&mut libvirt.virsh(&["start", "first"]));
    wait_for_line("watching");
    refuse("libvirt-plug", &["absent"], "no volume named absent");
    refuse("libvirt-plug", &["root"], "already has root, as vda");
    refuse("libvirt-plug", &["data.1", "--target", "vda"], "vda");
    refuse("libvirt-unplug", &["data.1"], "has no disk for data.1");
    assert_eq!(attached(), 1);
    // QEMU would wait for ever for this socket, with the guest stopped.
    host.attach(&["private", "--socket-mode", "0600"]);
    refuse("libvirt-plug", &["private"], "Permission denied");
    host.run(&["detach", "private"]);

    let target = succeed(&mut command("libvirt-plug", &["data.1", "--persistent"]));
    assert_eq!(target, "vdb");
    wait_for_line("marked data.1");
    let target = succeed(&mut command("libvirt-plug", &["other", "--nbd"]));
    assert_eq!(target, "vdc");
    wait_for_line("marked other");
    assert!(definition().contains("data.1.sock") && !definition().contains("other.sock"));

    succeed(&mut command("libvirt-unplug", &["data.1", "--persistent"]));
    assert!(!definition().contains("data.1.sock") && is_free(&host, "data.1"));
    assert_marked("data.1", "data.1");

    // A disk that is plugged in anew may have changed, unlike one that reconnects.
    let socket = host.attach(&["data.1", "--serial", "again"]);
    Client::connect(&socket).write(0, &[7; 512]);
    wait_until("the client to be gone", || {
        host.volume_status("data.1")["connected"] == false
    });
    succeed(&mut command("libvirt-plug", &["data.1"]));
    wait_for_line("marked again");

    // The hook detaches a plugged volume with the guest's others.
    succeed(&mut libvirt.virsh(&["destroy", "first"]));
    assert!(nothing_is_attached(&host));
    assert_marked("data.1", "again");
    assert_marked("other", "other");
}
