//! A store that is far away: hedged reads, the fill, and the latency that training assumes.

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

/// 20 MiB with a kernel of 16 MiB at frame 64.
fn disk_with_kernel() -> Vec<u8> {
    let mut data = random_bytes(1, FRAMES * FRAME);
    let kernel = &mut data[64 * FRAME..];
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

fn filled_frames(vm: &Vm) -> u64 {
    let status = vm.host.volume_status(&vm.name);
    status["predict"]["fill_frames"].as_u64().unwrap()
}

/// How far a fill then goes depends on the measured link, so that is tested in virtual time.
#[test]
fn a_first_boot_has_its_kernel_fetched_unasked_whether_imported_or_committed() {
    let host = Host::new();
    host.import(IMAGE, &disk_with_kernel());
    host.run(&["volume", "create", "source", "--from", IMAGE]);
    host.run(&["snapshot", "create", "source@done"]);
    host.run(&["image", "commit", "source@done", "committed"]);
    for image in [IMAGE, "committed"] {
        let far = across(&host, "20ms,5MB/s");
        let vm = Vm::clone_of(&far, image, &[]);
        wait_until("the start of the kernel", || cached_frames(&far) > 0);
        assert!(filled_frames(&vm) >= 64);
    }
}

#[test]
fn the_setting_and_the_flags_decide_whether_a_volume_is_filled() {
    let host = Host::new();
    host.import(IMAGE, &disk_with_kernel());
    for (setting, unfilled, filled) in [
        ("", &["--fill", "off"][..], &[][..]),
        ("", &["--preload", "off"], &[]),
        ("fill = 'off'", &[], &["--fill", "auto"]),
    ] {
        let mut far = host.sibling();
        far.set_env("FOREBLK_EMULATE_LINK", "20ms,5MB/s");
        far.configure(setting);
        far.start();
        // A fill of the first would begin sooner, and measure the link for the second.
        let first = Vm::clone_of(&far, IMAGE, unfilled);
        let second = Vm::clone_of(&far, IMAGE, filled);
        wait_until("the second to fill", || filled_frames(&second) > 0);
        assert_eq!(filled_frames(&first), 0, "{setting} {unfilled:?}");
    }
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
