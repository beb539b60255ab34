//! `repair` on a store that has no mirrors, and on damage that no mirror covers.

use serde_json::json;

use super::metadata::{Family, Harm, file, keys_in, newest};
use super::*;

fn contents(host: &Host) -> Vec<(String, Vec<u8>)> {
    let keys = keys_in(host).into_iter();
    keys.map(|key| (key.clone(), fs::read(file(host, &key)).unwrap()))
        .collect()
}

/// Repairs after a dry run, which must change nothing and foresee each step. Returns the steps that
/// do more than add a mirror.
#[track_caller]
fn repair(host: &Host, arguments: &[&str]) -> Vec<Value> {
    let steps = |more: &[&str], outcome: &str| {
        let mut report = host.json(&[&["repair"], arguments, more].concat());
        let mut steps = std::mem::take(report["steps"].as_array_mut().unwrap());
        steps.retain(|step| step["problem"] != "has not been written");
        steps
            .iter_mut()
            .for_each(|step| assert_eq!(step["outcome"].take(), outcome));
        steps
    };
    let before = contents(host);
    let planned = steps(&["--dry-run"], "planned");
    assert!(contents(host) == before, "a dry run changed the store");
    assert_eq!(steps(&[], "done"), planned);
    let after = contents(host);
    // New manifests delete those before them. Only one that is damaged or in doubt must be kept.
    let is_superseded = |key: &str| {
        let Some((stream, _)) = key.split_once("/manifests/") else {
            return false;
        };
        let folder = format!("{stream}/manifests/");
        let content = |key: &str| before.iter().find(|it| it.0 == key).map(|it| &it.1);
        let original = key.trim_end_matches(".mirror");
        if content(original) == content(&format!("{original}.mirror")) {
            return content(key).is_some_and(|bytes| bytes.starts_with(b"FBLK"));
        }
        let mut others = before
            .iter()
            .map(|(other, _)| other.trim_end_matches(".mirror"));
        others.any(|other| other.starts_with(&folder) && other > key)
    };
    for (key, bytes) in before.iter().filter(|(key, _)| !is_superseded(key)) {
        assert!(after.iter().any(|(_, kept)| kept == bytes), "{key} is gone");
    }
    planned
}

#[test]
fn a_store_without_mirrors_is_sound_and_gets_them() {
    let family = Family::without_mirrors();
    let host = family.copy();
    assert_says(
        &host.run(&["check"]),
        &["would add a mirror of 9 keys", "0 problems"],
    );
    assert_eq!(repair(&host, &[]), Vec::<serde_json::Value>::new());
    assert_eq!(host.run(&["repair"]), "nothing needs repair");
    family.assert_whole(&host);
}

#[test]
fn any_one_key_without_a_mirror_is_repaired_with_no_data_lost() {
    let family = Family::without_mirrors();
    let harms = [Harm::FlipBit, Harm::Overwrite, Harm::Delete];
    for (key, harm) in family
        .metadata()
        .iter()
        .flat_map(|key| harms.map(|harm| (key, harm)))
    {
        // The store's identity, and a manifest that is gone without a trace, have their own tests.
        if key == "store" || key.contains("/manifests/") && harm == Harm::Delete {
            continue;
        }
        println!("{harm:?} {key}");
        let host = family.copy();
        harm.apply(&file(&host, key));
        let steps = repair(&host, &["--force"]);
        assert_eq!(steps.len(), 1, "{steps:?}");
        if harm == Harm::FlipBit {
            assert_eq!(steps[0]["action"], "correct one flipped bit");
            assert_eq!(
                fs::read(file(&host, key)).unwrap(),
                fs::read(file(&family.host, key)).unwrap()
            );
            continue;
        }

        host.run(&["volume", "gc", "web"]);
        assert_same(&host.export("db"), &family.snapshot);
        assert_same(&host.export("web@s"), &family.snapshot);
        assert_same(&host.export("web"), &family.web);
        host.refuse(&["image", "rm", "base"], "volume web");
    }
}

#[test]
fn a_volume_with_no_manifest_left_keeps_its_data_and_its_snapshots() {
    let family = Family::made_by(Host::new());
    let host = family.copy();
    host.run(&["volume", "rm", "db"]);
    fs::remove_dir_all(stream_of(&host, "volume", "web").join("manifests")).unwrap();
    host.refuse(&["export", "web", "web.raw"], "foreblk repair");

    // With no manifest, nothing says that its last host has let go.
    let refused = host.output(&["repair", "web"]);
    assert_eq!(refused.status.code(), Some(1));
    assert_says(
        &String::from_utf8_lossy(&refused.stdout),
        &["may be serving", "--force"],
    );
    let steps = repair(&host, &["web", "--force"]);
    assert_says(
        steps[0]["lost"].as_str().unwrap(),
        &["volume resize", "recovered-"],
    );
    host.run(&["volume", "resize", "web", "2M"]);
    host.run(&["volume", "gc", "web"]);
    assert_same(&host.export("web"), &family.web);
    let snapshot = host.json(&["volume", "show", "web"])["snapshots"][0].take();
    let snapshot = format!("web@{}", snapshot.as_str().unwrap());
    assert_same(&host.export(&snapshot), &family.snapshot);
}

