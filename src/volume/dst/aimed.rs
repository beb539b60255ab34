//! Series of local faults that are too long for random seeds to meet often.

use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::daemon::{boot, some_tuning};
use super::disk::SimDisk;
use super::machine::{Machine, PAGE};
use super::process::Process;
use super::store::Bucket;
use crate::format::checkpoint::Checkpoint;
use crate::format::envelope::Record;
use crate::format::local::{LocalMap, MapContents, MapLabel};
use crate::format::log::{Nonce, RecordHeader};
use crate::format::record::{HostId, VolumeRecord};
use crate::format::{Layout, LogSeq, Position, StreamId, Token};
use crate::uring::{Disk, IoMode, LocalFile};
use crate::volume::Host;
use crate::volume::host::identity;
use crate::volume::log::{Log, Maps, Scanned};
use crate::volume::marks::MarksFile;

const LOG: &str = "/state/logs/log";

fn new_process(machine: &Arc<Mutex<Machine>>) -> SimDisk {
    machine.lock().process_died();
    SimDisk::new(machine, &Process::new(&Arc::default()))
}

fn host_id(disk: &SimDisk) -> std::io::Result<HostId> {
    identity(disk, Path::new("/state"))
}

#[test]
fn an_identity_whose_writer_died_or_failed_to_sync_survives_a_power_cut_once_used() {
    for (seed, calls) in (0..200).zip((1..12).cycle()) {
        fastrand::seed(seed);
        let machine = Arc::default();
        let doomed = new_process(&machine);
        doomed.process.die_after(calls);
        machine.lock().syncs_before_failure = (seed % 2 == 0).then_some(0);
        drop(host_id(&doomed));
        machine.lock().syncs_before_failure = None;
        let used = host_id(&new_process(&machine)).unwrap();
        machine.lock().cut_power();
        assert_eq!(host_id(&new_process(&machine)).unwrap(), used);
    }
}

/// A host with one synced segment, whose header has this nonce.
struct Rig {
    disk: SimDisk,
    host: Arc<Host>,
    segment: Arc<dyn LocalFile>,
}

impl Rig {
    fn new(nonce: Nonce) -> Self {
        let disk = new_process(&Arc::default());
        let host = boot(&disk, &Bucket::named("the store"), some_tuning()).unwrap();
        disk.create_folder(Path::new(LOG)).unwrap();
        let segment = disk
            .open(&Path::new(LOG).join("0"), IoMode::Buffered)
            .unwrap();
        segment.allocate(8 * PAGE as u64).unwrap();
        segment.write_at(&nonce.encode(), 0).unwrap();
        segment.sync().unwrap();
        disk.sync_folder(Path::new(LOG)).unwrap();
        Self {
            disk,
            host,
            segment,
        }
    }

    fn append(&self, nonce: Nonce, seq: u64, durable: u64) {
        let header = RecordHeader {
            seq: LogSeq(seq),
            durable: LogSeq(durable),
            entries: Vec::new(),
        };
        let mut record = vec![0; PAGE];
        header.seal(nonce, &mut record);
        self.segment.write_at(&record, seq * PAGE as u64).unwrap();
    }

    fn marks(&self) -> MarksFile {
        MarksFile::at(&self.host.disk, "/state/marks/log".into())
    }

    fn scan(&self) -> Scanned {
        Scanned::read(&self.host, LOG.into(), Arc::new(self.marks())).unwrap()
    }

    fn records_after_a_power_cut(&self) -> Vec<u64> {
        self.disk.machine.lock().cut_power();
        self.scan().scan.records.keys().map(|seq| seq.0).collect()
    }
}

#[tokio::test]
async fn a_record_beyond_a_gap_stays_erased_although_a_sync_of_that_failed() {
    let rig = Rig::new(Nonce(1));
    rig.append(Nonce(1), 1, 0);
    rig.append(Nonce(1), 3, 0);
    let replay = |scanned| {
        let maps = Arc::new(RwLock::new(Maps::new(Layout::default())));
        Log::open(&rig.host, scanned, maps, LogSeq(0))
    };
    let scanned = rig.scan();
    rig.disk.machine.lock().syncs_before_failure = Some(0);
    assert!(replay(scanned).is_err());
    replay(rig.scan()).unwrap();
    assert_eq!(rig.records_after_a_power_cut(), [1]);
}

#[tokio::test]
async fn a_reused_segments_header_is_made_durable_although_its_first_record_is_stored() {
    let rig = Rig::new(Nonce(1));
    rig.segment.write_at(&Nonce(2).encode(), 0).unwrap();
    rig.append(Nonce(2), 1, 0);
    rig.append(Nonce(2), 2, 1);
    rig.disk.machine.lock().syncs_before_failure = Some(0);
    assert!(rig.segment.sync().is_err());
    rig.scan();
    assert_eq!(rig.records_after_a_power_cut(), [2]);
}

#[tokio::test]
async fn marks_outlive_a_bad_sector_in_either_copy() {
    for offset in [0, PAGE] {
        let rig = Rig::new(Nonce(1));
        rig.marks()
            .commit(|marks| marks.durable = LogSeq(7))
            .unwrap();
        let file = rig.disk.machine.lock().find("/state/marks/log").unwrap();
        rig.disk.machine.lock().inode(file).spoil_sector(offset);
        let marks = rig.marks();
        marks.load().unwrap();
        assert_eq!(marks.get().unwrap().durable, LogSeq(7));
    }
}

#[test]
fn no_flipped_bit_makes_a_local_map_pass_for_an_older_one() {
    let (stream, log) = (StreamId::random(), Token::random());
    let label = |size| MapLabel {
        boot: "boot".into(),
        store: "store".into(),
        volume: VolumeRecord {
            sector_size: Default::default(),
            serial: None,
            name: "disk".parse().unwrap(),
            id: stream,
            created: Default::default(),
            ancestry: Vec::new(),
            image: None,
        },
        size,
        contents: MapContents::Volume { log },
    };
    let head = Checkpoint {
        stream,
        position: Position::default(),
        log_seq: LogSeq(0),
        layout: Layout::default(),
    };
    let start = LocalMap {
        label: label(512),
        head,
    }
    .encode();
    let file = [start, label(1024).encode()].concat();
    assert_eq!(LocalMap::decode(&file).unwrap().label.size, 1024);
    for at in 0..file.len() {
        let mut damaged = file.clone();
        damaged[at] ^= 1;
        assert!(LocalMap::decode(&damaged).is_err(), "byte {at}");
    }
}
