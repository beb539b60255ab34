//! The daemon records boots and trains with no operator.

use super::*;

fn wait_for_pack_of(host: &Host, frames: usize) {
    wait_until(&format!("a pack of {frames} frames"), || {
        plan(host, IMAGE)["pack_frames"] == frames
    });
}

#[test]
fn after_two_boots_a_cold_host_misses_nothing_and_noise_is_left_out() {
    let mut host = Host::new();
    let (data, usual) = (disk(0), scattered(0, 100));
    host.import(IMAGE, &data);
    host.start();
    boot(&host, &[&usual[..], &scattered(200, 20)].concat(), &data);
    let recorded = &boots(&host, IMAGE)[0];
    assert_eq!(
        recorded["reads"], 120,
        "detach returns once the trace is stored"
    );
    assert!(recorded["misses"].as_u64().unwrap() > 0);
    assert!(recorded["stall_seconds"].as_f64().unwrap() > 0.0);

    boot(&host, &[&scattered(300, 20), &usual[..]].concat(), &data);
    wait_for_pack_of(&host, 100);

    let cold = cold(&host);
    let mut vm = Vm::clone_of(&cold, IMAGE, &[]);
    vm.wait_for("state", "loaded");
    assert_eq!(vm.preload()["plan"], "trained");
    vm.hit(&usual, &data);
}

#[test]
fn a_plan_is_retrained_only_when_over_a_tenth_of_the_reads_were_not_in_it() {
    let mut host = Host::new();
    let usual = scattered(0, 100);
    let data = trained(&host, &[&usual, &usual]);
    host.start();
    let [slightly, much] =
        [(100, 5), (200, 30)].map(|(first, count)| [&usual[..], &scattered(first, count)].concat());
    for frames in [&slightly, &slightly, &much, &much] {
        boot(&host, frames, &data);
    }
    // The boots are considered in order, and the first of the changed ones may be taken for noise.
    let knows_the_change = || plan(&host, IMAGE)["pack_frames"].as_u64().unwrap() >= 130;
    wait_until("the plan to be retrained", knows_the_change);

    host.run(&["image", "trace", "clear", IMAGE]);
    add_boots(&host, IMAGE, &[&usual, &usual]);
    let before = host.json(&["image", "train", IMAGE]);
    boot(&host, &slightly, &data);
    boot(&host, &slightly, &data);
    wait_for_the_trainer(&host);
    assert_eq!(plan(&host, IMAGE), before);
}

/// Boots are considered in order, so another image's plan shows that the daemon is through with
/// all boots so far.
fn wait_for_the_trainer(host: &Host) {
    host.import("other", &disk(1));
    for _ in 0..2 {
        let mut vm = Vm::clone_of(host, "other", &["--preload", "off"]);
        vm.client.read(0, FRAME);
        vm.detach();
    }
    wait_until("the other image's plan", || !plan(host, "other").is_null());
}

#[test]
fn a_plan_from_a_relative_outlasts_looks_into_the_image_and_yields_to_its_boots() {
    let mut host = Host::new();
    let usual = scattered(0, 100);
    let data = trained(&host, &[&usual]);
    host.import("new", &data);
    host.start();
    let run_twice = |frames: &[usize]| {
        for _ in 0..2 {
            let mut vm = Vm::clone_of(&host, "new", &[]);
            vm.read(frames, &data);
            vm.detach();
        }
    };
    run_twice(&scattered(200, 30));
    wait_for_the_trainer(&host);
    assert_eq!(plan(&host, "new")["basis"]["kind"], "matched");

    run_twice(&usual);
    wait_until("its own plan", || {
        let plan = plan(&host, "new");
        plan["basis"]["kind"] == "trained" && plan["groups"][0]["frames"] == 100
    });
}

#[test]
fn a_flood_of_short_runs_neither_evicts_the_boots_nor_takes_their_place_in_the_plan() {
    let mut host = Host::new();
    let usual = scattered(0, 200);
    let fork = scattered(300, 10);
    let data = trained(&host, &[&usual, &usual]);
    for _ in 0..2 {
        add_boots(&host, IMAGE, &[&fork[..]; 60]);
    }
    let kept = boots(&host, IMAGE);
    let real = kept.iter().filter(|boot| boot["reads"] == 200);
    assert_eq!((kept.len(), real.count()), (100, 2));

    host.start();
    boot(&host, &fork, &data);
    wait_for_pack_of(&host, 210);
    assert_eq!(plan(&host, IMAGE)["groups"][0]["frames"], 200);
}