#[test]
fn an_older_manifest_does_not_pass_for_one_that_is_gone() {
    let mut host = started_small(Host::new());
    host.run(&["volume", "create", "web", "--size", "1M"]);
    let manifests = stream_of(&host, "volume", "web").join("manifests");
    let first = newest(&manifests);
    let created = fs::read(&first).unwrap();
    let (mut disk, mut history) = (connect(&host, &["web"]), History::blank(MIB));
    history.scatter(&mut disk, 5);
    host.run(&["volume", "sync", "web"]);
    host.kill();
    // The store goes back to the volume's first manifest, and keeps its objects.
    fs::remove_dir_all(&manifests).unwrap();
    fs::create_dir(&manifests).unwrap();
    fs::write(&first, created).unwrap();

    let other = started_small(host.sibling());
    // A failed attach writes a manifest of its own, which must not hide the loss.
    for _ in 0..2 {
        other.refuse(&["attach", "web", "--force"], "the newest manifest");
    }
    assert_eq!(repair(&other, &["--force"]).len(), 1);
    assert_same(&read_all(&mut connect(&other, &["web"])), &history.now());
}

#[test]
fn a_hole_leaves_the_prefix_before_it_and_a_snapshot_of_the_rest() {
    for harm in [Harm::Delete, Harm::Overwrite] {
        let mut host = started_small(Host::new());
        let (mut disk, mut history) = new_volume(&host, "web", MIB);
        for frame in 0..12 {
            history.write(&mut disk, frame * FRAME, FRAME);
            host.run(&["volume", "sync", "web"]);
        }
        host.kill();
        harm.apply(&files_in(&stream_of(&host, "volume", "web").join("objects"))[2]);

        let other = started_small(host.sibling());
        other.refuse(&["export", "web", "web.raw"], "foreblk repair");
        other.refuse(&["repair"], "not repaired");
        let steps = repair(&other, &["web", "--force"]);
        assert_says(
            steps[0]["lost"].as_str().unwrap(),
            &["from object 3 on", "web@after-hole-1-12"],
        );

        let (mut disk, mut prefix) = (connect(&other, &["web"]), History::over(history.after(2)));
        assert_same(&read_all(&mut disk), &prefix.base);
        prefix.scatter(&mut disk, 5);
        other.run(&["volume", "gc", "web"]);
        other.run(&["detach", "web"]);
        assert_same(&other.export("web"), &prefix.now());
        let mut rest = history.now();
        rest[2 * FRAME..3 * FRAME].fill(0);
        assert_same(&other.export("web@after-hole-1-12"), &rest);
    }
}

#[test]
fn lost_data_is_reported_and_fails_the_repair() {
    let host = Host::new();
    new_clone(&host, "web", MIB);
    Harm::Delete.apply(&newest(
        &stream_of(&host, "image", "web-image").join("objects"),
    ));
    for arguments in [
        &["repair", "--json"][..],
        &["repair", "web", "--dry-run", "--json"],
    ] {
        let output = host.output(arguments);
        assert_eq!(output.status.code(), Some(1));
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report["steps"][0]["outcome"], "unrepaired");
        assert_says(
            report["steps"][0]["lost"].as_str().unwrap(),
            &["0..1048576"],
        );
    }
    host.refuse(&["repair", "other"], "no image or volume named other");
}

