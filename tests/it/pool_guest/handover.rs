//! Filling the pool and taking from it.

use std::fs;

use serde_json::json;

use super::*;
use crate::common::guest::{TINY_CMDLINE, tiny_kernel_and_initrd};
use crate::common::host::{BINARY, repository, succeed};

fn run_state(vm: &Value) -> String {
    let commands = json!({"execute": "qmp_capabilities"}).to_string()
        + r#"{"execute": "query-status", "id": "end"}"#;
    converse(vm, "qmp", &commands, "\"end\"")
}

#[test]
fn a_linux_guest_is_handed_over_with_its_disk_its_clock_and_its_name() {
    let mut pool = prepare(&["linux"]);
    let (kernel, initrd) = tiny_kernel_and_initrd();
    let (kernel, initrd) = (kernel.to_str().unwrap(), initrd.to_str().unwrap());
    let args = [
        "-kernel",
        kernel,
        "-initrd",
        initrd,
        "-append",
        TINY_CMDLINE,
        "-rtc",
        "base=2020-01-01",
    ];
    let image = pool.image_table("linux", &args, "memory = '512M'\nready-text = 'tiny# '");
    pool.host.configure(&format!("[pool]\nsize = 1\n{image}"));
    pool.start();
    pool.wait_ready("linux", 1);

    let before = jiff::Timestamp::now().as_second();
    let mut example = pool.host.program(repository("qemu-scripts/pool-handover"));
    let vm: Value = serde_json::from_str(&succeed(
        example.env("FOREBLK", BINARY).args(["linux", "web-1"]),
    ))
    .unwrap();
    assert_eq!((&vm["hit"], &vm["volume"]), (&json!(true), &json!("web-1")));
    drain_and_expect(&pool, std::slice::from_ref(&vm));

    let command = format!(
        "[ $(date +%s) -ge {before} ] && hostname | dd of=/dev/vda conv=fsync; echo do''ne\n"
    );
    converse(&vm, "console", &command, "done");
    pool.host.run(&["volume", "sync", "web-1"]);
    assert!(pool.host.export("web-1").starts_with(b"web-1\n"));
}

#[test]
fn a_standby_is_paused_until_taken_and_its_slot_is_refilled() {
    let pool = full_pool(1);
    let standby = pool.vms("standby").remove(0);
    let monitor = pool
        .host
        .state_dir()
        .join(format!("pool/{}/qmp.sock", standby["id"].as_str().unwrap()));
    assert!(run_state(&json!({"qmp": monitor})).contains("\"paused\""));
    assert_eq!(
        pool.host.volume_status(standby["volume"].as_str().unwrap())["standby"],
        true
    );

    let vm = pool.host.json(&["pool", "take", "echo"]);
    assert_eq!((&vm["hit"], &vm["pid"]), (&json!(true), &standby["pid"]));
    assert!(run_state(&vm).contains("\"running\": true"));
    assert_eq!(
        pool.host.volume_status(vm["volume"].as_str().unwrap())["standby"],
        false
    );
    assert_answers(&vm);
    pool.wait_ready("echo", 1);
    drain_and_expect(&pool, &[vm]);
}

#[test]
fn concurrent_callers_never_share_a_vm() {
    let pool = full_pool(3);
    let taken = std::thread::scope(|scope| {
        let callers = [(); 6].map(|()| scope.spawn(|| pool.host.json(&["pool", "take", "echo"])));
        callers.map(|caller| caller.join().unwrap())
    });
    assert!(taken.iter().filter(|vm| vm["hit"] == true).count() >= 3);
    taken.iter().for_each(assert_answers);
    drain_and_expect(&pool, &taken);
}

#[test]
fn a_miss_boots_a_vm_and_an_abandoned_one_is_removed() {
    let pool = full_pool(0);
    let vm = pool.host.json(&["pool", "take", "echo", "--name", "web"]);
    assert_eq!((&vm["hit"], &vm["volume"]), (&json!(false), &json!("web")));
    assert_answers(&vm);

    fs::write(pool.host.path("hold"), "").unwrap();
    let mut caller = pool
        .host
        .command(&["pool", "take", "echo"])
        .spawn()
        .unwrap();
    booting_vm(&pool);
    caller.kill().unwrap();
    caller.wait().unwrap();
    wait_until("the abandoned VM to go", || pool.processes() == [pid(&vm)]);
    drain_and_expect(&pool, &[vm]);
}

#[test]
fn a_request_that_cannot_be_met_costs_no_standby() {
    let mut pool = full_pool(1);
    let standby = pool.vms("standby");
    pool.host.run(&["volume", "create", "mine", "--size", "1M"]);
    pool.host.refuse(
        &["pool", "take", "echo", "--name", "mine"],
        "volume mine already exists",
    );
    pool.host
        .refuse(&["pool", "take", "other"], "image other is not in the pool");
    pool.host
        .refuse(&["pool", "run"], "another pool manager is already running");
    pool.host.kill();
    pool.host
        .refuse(&["pool", "take", "echo"], "no daemon is running");
    assert_eq!(pool.vms("standby"), standby);

    pool.host.restart();
    pool.host.run(&["volume", "rm", "mine"]);
    let vm = pool.host.json(&["pool", "take", "echo", "--name", "mine"]);
    assert_eq!(vm["pid"], standby[0]["pid"]);
    assert_answers(&vm);
    drain_and_expect(&pool, &[vm]);
}

