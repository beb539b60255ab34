//! What each command does, alone and beside other connections.

use super::*;
use crate::common::proxy::{Proxy, Request};
use crate::common::s3::S3Server;

#[test]
fn the_longest_requests_work_unaligned_and_with_every_flag() {
    let (_host, socket) = serve_empty("40M");
    let mut client = Client::structured(&socket, &[]);
    let mut disk = random_bytes(1, 32 * MIB);
    client.send_write(FUA, 3, &disk);
    client.drain();
    for (command, flags, range) in [
        (WRITE_ZEROES, FAST_ZERO | NO_HOLE | FUA, 100..MIB),
        (WRITE_ZEROES, 0, 2 * MIB..2 * MIB + 1),
        (TRIM, FUA, 3 * MIB - 9..3 * MIB + 9),
    ] {
        client.succeed(command, flags, range.start as u64 + 3, range.len());
        disk[range].fill(0);
    }
    assert!(client.succeed(READ, DF | FUA, 3, 32 * MIB).data == disk);
    assert_eq!(client.read(0, 3), [0; 3]);
    assert_eq!(client.read(32 * MIB as u64 + 3, 600), [0; 600]);
}

#[test]
fn an_old_client_opens_the_export_by_name_and_a_goodbye_finishes_its_requests() {
    let (_host, socket) = serve_empty("1M");
    for (flags, name, padding) in [(1, "", 124), (3, "disk", 0)] {
        let mut client = Client::greet(&socket, flags);
        client.send_option(1, name.as_bytes());
        assert_eq!(client.take_number(8), MIB as u64);
        assert_eq!(client.take_number(2), 0b1101_0110_1101);
        assert_eq!(client.take(padding), vec![0; padding]);
        let cookie = client.send_write(FUA, 1, &[flags as u8]);
        client.send(DISC, 0, 0, 0);
        assert_eq!(client.receive().cookie, cookie);
        assert!(client.is_dropped());
        assert_eq!(Client::simple(&socket).read(0, 2), [0, flags as u8]);
    }
    let mut client = Client::greet(&socket, 3);
    assert_eq!(client.option(2, &[]), [ACK]);
    assert!(client.is_dropped());
}

#[test]
fn writes_to_different_bytes_of_a_sector_from_several_connections_all_last() {
    const BYTES: usize = 2048;
    let (_host, socket) = serve_empty("1M");
    let data: Vec<u8> = random_bytes(1, BYTES).iter().map(|byte| byte | 1).collect();
    let mut clients = [(); 4].map(|()| Client::simple(&socket));
    for first in (0..BYTES).step_by(64) {
        for at in first..first + 64 {
            clients[at % 4].send_write(0, at as u64, &data[at..=at]);
        }
        clients.iter_mut().for_each(Client::drain);
    }
    assert_eq!(clients[0].read(0, BYTES), data);
}

#[test]
fn a_miss_holds_up_only_the_writes_to_its_own_sector() {
    const COLD: u64 = 6 * MIB as u64;
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = Host::on_s3(proxy.env());
    let image = random_bytes(1, 16 * MIB);
    host.import("image", &image);
    host.run(&["volume", "create", "disk", "--from", "image"]);
    host.start();
    let socket = host.attach(&["disk", "--nbd", "--preload", "off"]);
    let [mut first, mut second, mut leaver] = [(); 3].map(|()| Client::simple(&socket));

    let stall = proxy.stall(Request::is_get);
    first.send(READ, 0, 2 * COLD, PAGE);
    first.send_write(0, COLD + 1, b"a");
    // Each of these replies overtakes those to the requests before it.
    first.succeed(WRITE, 0, COLD + 512, 512);
    second.send_write(0, COLD, &[b'b'; 512]);
    second.succeed(FLUSH, 0, 0, 0);
    leaver.send_write(0, COLD + 2, b"c");
    leaver.succeed(FLUSH, 0, 0, 0);
    leaver.put(&[b'x'; 28]);
    assert!(leaver.is_dropped());
    drop(stall);
    first.drain();
    second.drain();
    // The whole sector came after the byte, and must not be undone by that byte's old neighbours.
    assert_eq!(first.read(COLD, 512), [b'b'; 512]);

    let rest = 7 * MIB + 1..16 * MIB;
    first.succeed(CACHE, 0, rest.start as u64, rest.len());
    let _outage = proxy.outage();
    assert!(second.read(rest.start as u64, rest.len()) == image[rest]);
}

#[test]
fn allocation_follows_writes_and_trims_in_the_log_and_in_the_store() {
    let (host, socket) = serve_empty("9G");
    let mut client = Client::structured(&socket, &["base:allocation"]);
    client.write(MIB as u64, &random_bytes(1, MIB));
    host.run(&["volume", "sync", "disk"]);
    client.succeed(TRIM, 0, (MIB + PAGE) as u64, PAGE);
    client.write((5 << 30) + 1, b"x");
    let data = [
        MIB..MIB + PAGE,
        MIB + 2 * PAGE..2 * MIB,
        5 << 30..(5 << 30) + PAGE,
    ];
    assert_eq!(mapped(&host, &socket, "base:allocation", 0), data);
    host.run(&["volume", "sync", "disk"]);
    assert_eq!(mapped(&host, &socket, "base:allocation", 0), data);

    let mut status = |flags, length| client.succeed(BLOCK_STATUS, flags, MIB as u64 - 1, length);
    assert_eq!(status(0, PAGE + 3).extents, [[(1, 3), (4096, 0), (2, 3)]]);
    assert_eq!(status(REQ_ONE, u32::MAX as usize).extents, [[(1, 3)]]);
}
