//! Limits on a volume's IOPS and bandwidth. The rates here are so low that a request which has to
//! wait for one would outlast the test.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::json;
use virtio_bindings::virtio_blk::{VIRTIO_BLK_S_OK as OK, VIRTIO_BLK_T_OUT as OUT};

use super::driver::{Driver, slot};
use super::{MIB, serve_empty};
use crate::common::blk::{Client, Ticket};
use crate::common::host::{Host, wait_until};

/// At 4 KiB a second, a MiB takes over four minutes to pay for.
const CRAWL: [&str; 2] = ["--max-bandwidth", "4K"];

fn wait_until_throttled(host: &Host) {
    wait_until("a request to be held back", || {
        host.volume_status("disk")["throttled_seconds"].as_f64() > Some(0.0)
    });
}

/// Spends the allowance, and starts a read that is then held back.
fn run_into_the_limit(host: &Host, client: &mut Client) -> Ticket {
    client.write(0, &vec![7; MIB]);
    let held = client.start_read(0, 512);
    client.poll(Duration::ZERO);
    wait_until_throttled(host);
    assert!(client.poll(Duration::ZERO).is_empty());
    held
}

#[test]
fn a_limit_holds_back_its_own_volume_through_a_restart_until_it_is_lifted() {
    let mut host = Host::new();
    for name in ["disk", "neighbour"] {
        host.run(&["volume", "create", name, "--size", "8M"]);
    }
    host.start_with(&["--metrics", "127.0.0.1:0"]);
    let socket = host.attach(&[&["disk"][..], &CRAWL].concat());
    host.run(&["limit", "disk", "--max-iops", "500"]);
    host.restart();
    let expected = json!({"max_iops": 500, "max_bandwidth": 4096, "burst_seconds": 1});
    assert_eq!(host.volume_status("disk")["limits"], expected);
    assert_eq!(host.json(&["limit", "disk"]), expected);
    assert!(host.run(&["status"]).contains("500 IOPS and 4 KiB/s"));

    let mut client = Client::connect(&socket);
    let held = run_into_the_limit(&host, &mut client);
    let mut neighbour = Client::connect(&host.attach(&["neighbour"]));
    for _ in 0..4 {
        neighbour.read(0, MIB);
    }
    let address = host.json(&["status"])["metrics"].clone();
    let mut scrape = TcpStream::connect(address.as_str().unwrap()).unwrap();
    write!(scrape, "GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    let mut page = String::new();
    scrape.read_to_string(&mut page).unwrap();
    let idle = |name: &str| format!("throttled_seconds_total{{volume=\"{name}\"}} 0\n");
    assert!(page.contains(&idle("neighbour")) && !page.contains(&idle("disk")));
    assert!(page.contains("max_iops{volume=\"disk\"} 500\n"), "{page}");

    host.run(&["limit", "disk", "--max-bandwidth", "none"]);
    assert_eq!(client.wait(held).unwrap(), [7; 512]);
    assert_eq!(host.json(&["limit", "disk"])["max_iops"], 500);
}

#[test]
fn a_burst_passes_unhindered_and_the_request_after_it_waits() {
    let (host, socket) = serve_empty("1M");
    host.run(&["limit", "disk", "--max-iops", "1", "--burst-seconds", "300"]);
    let mut client = Client::connect(&socket);
    for _ in 0..300 {
        client.read(0, 512);
        client.flush();
    }
    assert_eq!(host.volume_status("disk")["throttled_seconds"], 0.0);
    for _ in 0..300 {
        client.start_read(0, 512);
    }
    client.poll(Duration::ZERO);
    wait_until_throttled(&host);
}

#[test]
fn neither_a_pause_nor_a_detach_waits_for_a_limit() {
    let (host, socket) = serve_empty("8M");
    host.run(&[&["limit", "disk"][..], &CRAWL].concat());
    Client::connect(&socket).write(0, &vec![7; MIB]);
    let mut driver = Driver::connect(&socket);
    driver.put(slot(0).data, &[1; 512]);
    driver.request(0, OUT, 0, 512, 0);
    driver.request(1, OUT, 1, 512, 0);
    wait_until_throttled(&host);

    // What was taken is answered, and the rest stays in the guest's queue.
    assert_eq!(driver.stop_queue(), 1);
    assert_eq!(driver.try_answer().map(|(head, _)| head), Some(0));
    assert_eq!(u32::from(driver.status(0)), OK);
    driver.start_queue(1);
    host.run(&["detach", "disk"]);
    assert_eq!(host.export("disk")[..512], [1; 512]);
}

#[test]
fn a_limit_that_cannot_be_kept_is_refused() {
    let (host, _socket) = serve_empty("1M");
    for (flag, value, cause) in [
        ("--max-iops", "1.5", "whole number"),
        ("--max-bandwidth", "100", "give a unit"),
        ("--max-bandwidth", "100Mb/s", "bits"),
        ("--max-bandwidth", "fast", "invalid size"),
    ] {
        host.refuse(&["limit", "disk", flag, value], cause);
    }
    host.refuse(&["limit", "other", "--max-iops", "1"], "not attached");
    host.refuse(&["attach", "disk", "--max-iops", "1"], "foreblk limit");
    let said = host.run(&["limit", "disk", "--max-bandwidth", "1.5 MiB/s"]);
    assert!(said.contains("1.5 MiB/s"), "{said}");
    host.attach(&["disk"]);
    host.run(&["detach", "disk"]);
}
