//! A store that is far away: hedged reads, guesses, and the latency that training assumes.

use super::*;
use crate::common::proxy::{Fault, Proxy, Request};
use crate::common::s3::S3Server;

const HEDGED: &str = "sending a slow read again";

#[test]
fn a_miss_or_a_metadata_read_that_hangs_is_sent_again() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = Host::on_s3(proxy.env());
    let data = random_bytes(1, 64 * FRAME);
    host.import(IMAGE, &data);
    host.set_env("FOREBLK_HEDGE_READS", "true");
    for (fault, name) in [(Fault::Stall, "early"), (Fault::StallBody(1000), "late")] {
        let mut cold = host.sibling();
        cold.start_with(&["--cache-size", "16M", "--log-level", "debug"]);
        let mut vm = Vm::clone_of(&cold, IMAGE, &["--preload", "off"]);
        let before = cold.log().matches(HEDGED).count();
        let is_data = |request: &Request| {
            let range = request.head.header("range");
            range.is_some_and(|range| !range.starts_with("bytes=0-"))
        };
        let rule = proxy.inject_times(1, fault, is_data);
        vm.read(&[0], &data);
        assert_eq!(rule.hits(), 1);
        assert!(cold.log().matches(HEDGED).count() > before, "{name}");
    }

    let _rule = proxy.inject_times(1, Fault::Stall, |request| request.is_get());
    let shown = host.output(&["image", "show", IMAGE, "--log-level", "debug"]);
    assert!(shown.status.success() && String::from_utf8_lossy(&shown.stderr).contains(HEDGED));
}

/// 64 MiB with a kernel of 16 MiB at frame 600.
fn disk_with_kernel() -> Vec<u8> {
    let mut data = random_bytes(1, 1024 * FRAME);
    let kernel = &mut data[600 * FRAME..];
    kernel[0x1f4..0x1f8].copy_from_slice(&(1u32 << 20).to_le_bytes());
    kernel[0x1fe..0x206].copy_from_slice(b"\x55\xaa\0\0HdrS");
    data
}

fn across(host: &Host, link: &str) -> Host {
    let mut far = host.sibling();
    far.set_env("FOREBLK_EMULATE_LINK", link);
    far.start();
    far
}

fn cached_frames(host: &Host) -> usize {
    let bytes = host.json(&["status"])["cache"]["used_bytes"].as_u64();
    bytes.unwrap() as usize / FRAME
}

#[test]
fn a_first_boot_fetches_its_kernel_first_and_the_rest_only_on_a_wide_link() {
    let (host, data) = (Host::new(), disk_with_kernel());
    host.import(IMAGE, &data);

    let narrow = across(&host, "20ms,5MB/s");
    let mut vm = Vm::clone_of(&narrow, IMAGE, &[]);
    wait_until("the start of the kernel", || cached_frames(&narrow) >= 16);
    vm.hit(&[600], &data);
    vm.read(&[100, 300, 900], &data);
    assert!(cached_frames(&narrow) < 128);

    // To a host that is short of CPU any link seems narrow, so this tries until one is not.
    wait_until("a host to fetch the whole disk unasked", || {
        let (wide, mut cached) = (across(&host, "cloud"), 0);
        let mut vm = Vm::clone_of(&wide, IMAGE, &[]);
        while cached < 1024 {
            std::thread::sleep(std::time::Duration::from_secs(1));
            if std::mem::replace(&mut cached, cached_frames(&wide)) == cached {
                return false;
            }
        }
        vm.hit(&scattered(0, 1024), &data);
        true
    });
}

#[test]
fn training_assumes_the_latency_that_the_boots_met() {
    let host = Host::new();
    let frames = scattered(0, 20);
    let data = trained(&host, &[&frames]);
    assert!(plan(&host, IMAGE)["latency_seconds"].is_null());
    boot(&across(&host, "70ms,100MB/s"), &frames, &data);
    let latency = host.json(&["image", "train", IMAGE])["latency_seconds"].as_f64();
    let latency_ms = latency.unwrap() * 1e3;
    assert!(latency_ms >= 70.0, "{latency_ms}");
    let report = host.run(&["image", "report", IMAGE]);
    assert!(report.contains(" ms of latency") && !report.contains(" 20 ms of latency"));
}
