//! `image warm`

use super::*;

#[test]
fn a_warmed_host_misses_nothing_of_the_boot_or_with_all_of_the_image() {
    let mut host = Host::new();
    let frames = scattered(100, 50);
    let data = trained(&host, &[&frames]);
    host.start();
    let warmed = host.json(&["image", "warm", IMAGE]);
    assert_eq!(warmed["cached_bytes"], 50 * FRAME);
    assert_eq!(warmed["downloaded_bytes"], plan(&host, IMAGE)["pack_bytes"]);
    assert_eq!(host.json(&["image", "warm", IMAGE])["downloaded_bytes"], 0);
    let mut vm = Vm::clone_of(&host, IMAGE, &["--preload", "off"]);
    vm.hit(&frames, &data);

    let warmed = host.json(&["image", "warm", IMAGE, "--all"]);
    assert_eq!(warmed["cached_bytes"], FRAMES * FRAME);
    vm.hit(&scattered(0, FRAMES), &data);
}

#[test]
fn warming_fails_unless_the_image_ends_up_in_the_cache() {
    let mut host = Host::new();
    host.import(IMAGE, &disk(0));
    host.import("small", &disk(1)[..FRAME]);
    host.refuse(&["image", "warm", IMAGE], "foreblk serve");
    host.start_with(&["--cache-size", "16M"]);
    host.refuse(&["image", "warm", "absent"], "no image named absent");
    host.refuse(&["image", "warm", IMAGE], "has no boot plan");
    host.refuse(&["image", "warm", IMAGE, "--all"], "raise cache-size");
    fs::remove_dir_all(learned(&host, "small").with_file_name("objects")).unwrap();
    host.refuse(
        &["image", "warm", "small", "--all"],
        "did not reach the cache",
    );
}