#[test]
fn an_unreadable_hold_or_intent_keeps_data_before_and_after_its_repair() {
    let host = started_small(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    let stream = stream_of(&host, "volume", "web");
    let id = stream.file_name().unwrap().to_str().unwrap();
    let unfinished = "0".repeat(32);
    for path in [
        stream.join(format!("holds/{:032x}", 7)),
        file(&host, &format!("work/{id}/{unfinished}")),
        file(&host, &format!("work/{unfinished}/{unfinished}")),
        file(
            &host,
            &format!("streams/{unfinished}/objects/{:016x}-{:016x}", 0, 1),
        ),
    ] {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        Harm::Overwrite.apply(&path);
    }
    for _ in 0..2 {
        history.fill(&mut disk);
        host.run(&["volume", "sync", "web"]);
    }
    host.refuse(&["volume", "gc", "web"], "foreblk repair");

    assert_eq!(host.json(&["repair"])["steps"].as_array().unwrap().len(), 1);
    let collected = host.json(&["volume", "gc", "web"]);
    assert_eq!(
        (&collected["deleted_objects"], &collected["leftovers"]),
        (&json!(0), &json!(0))
    );
    assert_ne!(collected["deferred_objects"], 0);
    host.run(&["check"]);
}

/// The originals in one of a stream's folders, in a server's bucket.
fn originals_in(server: &S3Server, folder: &str) -> Vec<PathBuf> {
    let mut files = files_in(&server.objects_dir());
    files.retain(|file| file.parent().unwrap().ends_with(folder) && file.extension().is_none());
    files
}

#[test]
fn a_repair_that_is_cut_short_never_opens_the_volume_across_its_hole() {
    for (harm, cut_at) in [
        (Harm::Delete, "/manifests/"),
        (Harm::Delete, "-000000000000000c"),
        (Harm::Overwrite, "-000000000000000c"),
    ] {
        let server = S3Server::start();
        let proxy = Proxy::start(&server);
        let mut host = started_small(Host::on_s3(proxy.env()));
        let (mut disk, mut history) = new_volume(&host, "web", 16 * MIB);
        // Objects of this size are not merged.
        for part in 0..12 {
            history.write(&mut disk, part * MIB, MIB / 2);
            host.run(&["volume", "sync", "web"]);
        }
        host.kill();
        harm.apply(&originals_in(&server, "objects")[2]);

        let (other, denied) = (host.sibling(), Fault::error(403, "AccessDenied"));
        let cut = proxy.inject(denied, move |r| r.is_put() && r.key.contains(cut_at));
        other.refuse(&["repair", "--force"], "AccessDenied");
        drop(cut);
        if cut_at == "/manifests/" {
            // The volume was not taken from its host.
            other.refuse(&["repair"], "not repaired");
            other.run(&["repair", "--force"]);
        }
        other.run(&["repair"]);
        other.run(&["volume", "gc", "web"]);
        assert_same(&other.export("web"), &history.after(2));
        let mut rest = history.now();
        rest[2 * MIB..3 * MIB].fill(0);
        assert_same(&other.export("web@after-hole-1-12"), &rest);
    }
}

#[test]
fn a_checkpoint_is_rebuilt_from_all_of_its_own_history_and_no_other() {
    let (source, target) = (started_small(Host::new()), started_small(Host::new()));
    let (mut disk, mut history) = new_volume(&source, "web", MIB);
    let mut append = |frames: std::ops::Range<usize>| {
        for frame in frames {
            history.write(&mut disk, frame * FRAME, FRAME);
            source.run(&["volume", "sync", "web"]);
        }
    };
    let lose_checkpoint = |ending: &str| {
        let files = files_in(&stream_of(&target, "volume", "web").join("checkpoints"));
        let name = format!("{:016x}-{ending:0>16}", 1);
        let lost = files.iter().filter(|f| f.file_stem().unwrap() == &*name);
        assert_eq!(lost.map(|file| Harm::Overwrite.apply(file)).count(), 2);
        target.run(&["repair"]);
    };

    // A replica's lineage starts at its last object.
    append(0..3);
    source.run(&["replicate", "web", target.store()]);
    lose_checkpoint("3");
    let replica = target.export("web");

    // After the failover, other objects have the numbers of those that the clone starts from.
    append(3..5);
    assert_same(&replica, &history.after(3));
    source.run(&["snapshot", "create", "web@s"]);
    source.run(&["volume", "create", "db", "--from", "web@s"]);
    source.run(&["replicate", "db", target.store()]);
    let (mut disk, mut failed_over) = (connect(&target, &["web"]), History::over(replica));
    failed_over.write(&mut disk, 8 * FRAME, FRAME);
    target.run(&["volume", "sync", "web"]);
    lose_checkpoint("5");
    assert_same(&target.export("db"), &history.now());
    assert_same(&target.export("web"), &failed_over.now());
}

#[test]
fn what_is_removed_during_a_check_or_a_repair_is_no_damage_and_stays_removed() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (host, slow) = (Host::on_s3(server.env()), Host::on_s3(proxy.env()));
    host.import("base", &random_bytes(1, MIB));
    let pauses = ["/manifests/", "/checkpoints/"];
    for (command, folder) in ["check", "repair"]
        .into_iter()
        .flat_map(|command| pauses.map(|folder| (command, folder)))
    {
        new_clone(&host, "web", MIB);
        host.run(&["volume", "create", "db", "--from", "base"]);
        // It has read the names, and is at the first of them.
        let pause = proxy.stall(move |request| request.key.contains(folder));
        let running = spawn(&slow, &[command]);
        pause.wait_for_hits(1);
        for removal in ["volume rm db", "volume rm web", "image rm web-image"] {
            host.run(&Vec::from_iter(removal.split(' ')));
        }
        let left = files_in(&server.objects_dir());
        drop(pause);
        succeeds(running);
        assert_eq!(files_in(&server.objects_dir()), left);
    }
}

