//! What the bucket's operator changes is damage: it is reported, and never served.

use super::*;

const STORED_CHUNK: usize = 4096 + 32;

fn object_of(host: &Host, image: &str) -> PathBuf {
    files_in(&stream_of(host, "image", image).join("objects")).remove(0)
}

#[test]
fn an_altered_swapped_or_transplanted_frame_fails_alone() {
    let mut host = encrypted(Host::new());
    let data = populate(&host);
    host.import("other", &random_bytes(2, MIB));
    let (file, other) = (object_of(&host, "base"), object_of(&host, "other"));
    let (mut bytes, other) = (fs::read(&file).unwrap(), fs::read(other).unwrap());
    // The frames do not compress, so this is the ninth of a frame's chunks.
    let within = |frame: usize| (16 * frame + 8) * STORED_CHUNK..(16 * frame + 9) * STORED_CHUNK;
    bytes[within(2).start + 99] ^= 1;
    bytes.copy_within(within(4), within(5).start);
    bytes[within(7)].copy_from_slice(&other[within(7)]);
    fs::write(&file, bytes).unwrap();

    host.start();
    let mut disk = connect(&host, "web");
    for (frame, expected) in data.chunks(FRAME).enumerate() {
        let read = disk.try_read((frame * FRAME) as u64, FRAME).ok();
        let intact = ![2, 5, 7].contains(&frame);
        assert!(read.as_deref() == intact.then_some(expected), "{frame}");
    }
    let checked = host.output(&["check", "base"]);
    assert!(!checked.status.success());
    assert!(holds(&checked.stdout, b"3 of its 16 frames are bad"));
    host.fail(&["export", "base", "out.raw"]);

    fs::write(&file, other).unwrap();
    host.fail(&["export", "base", "out.raw"]);
}

#[test]
fn a_swapped_transplanted_or_plain_record_is_never_believed_and_repair_mends_it() {
    let (host, plain) = (encrypted(Host::new()), Host::new());
    let mut second = host.sibling();
    second.set_store(plain.path("second").to_str().unwrap());
    second.run(&["key", "init"]);
    let data = populate(&host);
    for host in [&host, &second, &plain] {
        // With a name that a stray file might have.
        host.run(&["volume", "create", "db.prod", "--size", "2M"]);
    }
    let id = host.json(&["volume", "show", "db.prod"])["id"].to_string();
    let record = |host: &Host, name: &str| {
        files_in(&stream_of(host, "volume", name).join("manifests")).remove(0)
    };
    for (planted, cause) in [
        (record(&host, "web"), "fails authentication"),
        (record(&second, "db.prod"), "fails authentication"),
        (record(&plain, "db.prod"), "is not encrypted"),
    ] {
        fs::copy(&planted, record(&host, "db.prod")).unwrap();
        let shown = host.output(&["volume", "show", "db.prod", "--json"]);
        assert!(holds(&shown.stderr, cause.as_bytes()));
        assert!(holds(&shown.stdout, id.as_bytes()), "its mirror is read");
        host.fail(&["check"]);
        host.run(&["repair"]);
        host.run(&["check"]);
        assert!(host.export("db.prod") == [0; 2 * MIB]);
        let kept = contents(host.path("store/set-aside"));
        assert!(
            kept.into_values()
                .any(|kept| kept == fs::read(&planted).unwrap())
        );
    }

    let stream = stream_of(&host, "volume", "web");
    flip(&files_in(&stream.join("manifests"))[0], 40);
    let checkpoints = stream_of(&host, "image", "base").join("checkpoints");
    flip(&files_in(&checkpoints)[0], 40);
    assert!(host.export("web") == data);
    host.fail(&["check"]);
    host.run(&["repair"]);
    host.run(&["check"]);
}
