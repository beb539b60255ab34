//! One damaged or missing record or checkpoint costs nothing, and stray files are no damage.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::*;
use crate::common::host::succeed;
use crate::common::released_binary;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Harm {
    FlipBit,
    Overwrite,
    Delete,
}

impl Harm {
    pub fn apply(self, file: &Path) {
        match self {
            Self::FlipBit => {
                let mut bytes = fs::read(file).unwrap();
                let middle = bytes.len() / 2;
                bytes[middle] ^= 4;
                fs::write(file, bytes).unwrap();
            }
            Self::Overwrite => fs::write(file, "not what was stored").unwrap(),
            Self::Delete => fs::remove_file(file).unwrap(),
        }
    }
}

/// A store with the image `base`, its clone `web`, the snapshot `web@s` and that one's clone `db`.
/// `web` has been grown and collected, so only its newest manifest and checkpoint describe it.
pub struct Family {
    pub host: Host,
    pub base: Vec<u8>,
    pub snapshot: Vec<u8>,
    pub web: Vec<u8>,
}

impl Family {
    pub fn made_by(mut host: Host) -> Self {
        host = started_small(host);
        let base = random_bytes(1, MIB);
        host.import("base", &base);
        host.run(&["volume", "create", "web", "--from", "base"]);
        let (mut disk, mut history) = (connect(&host, &["web"]), History::over(base.clone()));
        let mut churn = || {
            for length in [8 * FRAME, 7 * FRAME] {
                history.write(&mut disk, 0, length);
                host.run(&["volume", "sync", "web"]);
            }
            host.run(&["volume", "gc", "web"]);
            history.now()
        };
        let snapshot = churn();
        host.run(&["snapshot", "create", "web@s"]);
        let mut web = churn();
        drop(disk);
        host.run(&["volume", "resize", "web", "2M"]);
        web.resize(2 * MIB, 0);
        host.run(&["detach", "web"]);
        host.run(&["volume", "create", "db", "--from", "web@s"]);
        host.stop();
        Self {
            host,
            base,
            snapshot,
            web,
        }
    }

    /// A new host on a copy of the store.
    pub fn copy(&self) -> Host {
        let host = Host::new();
        succeed(
            host.program("cp")
                .args(["-a", self.host.store(), host.store()]),
        );
        host
    }

    /// The keys of every record and checkpoint that is in force, with any mirrors.
    pub fn metadata(&self) -> Vec<String> {
        let all = keys_in(&self.host);
        let superseded = |key: &String| {
            let (folder, _) = key.rsplit_once('/').unwrap();
            let later = |other: &String| other.starts_with(folder) && other > key;
            folder.ends_with("/manifests") && all.iter().any(|o| later(o) && !o.starts_with(key))
        };
        let wanted = |key: &&String| {
            key.contains('/') && !key.contains("/objects/") && !key.contains("/learned/")
        };
        let keys = all.iter().filter(wanted).filter(|key| !superseded(key));
        keys.cloned().collect()
    }

    #[track_caller]
    pub fn assert_whole(&self, host: &Host) {
        assert_same(&host.export("web"), &self.web);
        assert_same(&host.export("web@s"), &self.snapshot);
        assert_same(&host.export("db"), &self.snapshot);
        assert_same(&host.export("base"), &self.base);
    }
}

pub fn released() -> Host {
    let mut host = Host::new();
    host.install(released_binary());
    host
}

pub fn keys_in(host: &Host) -> Vec<String> {
    let files = files_in(Path::new(host.store())).into_iter();
    let keys = files.map(|file| {
        file.strip_prefix(host.store())
            .unwrap()
            .display()
            .to_string()
    });
    keys.filter(|key| !key.starts_with('.')).collect()
}

pub fn file(host: &Host, key: &str) -> PathBuf {
    Path::new(host.store()).join(key)
}

/// The last original in a folder.
pub fn newest(folder: &Path) -> PathBuf {
    let mut files = files_in(folder).into_iter();
    files.rfind(|file| file.extension().is_none()).unwrap()
}

