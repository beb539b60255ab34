//! `image pretrain`, and the script that calls it, with a real guest.

use std::process::Command;

use super::*;
use crate::common::guest::{TINY_CMDLINE, tiny_kernel_and_initrd};
use crate::common::host::{BINARY, fail, repository, succeed};

fn pretrain(host: &Host) -> Command {
    let mut script = host.program(repository("qemu-scripts/pretrain"));
    script.envs([("FOREBLK", BINARY), ("ACCEL", "tcg"), ("MEMORY", "512M")]);
    script
}

#[test]
fn pretraining_boots_the_image_trains_it_and_leaves_no_volume() {
    let host = Host::new();
    let data = disk(0);
    host.import(IMAGE, &data);
    let (kernel, initrd) = tiny_kernel_and_initrd();
    let boot = "dd if=/dev/vda of=/dev/null iflag=direct bs=64k skip=100 count=50; poweroff -f";
    let mut script = pretrain(&host);
    script
        .args([IMAGE, "--", "-no-reboot", "-kernel"])
        .arg(kernel)
        .arg("-initrd")
        .arg(initrd);
    let output = succeed(
        script
            .arg("-append")
            .arg(format!("{TINY_CMDLINE} run=\"{boot}\"")),
    );
    assert!(output.contains("trained on 2 boots in 1 group"), "{output}");
    assert_eq!(host.json(&["volume", "list"]), serde_json::json!([]));

    let cold = cold(&host);
    let mut vm = Vm::clone_of(&cold, IMAGE, &[]);
    vm.wait_for("state", "loaded");
    vm.hit(&scattered(100, 50), &data);
}

#[test]
fn pretraining_that_fails_says_why_and_leaves_no_volume() {
    let host = Host::new();
    host.import(IMAGE, &disk(0)[..FRAME]);
    assert!(fail(pretrain(&host).arg("absent")).contains("no image named absent"));
    host.refuse(
        &["image", "pretrain", IMAGE, "--boots", "0"],
        "0 is not in 1..=9999",
    );
    let idle = ["image", "pretrain", IMAGE, "--accel", "tcg", "--idle", "1"];
    host.refuse(&idle, "the image did not boot");
    assert!(fail(pretrain(&host).args([IMAGE, "--", "-no-such-option"])).contains("QEMU failed"));
    assert_eq!(host.json(&["volume", "list"]), serde_json::json!([]));
}
