//! One damaged or missing record or checkpoint costs nothing, and stray files are no damage.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::*;
use crate::common::host::succeed;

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

    /// As in a store that was too full for mirrors.
    pub fn without_mirrors() -> Self {
        let family = Self::made_by(Host::new());
        for key in keys_in(&family.host) {
            if key.ends_with(".mirror") {
                Harm::Delete.apply(&file(&family.host, &key));
            }
        }
        family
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
            let (folder, _) = key.rsplit_once('/').unwrap_or_default();
            let later = |other: &String| other.starts_with(folder) && other > key;
            folder.ends_with("/manifests") && all.iter().any(|o| later(o) && !o.starts_with(key))
        };
        let wanted = |key: &&String| {
            let is_record = !key.contains("/objects/") && !key.contains("/learned/");
            key.starts_with("store") || key.starts_with("streams/") && is_record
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
    assert_eq!(keys.len(), 18, "{keys:#?}");
    for (key, harm) in keys
        .iter()
        .flat_map(|key| [(key, Harm::Overwrite), (key, Harm::Delete)])
    {
        println!("{harm:?} {key}");
        let host = family.copy();
        harm.apply(&file(&host, key));
        let is_mirror = key.contains("mirror");
        if !is_mirror {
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
    for folder in ["manifests", "checkpoints"] {
        Harm::Overwrite.apply(&newest(&stream.join(folder)));
    }
    Harm::Delete.apply(&newest(&stream.join("holds")));
    for pointer in files_in(&file(&host, "names")) {
        Harm::Overwrite.apply(&pointer);
    }
    Harm::Overwrite.apply(&file(&host, "images/base"));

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
    assert_eq!(keys_in(&host), EMPTY_STORE);
}

#[test]
fn a_manifest_that_is_damaged_or_gone_still_fences_and_does_not_stop_its_owner() {
    for harm in [Harm::Overwrite, Harm::Delete] {
        let old = started_small(Host::new());
        let new = started_small(old.sibling());
        let (mut old_disk, mut history) = new_volume(&old, "web", MIB);
        history.scatter(&mut old_disk, 5);
        old.run(&["volume", "sync", "web"]);
        let mut disk = connect(&new, &["web", "--force"]);
        harm.apply(&newest(&stream_of(&new, "volume", "web").join("manifests")));

        history.fork().scatter(&mut old_disk, 1);
        old.refuse(&["volume", "sync", "web"], "fenced");
        old.sibling().refuse(&["volume", "rm", "web"], "--force");
        history.scatter(&mut disk, 5);
        new.run(&["volume", "sync", "web"]);
        assert_same(&old.sibling().export("web"), &history.now());
    }
}

#[test]
fn a_disk_that_has_lost_its_name_keeps_its_data_until_repair_brings_the_name_back() {
    let family = Family::made_by(Host::new());
    for name in ["images/base", "volumes/web", "volumes/db"] {
        let host = family.copy();
        lose_name(host.store(), name);
        host.run(&["volume", "create", "idle", "--size", "1M"]);
        assert_eq!(host.json(&["volume", "gc", "idle"])["leftovers"], 0);
        let checked = host.output(&["check"]);
        assert!(!checked.status.success());
        assert_says(&String::from_utf8_lossy(&checked.stdout), &[name]);

        let steps = host.json(&["repair"])["steps"].take();
        assert_eq!(steps.as_array().unwrap().len(), 1, "{steps}");
        assert_eq!(steps[0]["lost"], Value::Null);
        family.assert_whole(&host);
    }
}

#[test]
fn a_store_whose_identity_is_destroyed_opens_after_the_step_that_its_error_gives() {
    let family = Family::made_by(Host::new());
    let host = family.copy();
    let copies = ["store", "store.mirror"].map(|key| file(&host, key));
    copies.iter().for_each(|copy| Harm::Overwrite.apply(copy));
    host.refuse(&["volume", "list"], "delete both keys");
    copies.iter().for_each(|copy| Harm::Delete.apply(copy));
    family.assert_whole(&host);
    host.run(&["check"]);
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
    let intents = file(&host, "work");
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

    strays.extend(EMPTY_STORE.map(|key| file(&host, key)));
    strays.sort();
    strays.dedup();
    assert_eq!(files_in(Path::new(host.store())), strays);
}