#[test]
fn any_one_record_or_checkpoint_can_be_lost_and_is_then_repaired_exactly() {
    let family = Family::made_by(Host::new());
    let keys = family.metadata();
    assert_eq!(keys.len(), 22, "{keys:#?}");
    for (key, harm) in keys
        .iter()
        .flat_map(|key| [(key, Harm::Overwrite), (key, Harm::Delete)])
    {
        println!("{harm:?} {key}");
        let host = family.copy();
        harm.apply(&file(&host, key));
        let is_mirror = key.contains("mirror");
        // Only `repair` brings back a name that is gone.
        if !is_mirror && (harm == Harm::Overwrite || key.starts_with("streams/")) {
            family.assert_whole(&host);
            host.refuse(&["image", "rm", "base"], "volume web");
        }
        let checked = host.output(&["check"]);
        assert_eq!(checked.status.success(), is_mirror && harm == Harm::Delete);
        let expected = if checked.status.success() {
            "mirror of 1 key"
        } else {
            key
        };
        assert_says(&String::from_utf8_lossy(&checked.stdout), &[expected]);

        let steps = host.json(&["repair"])["steps"].take();
        assert_eq!(steps.as_array().unwrap().len(), 1, "{steps}");
        assert_eq!(
            (&steps[0]["key"], &steps[0]["lost"]),
            (&key[..].into(), &Value::Null)
        );
        let stored = |host| fs::read(file(host, key)).unwrap();
        assert_eq!(stored(&host), stored(&family.host));
        let kept = files_in(&file(&host, "set-aside"));
        assert_eq!(kept.len(), usize::from(harm == Harm::Overwrite));
    }
}

#[test]
fn a_volume_is_served_collected_and_removed_past_damage_without_a_repair() {
    let family = Family::made_by(Host::new());
    let host = started_small(family.copy());
    let stream = stream_of(&host, "volume", "web");
    for folder in ["epochs", "manifests", "checkpoints"] {
        Harm::Overwrite.apply(&newest(&stream.join(folder)));
    }
    Harm::Delete.apply(&newest(&stream.join("holds")));
    for key in ["volumes/web", "images/base"] {
        Harm::Overwrite.apply(&file(&host, key));
    }

    assert_eq!(host.json(&["volume", "list"])[1]["snapshots"][0], "s");
    assert_same(&read_all(&mut connect(&host, &["web"])), &family.web);
    host.run(&["volume", "gc", "web"]);
    host.refuse(&["snapshot", "rm", "web@s"], "volume db");
    host.run(&["detach", "web"]);
    family.assert_whole(&host);
    for command in [
        "volume rm db",
        "snapshot rm web@s",
        "volume rm web",
        "image rm base",
    ] {
        host.run(&Vec::from_iter(command.split(' ')));
    }
    assert_eq!(keys_in(&host), ["probe"]);
}

#[test]
fn a_claim_that_is_damaged_or_gone_still_fences_and_does_not_stop_its_owner() {
    for harm in [Harm::Overwrite, Harm::Delete] {
        let old = started_small(Host::new());
        let new = started_small(old.sibling());
        let (mut old_disk, mut history) = new_volume(&old, "web", MIB);
        history.scatter(&mut old_disk, 5);
        old.run(&["volume", "sync", "web"]);
        let mut disk = connect(&new, &["web", "--force"]);
        harm.apply(&newest(&stream_of(&new, "volume", "web").join("epochs")));

        history.fork().scatter(&mut old_disk, 1);
        old.refuse(&["volume", "sync", "web"], "fenced");
        old.sibling().refuse(&["volume", "rm", "web"], "--force");
        history.scatter(&mut disk, 5);
        new.run(&["volume", "sync", "web"]);
        assert_same(&old.sibling().export("web"), &history.now());
    }
}

#[test]
fn a_lost_claim_without_a_mirror_needs_force_from_all_but_the_host_that_has_the_log() {
    for harm in [Harm::Overwrite, Harm::Delete] {
        let mut host = started_small(released());
        let (mut disk, mut history) = new_volume(&host, "web", MIB);
        history.scatter(&mut disk, 5);
        host.kill();
        harm.apply(&newest(&stream_of(&host, "volume", "web").join("epochs")));

        let other = started_small(host.sibling());
        other.refuse(&["attach", "web"], "an unknown host");
        host.install(env!("CARGO_BIN_EXE_foreblk"));
        host.restart();
        assert_same(&read_all(&mut reconnect(&host, "web")), &history.now());
        let stream = stream_of(&host, "volume", "web");
        harm.apply(&newest(&stream.join("epochs")));
        harm.apply(&newest(&stream.join("mirror/epochs")));
        other.run(&["volume", "rm", "web", "--force"]);
        assert_eq!(bytes_in(&stream), 0);
    }
}

