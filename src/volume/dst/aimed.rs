//! Series of local faults that are too long for random seeds to meet often.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::time::timeout;

use super::audit::{Ledger, VOLUME, name};
use super::daemon::{ATTACH, boot, open, some_tuning};
use super::disk::SimDisk;
use super::guest::Guest;
use super::machine::{Machine, PAGE};
use super::model::{SECTOR_BYTES, SECTORS};
use super::process::Process;
use super::store::{Bucket, SimStore};
use super::{STACK_BYTES, simulate};
use crate::catalog::{Base, create_volume};
use crate::format::checkpoint::Checkpoint;
use crate::format::envelope::Record;
use crate::format::local::{LocalMap, MapContents, MapLabel};
use crate::format::log::{Nonce, RecordHeader};
use crate::format::record::{HostId, VolumeRecord};
use crate::format::{Layout, LogSeq, Position, StreamId, Token};
use crate::uring::{Disk, IoMode, LocalFile};
use crate::volume::host::identity;
use crate::volume::log::{Log, Maps, Scanned};
use crate::volume::marks::MarksFile;
use crate::volume::{Error, Host, Tuning};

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
async fn no_flipped_bit_in_a_header_damages_a_segment_that_is_empty_or_has_a_record() {
    let rig = Rig::new(Nonce(1));
    for records in 0..2 {
        for bit in 0..64 * 8 {
            let mut header = Nonce(1).encode();
            header[bit / 8] ^= 1 << (bit % 8);
            rig.segment.write_at(&header, 0).unwrap();
            let scanned = rig.scan();
            assert_eq!(scanned.damage(LogSeq(0)), None, "bit {bit}");
            assert_eq!(scanned.scan.records.len(), records, "bit {bit}");
        }
        rig.append(Nonce(1), 1, 0);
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
async fn a_record_that_was_given_up_as_unreadable_does_not_return_with_its_sector() {
    let rig = Rig::new(Nonce(1));
    rig.append(Nonce(1), 1, 0);
    rig.append(Nonce(1), 2, 0);
    rig.segment.sync().unwrap();
    let file = rig.disk.machine.lock().files(LOG)[0];
    for page in [0, 2] {
        (rig.disk.machine.lock().inode(file)).spoil_sector(page * PAGE);
    }
    let maps = Arc::new(RwLock::new(Maps::new(Layout::default())));
    let log = Log::open(&rig.host, rig.scan(), maps, LogSeq(0)).unwrap();
    assert_eq!(log.written(), LogSeq(1));
    rig.disk.machine.lock().inode(file).recover_sectors();
    assert_eq!(rig.records_after_a_power_cut(), [1]);
}

#[tokio::test]
async fn a_copy_of_a_log_that_fails_leaves_nothing() {
    let rig = Rig::new(Nonce(1));
    let scanned = rig.scan();
    rig.disk.machine.lock().syncs_before_failure = Some(0);
    let copied = scanned.scan.copy_to(&rig.disk, Path::new("/state/copy"));
    assert!(copied.is_err());
    assert!(rig.disk.machine.lock().files("/state/copy").is_empty());
}

/// What `sync` gives when the first record that waits for upload is unreadable for so long.
async fn sync_over_a_bad_sector(lasts: Duration) -> Result<(), Error> {
    let (disk, bucket) = (new_process(&Arc::default()), Bucket::named("the store"));
    let size = (SECTORS * SECTOR_BYTES) as u64;
    let (catalog, base) = (SimStore::direct(&bucket), Base::Blank { size });
    let record = create_volume(&catalog, &name(VOLUME), &base).await?;
    let host = boot(&disk, &bucket, Tuning::new(0, IoMode::Buffered))?;
    let (volume, _) = open(&host, &record, ATTACH).await?;
    let (mut guest, mut ledger) = (
        Guest::new(&volume, &disk),
        Ledger::new(vec![0; SECTORS], size),
    );
    while volume.stats().unstored_bytes == 0 {
        guest.round(&mut ledger.history).await.unwrap();
    }
    let files = disk.machine.lock().files("/state/logs");
    for &file in &files {
        disk.machine.lock().inode(file).spoil_sector(PAGE);
    }
    if let Ok(synced) = timeout(lasts, volume.sync()).await {
        return synced;
    }
    for &file in &files {
        disk.machine.lock().inode(file).recover_sectors();
    }
    volume.sync().await
}

#[test]
fn an_upload_waits_out_a_failing_read_and_stops_the_volume_at_a_bad_sector() {
    let story = async || {
        let synced = sync_over_a_bad_sector(Duration::from_secs(3)).await;
        assert!(synced.is_ok(), "{synced:?}");
        let synced = sync_over_a_bad_sector(Duration::from_secs(300)).await;
        assert!(
            matches!(synced, Err(Error::LogDamaged { .. })),
            "{synced:?}"
        );
        Ok(Default::default())
    };
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
    let running = thread.spawn(move || simulate(0, story)).unwrap();
    running.join().unwrap().unwrap();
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