#[test]
fn neither_a_look_nor_an_unrecorded_run_replaces_a_volumes_last_boot() {
    let mut host = Host::new();
    let data = disk(0);
    host.import(IMAGE, &data);
    host.configure("auto-train = false");
    host.start();
    let usual = scattered(0, 100);
    let mut vm = Vm::clone_of(&host, IMAGE, &[]);
    vm.read(&usual, &data);
    let mut vm = Vm::attach(&host, vm.detach(), &["--record", "off"]);
    vm.read(&scattered(200, 100), &data);
    let mut vm = Vm::attach(&host, vm.detach(), &[]);
    assert_eq!(boots(&host, IMAGE).len(), 1);
    vm.wait_for("state", "loaded");
    vm.read(&[310], &data);

    let cold = cold(&host);
    let mut vm = Vm::attach(&cold, vm.detach(), &[]);
    vm.wait_for("state", "loaded");
    assert_eq!(vm.preload()["frames"], 100);
    vm.hit(&usual, &data);
}

#[test]
fn a_trace_is_stored_when_its_time_is_up_and_a_restart_is_no_boot() {
    let mut host = Host::new();
    let data = disk(0);
    host.import(IMAGE, &data);
    host.configure("trace-seconds = 1");
    host.start();
    let mut vm = Vm::clone_of(&host, IMAGE, &[]);
    vm.read(&[3], &data);
    vm.wait_for("recording", false);
    assert_eq!(boots(&host, IMAGE).len(), 1);

    let name = vm.name.clone();
    drop(vm);
    host.restart();
    let socket = host.volume_status(&name)["socket"].clone();
    Client::connect(Path::new(socket.as_str().unwrap())).read(0, FRAME);
    host.run(&["detach", &name]);
    assert_eq!(boots(&host, IMAGE).len(), 1);
}

#[test]
fn an_attachment_that_reads_nothing_is_no_boot() {
    let mut host = Host::new();
    host.import(IMAGE, &disk(0));
    host.start();
    Vm::clone_of(&host, IMAGE, &[]).detach();
    assert_eq!(boots(&host, IMAGE).len(), 0);
}

#[test]
fn a_volume_that_moves_preloads_its_own_last_boot_and_teaches_its_image_nothing() {
    let mut host = Host::new();
    let mut data = trained(&host, &[&scattered(0, 50)]);
    host.start();
    let mut vm = Vm::clone_of(&host, IMAGE, &[]);
    let installed = 40 * FRAME..120 * FRAME;
    data[installed.clone()].copy_from_slice(&disk(7)[installed]);
    for frame in 40..120 {
        vm.client
            .write((frame * FRAME) as u64, &data[frame * FRAME..][..FRAME]);
    }
    let own = scattered(20, 100);
    let mut vm = Vm::attach(&host, vm.detach(), &[]);
    vm.read(&own, &data);
    let name = vm.detach();
    assert_eq!(boots(&host, IMAGE).len(), 1);

    let cold = cold(&host);
    let mut vm = Vm::attach(&cold, name, &[]);
    wait_until("its own frames", || {
        let status = vm.preload();
        status["state"] == "loaded" && status["frames"].as_u64().unwrap() >= 100
    });
    assert_eq!(vm.preload()["plan"], "its last boot");
    vm.hit(&own, &data);
}

#[test]
fn what_a_volume_read_after_its_boot_follows_it_to_another_host() {
    let mut host = Host::new();
    let data = disk(0);
    host.import(IMAGE, &data);
    host.configure("trace-seconds = 1");
    host.start();
    let mut vm = Vm::clone_of(&host, IMAGE, &[]);
    vm.read(&[0], &data);
    vm.wait_for("recording", false);
    let hot: Vec<usize> = (100..300).step_by(5).collect();
    vm.read(&hot, &data);

    let cold = cold(&host);
    let mut vm = Vm::attach(&cold, vm.detach(), &[]);
    vm.wait_for("working_set_frames", 41);
    vm.wait_for("working_set_frames_left", 0);
    vm.hit(&hot, &data);
}
