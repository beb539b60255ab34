//! A client that breaks the protocol gets an error or is dropped, and harms no one else.

use std::io::Read;
use std::os::unix::net::UnixStream;

use super::*;

const EPERM: u32 = 1;
const EINVAL: u32 = 22;
const ENOSPC: u32 = 28;

const UNSUP: u32 = 1 << 31 | 1;
const INVALID: u32 = 1 << 31 | 3;
const UNKNOWN: u32 = 1 << 31 | 6;
const TOO_BIG: u32 = 1 << 31 | 9;

#[test]
fn a_bad_request_gets_its_error_and_changes_nothing() {
    const END: u64 = 64 * MIB as u64;
    let (host, socket) = serve_empty("64M");
    for mut client in [Client::simple(&socket), Client::structured(&socket, &[])] {
        for (command, flags, offset, length, error) in [
            (READ, 0, END, 1, EINVAL),
            (READ, 0, END - 1, 2, EINVAL),
            (READ, 0, u64::MAX, 2, EINVAL),
            (READ, 0, 0, 32 * MIB + 1, EINVAL),
            (READ, 0, 0, u32::MAX as usize, EINVAL),
            (READ, NO_HOLE, 0, 512, EINVAL),
            (WRITE, 0, END - 1, 2, ENOSPC),
            (WRITE, 0, u64::MAX - 1, MIB, ENOSPC),
            (WRITE, 0, 0, 32 * MIB + 1, EINVAL),
            (WRITE, 1 << 15, 0, 512, EINVAL),
            (WRITE, DF, 0, 512, EINVAL),
            (WRITE_ZEROES, 0, END - 1, 2, ENOSPC),
            (TRIM, 0, END - 1, 2, EINVAL),
            (TRIM, FAST_ZERO, 0, 512, EINVAL),
            (CACHE, 0, END - 1, 2, EINVAL),
            (FLUSH, 0, 0, 512, EINVAL),
            (BLOCK_STATUS, 0, 0, 512, EINVAL),
            (99, 0, 0, 512, EINVAL),
            (READ, 0, END, 0, 0),
            (WRITE, 0, 7, 0, 0),
            (TRIM, 0, 7, 0, 0),
        ] {
            let got = client.call(command, flags, offset, length).error;
            assert_eq!(got, error, "{command} {flags} {offset} {length}");
        }
    }
    let mut client = Client::structured(&socket, &["base:allocation"]);
    assert_eq!(client.call(BLOCK_STATUS, 0, 0, 0).error, EINVAL);
    assert_eq!(client.call(BLOCK_STATUS, 0, END, 1).error, EINVAL);
    let status = client.succeed(BLOCK_STATUS, 0, 0, END as usize);
    assert_eq!(status.extents, [[(END, 3)]]);

    host.run(&["snapshot", "create", "disk@then"]);
    let mut frozen = Client::simple(&host.attach(&["disk@then", "--nbd"]));
    for command in [WRITE, TRIM, WRITE_ZEROES] {
        assert_eq!(frozen.call(command, 0, 1, 700).error, EPERM);
    }
    assert_eq!(frozen.call(READ, DF, 0, 1).error, EINVAL);
    frozen.succeed(FLUSH, 0, 0, 0);
    assert_eq!(frozen.read(0, PAGE), [0; PAGE]);
}

#[test]
fn a_bad_option_gets_its_error_and_the_handshake_goes_on() {
    let (_host, socket) = serve_empty("1M");
    let mut client = Client::greet(&socket, 3);
    let allocation = queries(&["base:allocation"]);
    for (option, data, error) in [
        (5, &b""[..], UNSUP),
        (4242, b"anything", UNSUP),
        (4242, &vec![0; MIB], UNSUP),
        (3, b"x", INVALID),
        (OPT_STRUCTURED_REPLY, b"x", INVALID),
        (OPT_SET_META_CONTEXT, &allocation, INVALID),
        (9, b"\0\0\0\0\xff\xff\xff\xff", INVALID),
        (OPT_GO, b"", INVALID),
        (OPT_GO, b"\xff\xff\xff\xff\0\0", INVALID),
        (OPT_GO, b"\0\0\0\0\0\x02\0\x03", INVALID),
        (OPT_GO, b"\0\0\0\0\0\0extra", INVALID),
        (OPT_GO, b"\0\0\0\x05other\0\0", UNKNOWN),
        (OPT_GO, &vec![0; MIB], TOO_BIG),
    ] {
        assert_eq!(client.option(option, data), [error], "option {option}");
    }
    assert_eq!(client.option(OPT_STRUCTURED_REPLY, &[]), [ACK]);
    let unknown = queries(&["base:", "qemu:dirty-bitmap:none", "x:y"]);
    assert_eq!(client.option(OPT_SET_META_CONTEXT, &unknown), [ACK]);
    assert_eq!(client.option(OPT_SET_META_CONTEXT, &allocation), [4, ACK]);
    assert_eq!(client.option(OPT_SET_META_CONTEXT, b"x"), [INVALID]);
    let mut client = client.go();
    assert_eq!(client.call(BLOCK_STATUS, 0, 0, 512).error, EINVAL);
    assert_eq!(client.read(0, 3), [0; 3]);
}

#[test]
fn a_client_that_cannot_be_understood_is_dropped_alone() {
    let (host, socket) = serve_empty("1M");
    let mut bystander = Client::simple(&socket);
    bystander.write(0, &[1; PAGE]);

    assert!(Client::greet(&socket, 1 << 20).is_dropped());
    let mut client = Client::greet(&socket, 3);
    client.put(&[b'x'; 16]);
    assert!(client.is_dropped());
    let mut client = Client::greet(&socket, 3);
    client.send_option(1, b"other");
    assert!(client.is_dropped());
    let mut client = Client::simple(&socket);
    client.put(&[b'x'; 28]);
    assert!(client.is_dropped());
    let mut client = Client::simple(&socket);
    client.send(WRITE, 0, 0, PAGE);
    client.put(&[2; PAGE - 1]);
    client.socket.shutdown(std::net::Shutdown::Write).unwrap();
    assert!(client.is_dropped());

    assert_eq!(bystander.read(0, PAGE), [1; PAGE]);
    assert!(!host.log().contains("panic"));
}

#[test]
fn greedy_and_silent_clients_hold_little_memory_and_do_not_delay_a_detach() {
    let (host, socket) = serve_empty("64M");
    let mut greedy = Client::simple(&socket);
    for _ in 0..200 {
        greedy.send(READ, 0, 0, 32 * MIB);
    }
    // The replies that it does not take are no reason to refuse its write.
    greedy.send_write(0, 0, &vec![1; 4 * MIB]);
    let mut other = Client::simple(&socket);
    wait_until("the write", || other.read(0, 1) == [1]);
    let status = std::fs::read_to_string(format!("/proc/{}/status", host.pid())).unwrap();
    let mut words = status
        .split_whitespace()
        .skip_while(|word| *word != "VmHWM:");
    let peak_kib: usize = words.nth(1).unwrap().parse().unwrap();
    assert!(peak_kib < 400 << 10, "{peak_kib} KiB");

    let silent: Vec<_> = (2..32).map(|_| Client::greet(&socket, 3)).collect();
    let mut surplus = UnixStream::connect(&socket).unwrap();
    assert_eq!(surplus.read(&mut [0]).unwrap(), 0);
    host.refuse(&["detach", "disk", "--if-unused"], "in use");
    host.run(&["detach", "disk"]);
    assert!(silent.into_iter().all(|mut client| client.is_dropped()));
}
