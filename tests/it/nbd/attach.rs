//! An NBD attachment among the daemon's other features.

use super::*;

const EIO: u32 = 5;

#[test]
fn it_is_resumed_as_nbd_and_never_as_anything_else() {
    let (mut host, socket) = serve_empty("1M");
    Client::simple(&socket).write(1, b"kept");
    assert_eq!(host.attach(&["disk", "--nbd"]), socket);
    host.refuse(&["attach", "disk"], "already attached with --nbd");
    host.run(&["volume", "create", "other", "--size", "1M"]);
    host.attach(&["other"]);
    host.refuse(&["attach", "other", "--nbd"], "already attached");
    host.refuse(&["qemu-args", "other", "--nbd"], "attached without --nbd");
    assert_eq!(host.volume_status("other")["protocol"], "vhost-user");
    host.run(&["detach", "other"]);

    host.restart();
    assert_eq!(host.volume_status("disk")["protocol"], "nbd");
    assert_eq!(Client::simple(&socket).read(1, 4), b"kept");
}

#[test]
fn a_fenced_volume_fails_writes_and_a_new_connection_sees_a_resize() {
    let (host, socket) = serve_empty("1M");
    host.run(&["volume", "resize", "disk", "2M"]);
    let mut client = Client::simple(&socket);
    client.write(2 * MIB as u64 - 1, b"x");
    host.run(&["volume", "sync", "disk"]);

    let mut other = host.sibling();
    other.start();
    other.refuse(&["attach", "disk", "--nbd"], "is served by");
    let taken = other.attach(&["disk", "--nbd", "--force", "--read-only"]);
    client.write(0, b"stale");
    host.refuse(&["volume", "sync", "disk"], "fenced");
    assert_eq!(client.call(WRITE, FUA, 0, 512).error, EIO);
    assert_eq!(client.call(WRITE, 0, 1, 1).error, EIO);
    let mut reader = Client::simple(&taken);
    assert_eq!(reader.read(0, 5), [0; 5]);
    assert_eq!(reader.read(2 * MIB as u64 - 1, 1), b"x");
    assert_ne!(reader.call(WRITE, 0, 0, 512).error, 0);
}

#[test]
fn connections_share_the_limits() {
    let (host, socket) = serve_empty("16M");
    let [mut first, mut second] = [(); 2].map(|()| Client::simple(&socket));
    host.run(&["limit", "disk", "--max-bandwidth", "4K"]);
    // This is paid for afterwards, which takes four minutes.
    first.read(0, MIB);
    second.send(READ, 0, 0, PAGE);
    wait_until("the read to be held back", || {
        host.volume_status("disk")["throttled_seconds"].as_f64() > Some(0.1)
    });
    assert_eq!(count(&host, "disk", "reads"), 1);
    host.run(&["limit", "disk", "--max-bandwidth", "1G"]);
    second.drain();
}

#[test]
fn attaching_creates_a_clone_or_an_ephemeral_volume() {
    let mut host = Host::new();
    let image = random_bytes(1, MIB);
    host.import("image", &image);
    host.start();
    let mut expected = image.clone();
    expected[700..703].copy_from_slice(b"new");
    for (name, flags) in [("kept", &[][..]), ("scratch", &["--ephemeral"])] {
        let socket = host.attach(&[&[name, "--from", "image", "--nbd"], flags].concat());
        let mut client = Client::simple(&socket);
        client.write(700, b"new");
        client.succeed(FLUSH, 0, 0, 0);
        host.restart();
        assert!(Client::simple(&socket).read(0, MIB) == expected);
        host.run(&["detach", name]);
    }
    assert!(host.export("kept") == expected);
    host.refuse(&["volume", "show", "scratch"], "no volume named");
    host.refuse(
        &["attach", "kept", "--nbd", "--incoming"],
        "cannot be used with",
    );
}

#[test]
fn clients_and_hypervisors_are_told_the_sector_size_and_the_serial() {
    let mut host = Host::new();
    host.start();
    let describes = |args: &[&str], parts: [&str; 2]| {
        let printed = host.run(args);
        assert!(parts.iter().all(|part| printed.contains(part)), "{printed}");
    };
    host.run(&[
        "volume",
        "create",
        "disk",
        "--size",
        "1M",
        "--sector-size",
        "4096",
    ]);
    host.run(&["snapshot", "create", "disk@then"]);
    describes(
        &["qemu-args", "disk", "--nbd"],
        ["logical_block_size=4096", "serial=disk,"],
    );
    describes(
        &["libvirt-xml", "new", "--nbd", "--from", "disk@then"],
        ["logical_block_size='4096'", "<serial>new<"],
    );

    let flags = [
        "--nbd",
        "--from",
        "disk@then",
        "--ephemeral",
        "--serial",
        "vol-1",
    ];
    let socket = host.attach(&[&["new"][..], &flags].concat());
    describes(
        &["qemu-args", "new"],
        ["logical_block_size=4096", "serial=vol-1,"],
    );
    let info = shell(&host, &format!("nbdinfo '{}'", uri(&socket)));
    assert!(info.contains("block_size_minimum: 4096"), "{info}");
    let mut client = Client::simple(&socket);
    client.write(4095, b"ab");
    assert_eq!(client.read(4094, 4), b"\0ab\0");
}