#[test]
fn a_volume_that_gets_its_name_during_a_repair_gets_no_second_one() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (host, slow) = (Host::on_s3(server.env()), Host::on_s3(proxy.env()));
    host.run(&["volume", "create", "web", "--size", "1M"]);
    lose_name(server.objects_dir(), "volumes/web");
    let pause = proxy.stall(|request| request.key.contains("/manifests/"));
    let running = spawn(&slow, &["repair"]);
    pause.wait_for_hits(1);
    host.run(&["repair"]);
    drop(pause);
    succeeds(running);
    assert_eq!(pointers_of(server.objects_dir(), "volumes").len(), 1);
}

#[test]
fn a_snapshot_that_has_lost_an_object_keeps_the_rest_when_its_manifest_is_lost_too() {
    let host = started_small(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    for frame in 0..2 {
        history.write(&mut disk, frame * FRAME, FRAME);
        host.run(&["volume", "sync", "web"]);
    }
    host.run(&["snapshot", "create", "web@s"]);
    history.fill(&mut disk);
    host.run(&["detach", "web"]);
    let stream = stream_of(&host, "volume", "web");
    let objects = files_in(&stream.join("objects"));
    Harm::Delete.apply(&objects[0]);
    fs::remove_dir_all(stream.join("manifests")).unwrap();

    host.refuse(&["repair", "--force"], "not repaired");
    host.run(&["volume", "gc", "web"]);
    assert!(objects[1].exists());
    assert_same(&host.export("web"), &history.now());
}

#[test]
fn a_checkpoint_that_is_passed_over_is_set_aside_before_it_is_replaced() {
    let host = started_small(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.scatter(&mut disk, 5);
    host.run(&["detach", "web"]);
    let stream = stream_of(&host, "volume", "web");
    // With a manifest, the checkpoint would be rebuilt before the volume is looked at.
    fs::remove_dir_all(stream.join("manifests")).unwrap();
    let original = newest(&stream.join("checkpoints"));
    let copies = [original.with_extension("mirror"), original];
    for (copy, damage) in copies.iter().zip(["one", "another"]) {
        assert!(copy.exists());
        fs::write(copy, damage).unwrap();
    }

    assert_eq!(repair(&host, &["web", "--force"]).len(), 1);
    let kept = files_in(&file(&host, "set-aside"));
    let kept = Vec::from_iter(kept.iter().map(|file| fs::read_to_string(file).unwrap()));
    assert_eq!(kept, ["another", "one"]);
    host.run(&["volume", "resize", "web", "1M"]);
    assert_same(&host.export("web"), &history.now());
}

#[test]
fn a_repair_after_a_takeover_that_failed_must_be_forced_too() {
    for damaged in ["objects", "manifests"] {
        let mut old = started_small(Host::new());
        let (mut disk, mut history) = new_volume(&old, "web", MIB);
        for frame in 0..2 {
            history.write(&mut disk, frame * FRAME, FRAME);
            old.run(&["volume", "sync", "web"]);
        }
        old.kill();
        let stream = stream_of(&old, "volume", "web");
        let last_object = newest(&stream.join("objects"));
        let intact = fs::read(&last_object).unwrap();
        Harm::Overwrite.apply(&last_object);
        let new = started_small(old.sibling());
        new.refuse(&["attach", "web", "--force"], "foreblk repair");
        if damaged == "manifests" {
            fs::write(&last_object, intact).unwrap();
            for manifest in files_in(&stream.join("manifests")) {
                Harm::Overwrite.apply(&manifest);
            }
        }

        let refused = new.output(&["repair"]);
        assert_eq!(refused.status.code(), Some(1));
        let said = String::from_utf8_lossy(&refused.stdout);
        assert_says(&said, &["may be serving", "--force"]);
        new.run(&["repair", "--force"]);
        let kept = if damaged == "objects" { 1 } else { 2 };
        assert_same(&new.export("web"), &history.after(kept));
    }
}

#[test]
fn a_volume_whose_lost_name_has_been_used_again_gets_another() {
    let family = Family::made_by(Host::new());
    let host = family.copy();
    let recovered = format!("recovered-{}", id_of(&host, "volume", "db"));
    lose_name(host.store(), "volumes/db");
    host.run(&["volume", "create", "db", "--size", "1M"]);
    host.run(&["repair"]);
    assert_same(&host.export(&recovered), &family.snapshot);
    assert_same(&host.export("db"), &vec![0; MIB]);
}
