//! Packs: how they are fetched, how many are kept, and that nothing depends on them.

use std::process::Stdio;

use super::*;
use crate::common::proxy::{Proxy, Request};
use crate::common::s3::S3Server;

fn gets(folder: &'static str) -> impl Fn(&Request) -> bool {
    move |request| request.is_get() && request.key.contains(folder)
}

#[test]
fn the_pack_streams_while_the_volume_is_still_being_claimed() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = Host::on_s3(proxy.env());
    let frames = scattered(0, 200);
    let data = trained(&host, &[&frames]);
    host.run(&["volume", "create", "vm", "--from", IMAGE]);
    host.start();
    proxy.clear_log();

    let claim = proxy.stall(|request| request.is_put() && request.key.contains("/manifests/"));
    let mut attach = host
        .command(&["attach", "vm"])
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    wait_until("a request for the pack", || {
        proxy.count(gets("/packs/")) > 0
    });
    drop(claim);
    assert!(attach.wait().unwrap().success());

    let socket = host.volume_status("vm")["socket"].clone();
    let client = Client::connect(Path::new(socket.as_str().unwrap()));
    let mut vm = Vm {
        host: &host,
        name: "vm".into(),
        client,
    };
    vm.wait_for("state", "loaded");
    vm.hit(&frames, &data);
    assert!(
        proxy.count(gets("/packs/")) <= 10,
        "200 scattered frames take a few requests"
    );
    // The frames, and the table of the image's one object.
    let table_bytes = 28 + 16 + 4 * (FRAMES + 1);
    wait_until("the table", || {
        proxy.bytes_down(gets("/packs/")) - table_bytes == plan(&host, IMAGE)["pack_bytes"]
    });
    assert_eq!(proxy.count(gets("/objects/")), 0);
}

#[test]
fn a_plan_that_comes_late_still_spares_the_requests_for_frame_tables() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = Host::on_s3(proxy.env());
    trained(&host, &[&scattered(0, 20)]);
    host.start();
    proxy.clear_log();
    let late = proxy.stall(gets("/learned/plan"));
    let vm = Vm::clone_of(&host, IMAGE, &[]);
    drop(late);
    vm.wait_for("state", "loaded");
    assert_eq!(proxy.count(gets("/objects/")), 0);
}

#[test]
fn a_pack_of_several_parts_serves_its_whole_boot_and_is_replaced_as_one() {
    let mut host = Host::new();
    let (frames, data) = (
        scattered(0, 4200),
        random_bytes(1, 1 << 20).repeat(4200 / 16 + 1),
    );
    host.import(IMAGE, &data);
    add_boots(&host, IMAGE, &[&frames]);
    for files in [2, 4, 4] {
        assert_eq!(host.json(&["image", "train", IMAGE])["pack_frames"], 4200);
        assert_eq!(pack_files(&host, IMAGE).len(), files);
    }
    fs::remove_dir_all(learned(&host, IMAGE).with_file_name("objects")).unwrap();
    host.start_with(&["--cache-size", "512M", "--log-size", "64M"]);
    let mut vm = Vm::clone_of(&host, IMAGE, &[]);
    vm.wait_for("state", "loaded");
    vm.hit(&frames, &data);
}

#[test]
fn a_damaged_or_lost_pack_or_plan_costs_only_time_and_is_made_again() {
    let host = Host::new();
    let frames = scattered(0, 60);
    let data = trained(&host, &[&frames, &frames]);
    let scramble = |path: &Path| {
        let length = fs::metadata(path).unwrap().len() as usize;
        fs::write(path, random_bytes(3, length)).unwrap();
    };
    let pack = pack_files(&host, IMAGE).remove(0);
    scramble(&pack);
    boot(&cold(&host), &frames, &data);

    fs::remove_file(pack).unwrap();
    let second = cold(&host);
    boot(&second, &frames, &data);
    wait_until("a new pack", || pack_files(&host, IMAGE).len() == 1);
    wait_until("the training to end", || second.log().contains(" trained"));

    scramble(&learned(&host, IMAGE).join("plan"));
    assert!(plan(&host, IMAGE).is_null());
    let third = cold(&host);
    boot(&third, &frames, &data);
    wait_until("a new plan", || plan(&host, IMAGE)["pack_frames"] == 60);
}

#[test]
fn hosts_that_train_at_once_leave_a_working_plan_and_few_packs() {
    let host = Host::new();
    let frames = scattered(0, 60);
    let data = trained(&host, &[&frames]);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| host.sibling().run(&["image", "train", IMAGE]));
        }
    });
    assert!(pack_files(&host, IMAGE).len() <= 4);
    let cold = cold(&host);
    let mut vm = Vm::clone_of(&cold, IMAGE, &[]);
    vm.wait_for("state", "loaded");
    vm.hit(&frames, &data);

    host.run(&["image", "train", IMAGE]);
    assert_eq!(pack_files(&host, IMAGE).len(), 2);
}

#[test]
fn a_training_that_outlives_its_image_leaves_nothing_behind() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = Host::on_s3(proxy.env());
    trained(&host, &[&scattered(0, 20)]);
    let upload = proxy.stall(|request| request.is_put() && request.key.contains("/packs/"));
    std::thread::scope(|scope| {
        scope.spawn(|| host.refuse(&["image", "train", IMAGE], "was removed meanwhile"));
        upload.wait_for_hits(1);
        host.run(&["image", "rm", IMAGE]);
        drop(upload);
    });
    let mut find = host.program("find");
    find.arg(server.objects_dir())
        .args(["-type", "f", "-path", "*/learned/*"]);
    assert_eq!(crate::common::host::succeed(&mut find), "");
}