#[test]
fn the_release_works_beside_mirrors_and_none_that_it_leaves_comes_into_force() {
    let family = Family::made_by(Host::new());
    let mut old = family.copy();
    old.install(released_binary());
    let (new, old) = (Host::on(old.store()), started_small(old));
    old.run(&["volume", "gc", "web"]);
    old.run(&["check"]);
    family.assert_whole(&old);

    old.run(&["volume", "rm", "db"]);
    old.run(&["snapshot", "rm", "web@s"]);
    let mut history = History::over(family.web.clone());
    history.fill(&mut connect(&old, &["web"]));
    old.run(&["detach", "web"]);
    let stream = stream_of(&old, "volume", "web");
    assert_eq!(files_in(&stream.join("mirror/holds")).len(), 1);
    assert_eq!(
        new.json(&["volume", "show", "web"])["snapshots"],
        serde_json::json!([])
    );
    assert_same(&new.export("web"), &history.now());
    new.run(&["check"]);

    // With the release's own records gone, the older mirrors are all that is left.
    for folder in ["checkpoints", "manifests"] {
        let files = files_in(&stream.join(folder)).into_iter();
        let (originals, mirrors): (Vec<_>, Vec<_>) = files.partition(|f| f.extension().is_none());
        assert!(!mirrors.is_empty());
        let saved = Vec::from_iter(originals.iter().map(|file| fs::read(file).unwrap()));
        originals.iter().for_each(|file| Harm::Delete.apply(file));
        new.refuse(&["export", "web", "web.raw"], "foreblk repair");
        for (file, bytes) in originals.iter().zip(saved) {
            fs::write(file, bytes).unwrap();
        }
    }

    old.run(&["volume", "rm", "web"]);
    new.run(&["image", "rm", "base"]);
    assert_eq!(keys_in(&new), ["probe"]);
}

#[test]
fn stray_files_are_ignored_and_kept() {
    let family = Family::made_by(Host::new());
    let host = started_small(family.copy());
    let mut strays = Vec::new();
    let files = files_in(Path::new(host.store()));
    for original in &files {
        for ending in ["~", ".bak", " (copy)"] {
            let mut backup = original.clone().into_os_string();
            backup.push(ending);
            fs::copy(original, &backup).unwrap();
            strays.push(PathBuf::from(backup));
        }
    }
    let intents = file(&host, "intents");
    let folders = files.iter().flat_map(|file| file.ancestors().skip(1));
    for folder in folders
        .filter(|f| f.starts_with(host.store()))
        .chain([&*intents])
    {
        fs::create_dir_all(folder.join("@eaDir")).unwrap();
        let names: [&[u8]; 6] = [
            b"Thumbs.db",
            b".DS_Store",
            b"read me",
            b"caf\xe9",
            b"objects_$folder$",
            b"@eaDir/00000000000000ff-00000000000000ff",
        ];
        for name in names {
            strays.push(folder.join(OsStr::from_bytes(name)));
            fs::write(&strays[strays.len() - 1], "junk").unwrap();
        }
    }
    strays.push(file(&host, "volumes/README"));
    fs::write(&strays[strays.len() - 1], "junk").unwrap();

    let quietly = |command: &str| {
        let output = host.output(&Vec::from_iter(command.split(' ')));
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{command}: {output:?}"
        );
        String::from_utf8(output.stdout).unwrap()
    };
    assert_eq!(quietly("volume list").lines().count(), 3);
    assert_eq!(quietly("image list").lines().count(), 2);
    assert_says(&quietly("check"), &["4 sources", "0 problems"]);
    assert_says(&quietly("repair"), &["nothing needs repair"]);
    quietly("replicate db replica");
    assert_same(&read_all(&mut connect(&host, &["web"])), &family.web);
    quietly("volume gc web");
    quietly("detach web");
    family.assert_whole(&host);
    for command in [
        "volume rm db",
        "snapshot rm web@s",
        "volume rm web",
        "image rm base",
    ] {
        quietly(command);
    }
    quietly("volume create other --size 1M");
    assert_eq!(host.json(&["volume", "gc", "other"])["leftovers"], 0);
    quietly("volume rm other");

    strays.push(file(&host, "probe"));
    strays.sort();
    strays.dedup();
    assert_eq!(files_in(Path::new(host.store())), strays);
}
