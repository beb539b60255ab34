//! Standby VMs that die, and managers that are killed.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::Signal::{SIGKILL, SIGSTOP, SIGTERM};

use super::*;
use crate::common::pool::signal;

#[test]
fn a_standby_that_died_is_replaced_and_one_that_hangs_is_never_handed_over() {
    let pool = full_pool(1);
    let dead = pool.vms("standby").remove(0);
    signal(pid(&dead), SIGKILL);
    wait_until("a replacement", || {
        pool.vms("standby").iter().any(|vm| vm["id"] != dead["id"])
    });

    let hung = pool.vms("standby").remove(0);
    signal(pid(&hung), SIGSTOP);
    let vm = pool.host.json(&["pool", "take", "echo", "--name", "web"]);
    assert_ne!(vm["id"], hung["id"]);
    assert_answers(&vm);
    drain_and_expect(&pool, &[vm]);
}

#[test]
fn a_killed_managers_successor_adopts_standbys_removes_the_unfinished_and_spares_the_taken() {
    let mut pool = full_pool(4);
    fs::write(pool.host.path("hold"), "").unwrap();
    let taken = pool.host.json(&["pool", "take", "echo"]);
    let booting = booting_vm(&pool);
    // This caller is offered a renamed VM, and has not accepted it when the manager dies.
    let mut caller = UnixStream::connect(pool.host.state_dir().join("pool/manager.sock")).unwrap();
    writeln!(
        caller,
        r#"{{"take": {{"image": "echo", "name": "offered"}}}}"#
    )
    .unwrap();
    BufReader::new(&caller)
        .read_line(&mut String::new())
        .unwrap();
    let offered = pool.vms("offered").remove(0);
    assert_eq!(offered["volume"], "offered");
    let [dead, alive] = <[Value; 2]>::try_from(pool.vms("standby")).unwrap();

    pool.end(SIGKILL);
    signal(pid(&dead), SIGKILL);
    pool.start();
    assert_eq!(pool.vms("standby"), std::slice::from_ref(&alive));
    wait_until("the unfinished VMs to go", || {
        !pool
            .processes()
            .iter()
            .any(|process| [pid(&booting), pid(&offered)].contains(process))
    });
    let adopted = pool.host.json(&["pool", "take", "echo"]);
    assert_eq!(adopted["pid"], alive["pid"]);
    let taken = [taken, adopted];
    drain_and_expect(&pool, &taken);
    taken.iter().for_each(assert_answers);
}

#[test]
fn a_manager_killed_at_any_moment_leaks_nothing() {
    let mut pool = full_pool(2);
    // A slow store makes it likely that a kill lands inside a clone or a removal.
    pool.host.set_env("FOREBLK_EMULATE_LINK", "10ms,100MB/s");
    let mut rng = fastrand::Rng::with_seed(8);
    let mut taken = Vec::new();
    for round in 0..12 {
        let mut take = pool.host.command(&[
            "pool",
            "take",
            "echo",
            "--json",
            "--name",
            &format!("vm-{round}"),
        ]);
        let caller = take
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        std::thread::sleep(Duration::from_millis(rng.u64(..8 << (round % 7))));
        pool.end(SIGKILL);
        pool.start();
        let output = caller.wait_with_output().unwrap();
        if output.status.success() {
            taken.push(serde_json::from_slice(&output.stdout).unwrap());
        }
    }
    drain_and_expect(&pool, &taken);
    for vm in &taken {
        assert_answers(vm);
        let volume = vm["volume"].as_str().unwrap();
        pool.host.run(&["detach", volume]);
        pool.host.run(&["volume", "rm", volume]);
    }
    // This is refused while anything, even a half-made clone, still holds the image.
    pool.host.run(&["image", "rm", "echo"]);
}

#[test]
fn a_stopped_manager_leaves_standbys_that_serve_only_while_their_settings_hold() {
    let mut pool = full_pool(2);
    assert!(pool.end(SIGTERM));
    let left = pool.processes();
    assert_eq!(left.len(), 2);
    pool.host
        .refuse(&["pool", "take", "echo"], "no pool manager is running");

    configure(&pool, 1);
    pool.start();
    let kept = pool.vms("standby");
    assert!(kept.len() == 1 && left.contains(&pid(&kept[0])), "{kept:?}");
    assert!(pool.end(SIGTERM));

    let image = pool.image_table("echo", &["-name", "vm-{id}"], ECHO);
    pool.host.configure(&format!("[pool]\nsize = 1\n{image}"));
    pool.start();
    pool.wait_ready("echo", 1);
    assert_ne!(pool.vms("standby")[0]["id"], kept[0]["id"]);
    assert!(pool.end(SIGTERM));
    drain_and_expect(&pool, &[]);
}

#[test]
fn a_taken_vms_volume_is_left_alone_after_the_vm_ends() {
    let mut pool = full_pool(1);
    let vm = pool.host.json(&["pool", "take", "echo"]);
    pool.end(SIGKILL);
    signal(pid(&vm), SIGKILL);
    wait_until("the VM to end", || {
        pool.processes().iter().all(|&process| process != pid(&vm))
    });
    pool.start();
    let dir = pool
        .host
        .state_dir()
        .join("pool")
        .join(vm["id"].as_str().unwrap());
    wait_until("its sockets to be removed", || !dir.exists());
    pool.host.run(&["pool", "drain"]);
    assert_eq!(
        names(&pool.host.json(&["status"])["volumes"]),
        [vm["volume"].as_str().unwrap().to_owned()].into()
    );
}

#[test]
fn a_standby_that_does_not_reconnect_after_a_restart_is_replaced() {
    let mut pool = full_pool(2);
    let standbys = pool.vms("standby");
    // Like a paused QEMU before 9.1, this one sends the new daemon nothing.
    signal(pid(&standbys[0]), SIGSTOP);
    pool.host.restart();
    wait_until("the stranded VM to go", || {
        !pool.processes().contains(&pid(&standbys[0]))
    });
    pool.wait_ready("echo", 2);
    assert!(pool.processes().contains(&pid(&standbys[1])));
    assert_answers(&pool.host.json(&["pool", "take", "echo"]));
}
