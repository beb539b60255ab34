//! Stored things that the archives in `tests/fixtures` lack, as each format version has them. Add to
//! these, and never change them.

use serde_json::Value;

use crate::format::attachment::{AttachmentRecord, Unclaimed};
use crate::format::envelope::{self, Record};
use crate::format::launches::{Launch, Launches};
use crate::format::local::{MapLabel, Marks};
use crate::format::migration::{HandoverRequest, WorkingSet};
use crate::format::peer::PeerRecord;
use crate::format::plan::Block;
use crate::format::pool::{HistoryLine, VmRecord};
use crate::format::record::{Hold, HostId, ImageRecord};
use crate::format::{Sector, StreamId};

/// A line for each record, with every field set: its magic, its version and its JSON.
const RECORDS_V2: &str = include_str!("records-v2.txt");

#[test]
fn launches_and_pool_records_of_version_1_still_open() {
    let launches = envelope::seal(b"FBLKLNCH", &[1, 1, 3, 20, 2, 7]);
    let (confirmed, blocks) = (true, [10, 11, 7].map(Block).into());
    let expected = Launches(vec![Launch { confirmed, blocks }]);
    assert_eq!(Launches::decode(&launches), Ok(expected));

    let vm = br#"{"image":"base","recipe":{"qemu":"qemu","args":["-S"],"memory":1},"volume":"a",
        "renamed":{"name":"b","stream":"0000000000000000000000000000002a"}}"#;
    let vm = VmRecord::decode(&envelope::seal(b"FBLKPLVM", vm)).unwrap();
    assert_eq!(vm.renamed.map(|renamed| renamed.stream), Some(StreamId(42)));
    let history = HistoryLine::decode_all(b"2026-12-20T10:00:00.000Z,base\n");
    assert_eq!(history[0].image, vm.image);
}

/// Whether `new` has all that `old` has. A later release may add fields.
fn keeps(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => {
            (old.iter()).all(|(key, old)| new.get(key).is_some_and(|new| keeps(new, old)))
        }
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| keeps(new, old))
        }
        _ => new == old,
    }
}

/// Opens the lines that hold an `R`, and counts them.
fn open_whole<R: Record>() -> usize {
    let magic = String::from_utf8(R::MAGIC.into()).unwrap();
    let lines = (RECORDS_V2.lines()).filter_map(|line| line.strip_prefix(&magic));
    let lines: Vec<_> = lines.collect();
    for line in &lines {
        let (version, json) = line.trim().split_once(' ').unwrap();
        let version = version.parse().unwrap();
        let record = R::decode(&envelope::seal_as(version, &R::MAGIC, json.as_bytes()));
        let record = record.unwrap_or_else(|error| panic!("{magic}: {error}"));
        let again = serde_json::to_value(&record).unwrap();
        assert!(keeps(&again, &json.parse().unwrap()), "{magic}: {again}");
    }
    lines.len()
}

/// Like [`open_whole`]. A hand-over's last write is not kept, since the volume's stops have it.
fn open_unclaimed() -> usize {
    let lines = (RECORDS_V2.lines()).filter_map(|line| line.strip_prefix("FBLKUNCL 1 "));
    let open =
        |json: &str| Unclaimed::decode(&envelope::seal_as(1, &Unclaimed::MAGIC, json.as_bytes()));
    let opened: Vec<_> = lines.map(open).collect();
    assert_eq!(
        opened,
        [Ok(Unclaimed::Incoming), Ok(Unclaimed::HandedOver {})]
    );
    opened.len()
}

/// The converter's own test opens these.
fn is_converted(line: &str) -> bool {
    let magics = ["FBLKVOLU", "FBLKCLAM", "FBLKMANI", "FBLKINTT"];
    magics.iter().any(|magic| line.starts_with(magic))
}

#[test]
fn every_field_of_a_record_of_version_2_is_still_read() {
    let opened = [
        open_whole::<ImageRecord>(),
        open_whole::<HostId>(),
        open_whole::<Hold>(),
        open_whole::<HandoverRequest>(),
        open_unclaimed(),
        open_whole::<AttachmentRecord>(),
        open_whole::<PeerRecord>(),
        open_whole::<VmRecord>(),
        open_whole::<Marks>(),
        open_whole::<MapLabel>(),
    ];
    let others = RECORDS_V2.lines().filter(|line| !is_converted(line));
    assert_eq!(opened.iter().sum::<usize>(), others.count());
}

#[test]
fn a_working_set_of_version_2_still_opens() {
    let stored = envelope::seal(b"FBLKWSET", &[2, 8, 16, 4, 1]);
    let expected = vec![Sector(8)..Sector(24), Sector(28)..Sector(29)];
    assert_eq!(WorkingSet::decode(&stored), Ok(WorkingSet(expected)));
}