#[test]
fn images_that_fail_to_boot_back_off_with_their_reasons_and_leave_the_room_to_others() {
    let pool = &mut prepare(&["bad-args", "echo", "silent"]);
    let images = [
        pool.image_table("absent", &[], ECHO),
        pool.image_table("bad-args", &["-device", "no-such-device"], ECHO),
        pool.image_table("echo", &[], ECHO),
        pool.image_table(
            "silent",
            &[],
            "memory = '32M'\nready-text = 'never'\nboot-timeout = '2s'",
        ),
    ];
    pool.host.configure(&format!(
        "[pool]\nsize = 4\npolicy = 'burst'\n{}",
        images.concat()
    ));
    pool.start();
    for (image, reason) in [
        ("absent", "no image named absent"),
        ("bad-args", "no-such-device"),
        ("silent", "not ready after 2s"),
    ] {
        wait_until("a back-off", || pool.image(image)["retry_at"].is_string());
        let status = pool.host.run(&["pool", "status"]);
        assert!(status.contains(reason), "{status}");
    }
    pool.wait_ready("echo", 1);
    pool.host
        .refuse(&["pool", "take", "bad-args"], "no-such-device");

    pool.host.import("absent", &echo_disk());
    pool.wait_ready("absent", 1);
    assert_eq!(pool.image("absent")["error"], Value::Null);
    drain_and_expect(pool, &[]);
}

#[test]
fn the_pool_follows_demand_within_its_memory_and_remembers_it() {
    let mut pool = prepare(&["a", "b"]);
    let images = ["a", "b"]
        .map(|name| pool.image_table(name, &[], ECHO))
        .concat();
    pool.host.configure(&format!(
        "[pool]\nsize = 5\nmemory = '48M'\ninterval = '200ms'\n{images}"
    ));
    pool.start();
    pool.wait_ready("a", 1);
    wait_until("b's pack to be kept", || {
        pool.image("b")["pack_kept"] == true
    });

    let vm = pool.host.json(&["pool", "take", "b"]);
    assert_eq!(vm["hit"], false);
    pool.wait_ready("b", 1);
    assert_eq!(pool.vms("standby").len(), 1);
    wait_until("a's pack to be kept", || {
        pool.image("a")["pack_kept"] == true
    });
    drain_and_expect(&pool, &[vm]);

    pool.end(nix::sys::signal::Signal::SIGKILL);
    pool.start();
    assert_eq!(pool.image("b")["target"], 1);
    let history = pool
        .host
        .json(&["pool", "simulate", "state/pool/history.csv", "--size", "1"]);
    assert_eq!(history["lru"]["requests"], 1);
}

#[test]
fn an_image_without_a_slot_has_its_pack_cached_before_anyone_asks() {
    let trainer = full_pool(0);
    let vm = trainer.host.json(&["pool", "take", "echo"]);
    trainer
        .host
        .run(&["detach", vm["volume"].as_str().unwrap()]);
    trainer.host.run(&["image", "train", "echo"]);

    let mut host = trainer.host.sibling();
    host.start();
    let mut pool = Pool::on(host);
    configure(&pool, 0);
    let cached = |pool: &Pool| pool.host.json(&["status"])["cache"]["used_bytes"] != 0;
    assert!(!cached(&pool));
    pool.start();
    wait_until("the pack to be cached", || cached(&pool));

    let vm = pool.host.json(&["pool", "take", "echo"]);
    assert_eq!(
        pool.host.volume_status(vm["volume"].as_str().unwrap())["hit_rate"],
        1.0
    );
}

#[test]
fn an_ephemeral_vm_takes_its_name_and_leaves_nothing_in_the_store() {
    let mut pool = prepare(&["echo"]);
    let image = pool.image_table("echo", &[], &format!("{ECHO}\nephemeral = true"));
    pool.host.configure(&format!("[pool]\nsize = 1\n{image}"));
    pool.start();
    pool.wait_ready("echo", 1);
    let vm = pool.host.json(&["pool", "take", "echo", "--name", "job"]);
    assert_answers(&vm);
    assert_eq!(pool.host.volume_status("job")["ephemeral"], true);
    (pool.host).refuse(&["pool", "take", "echo", "--name", "job"], "already exists");
    pool.host.run(&["pool", "drain"]);
    assert!(names(&pool.host.json(&["volume", "list"])).is_empty());
    pool.host.refuse(&["image", "rm", "echo"], "ephemeral");
    pool.host.run(&["detach", "job"]);
    pool.host.run(&["image", "rm", "echo"]);
}
