use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::os::fd::RawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicBool;

use tempfile::TempDir;

use super::*;
use crate::format::cache::LABEL_BYTES;
use crate::uring::{Ring, SystemDisk};

const STREAM: StreamId = StreamId(1);

fn id(n: u32) -> FrameId {
    FrameId(0x5eed_f00d << 64 | u128::from(n))
}

fn data(n: u32) -> Vec<u8> {
    n.to_le_bytes().repeat(128)
}

fn open(folder: &TempDir, slots: u64) -> Arc<Cache> {
    let bytes = slots * FRAME_BYTES as u64;
    Cache::open(&SystemDisk, folder.path(), bytes, IoMode::Buffered).unwrap()
}

fn fill(cache: &Cache, frames: impl IntoIterator<Item = u32>) {
    frames
        .into_iter()
        .for_each(|n| cache.insert(STREAM, id(n), &data(n)));
}

#[test]
fn a_run_of_frames_is_kept_frame_by_frame_around_one_that_is_there() {
    let folder = TempDir::new().unwrap();
    let cache = open(&folder, 256);
    let mut run = vec![0; 40 * FRAME_BYTES + 512];
    fastrand::Rng::with_seed(1).fill(&mut run);
    cache.insert(STREAM, id(3), &run[3 * FRAME_BYTES..4 * FRAME_BYTES]);
    cache.insert(STREAM, id(0), &run);
    for (n, frame) in (0..).zip(run.chunks(FRAME_BYTES)) {
        let mut out = vec![0; frame.len()];
        assert!(cache.read(id(n), &mut out) && out == frame, "frame {n}");
    }
}

fn bytes_at(cache: &Cache, hit: &Hit) -> Vec<u8> {
    let mut out = data(0);
    cache.file().read_at(&mut out, hit.offset()).unwrap();
    out
}

/// Reads a frame with its check, and fails the test if that lets wrong bytes through.
fn holds(cache: &Cache, n: u32) -> bool {
    let mut out = data(0);
    let found = cache.read(id(n), &mut out);
    assert!(!found || out == data(n));
    found
}

#[test]
fn the_cache_never_outgrows_its_size() {
    let folder = TempDir::new().unwrap();
    let cache = open(&folder, 100);
    fill(&cache, 0..1000);
    assert!(cache.file().size().unwrap() <= 100 * FRAME_BYTES as u64);
    assert_eq!((0..1000).filter(|&n| holds(&cache, n)).count(), 100);
    assert_eq!(bytes_at(&cache, &cache.lookup(id(999)).unwrap()), data(999));
    assert_eq!(cache.stats().evictions, 900);
}

#[test]
fn the_slots_of_dead_frames_are_used_before_the_file_grows() {
    let folder = TempDir::new().unwrap();
    let cache = open(&folder, 10_000);
    for round in 0..20 {
        fill(&cache, round * 1000..round * 1000 + 64);
        (0..64).for_each(|n| cache.forget(id(round * 1000 + n)));
    }
    assert!(cache.file().size().unwrap() <= 64 * FRAME_BYTES as u64);
}

#[test]
fn a_pinned_frame_stays_put_even_when_forgotten() {
    let folder = TempDir::new().unwrap();
    let cache = open(&folder, 4);
    fill(&cache, 0..2);
    let hits = [0, 1].map(|n| cache.lookup(id(n)).unwrap());
    cache.forget(id(1));
    assert!(cache.lookup(id(1)).is_none());
    fill(&cache, 2..50);
    assert_eq!(
        hits.each_ref().map(|hit| bytes_at(&cache, hit)),
        [data(0), data(1)]
    );
    drop(hits);
    fill(&cache, 50..60);
    assert_eq!(cache.stats().used_bytes, cache.stats().capacity_bytes);
}

#[test]
fn after_a_restart_frames_are_hits_at_once_and_a_bad_one_is_dropped_when_read() {
    let folder = TempDir::new().unwrap();
    let cache = open(&folder, 16);
    fill(&cache, 0..4);
    let offset = cache.lookup(id(2)).unwrap().offset();
    cache.file().write_at(b"torn", offset + 100).unwrap();
    drop(cache);

    let cache = open(&folder, 16);
    assert!((0..4).all(|n| cache.lookup(id(n)).is_some()));
    assert_eq!(
        [0, 1, 2, 3].map(|n| holds(&cache, n)),
        [true, true, false, true]
    );
    assert!(cache.lookup(id(1)).is_some() && !cache.contains(id(2)));
    assert_eq!(cache.stats().damaged, 1);
}

#[test]
fn a_late_rejection_spares_the_copy_that_replaced_the_bad_one() {
    let folder = TempDir::new().unwrap();
    let cache = open(&folder, 16);
    fill(&cache, [0]);
    let bad = cache.lookup(id(0)).unwrap();
    cache.reject(&bad, None);
    fill(&cache, [0]);
    cache.reject(&bad, None);
    assert!(holds(&cache, 0));
    assert_eq!(cache.stats().damaged, 1);
}

const REMOVED: StreamId = StreamId(2);
const SECRET: u8 = 0xA5;

/// Leaves data of `REMOVED` in a live frame, in a dead one, and behind a shorter frame.
fn cache_with_secrets(folder: &TempDir) -> Arc<Cache> {
    let cache = open(folder, 64);
    cache.insert(REMOVED, id(10), &vec![SECRET; 3 * FRAME_BYTES]);
    let reused = cache.lookup(id(10)).unwrap().offset();
    cache.forget(id(10));
    fill(&cache, [1]);
    assert_eq!(cache.lookup(id(1)).unwrap().offset(), reused);
    cache.forget(id(11));
    cache.save();
    assert!(has_secrets(folder));
    cache
}

fn has_secrets(folder: &TempDir) -> bool {
    let frames = std::fs::read(folder.path().join("frames")).unwrap();
    frames.contains(&SECRET)
}

#[test]
fn erasing_a_stream_leaves_none_of_its_bytes_and_turns_late_frames_away() {
    let folder = TempDir::new().unwrap();
    let cache = cache_with_secrets(&folder);
    assert_eq!(cache.streams(), [STREAM, REMOVED].into());
    cache.erase(&[REMOVED].into()).unwrap();
    cache.insert(REMOVED, id(20), &[SECRET; 512]);
    assert!(!has_secrets(&folder) && holds(&cache, 1));
    drop(cache);
    assert_eq!(open(&folder, 64).streams(), [STREAM].into());
}

#[test]
fn a_stream_is_erased_after_a_restart_on_a_disk_that_cannot_punch_holes() {
    let folder = TempDir::new().unwrap();
    drop(cache_with_secrets(&folder));
    let disk = SmallDisk(Arc::new(u64::MAX.into()));
    let cache = Cache::open(&disk, folder.path(), 4 << 20, IoMode::Buffered).unwrap();
    cache.erase(&[REMOVED].into()).unwrap();
    assert!(!has_secrets(&folder) && holds(&cache, 1));
}

#[test]
fn a_stream_is_erased_from_a_cache_that_is_not_open() {
    let folder = TempDir::new().unwrap();
    drop(cache_with_secrets(&folder));
    Cache::erase_closed(&SystemDisk, folder.path(), REMOVED).unwrap();
    let cache = open(&folder, 64);
    assert!(!has_secrets(&folder) && holds(&cache, 1));
    assert_eq!(cache.streams(), [STREAM].into());
}

#[test]
fn no_damage_to_its_files_yields_wrong_data_or_stops_the_cache() {
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..90 {
        let folder = TempDir::new().unwrap();
        let cache = open(&folder, 8);
        fill(&cache, 0..12);
        cache.save();
        cache.hint(id(11), Hint::Hot);
        cache.save();
        drop(cache);
        let path = folder.path().join(["frames", "labels", "hot"][round % 3]);
        let file = std::fs::File::options()
            .read(true)
            .write(true)
            .open(path)
            .unwrap();
        let size = file.metadata().unwrap().len();
        let mut part = vec![0; random.usize(1..=size as usize)];
        match round / 3 % 3 {
            0 => file.set_len(random.u64(..size)).unwrap(),
            1 => random.fill(&mut part),
            _ => file.read_exact_at(&mut part, 0).unwrap(),
        }
        file.write_all_at(
            &part,
            random.u64(..size) / LABEL_BYTES as u64 * LABEL_BYTES as u64,
        )
        .unwrap();

        let cache = open(&folder, 8);
        (0..12).for_each(|n| _ = holds(&cache, n));
        fill(&cache, [20]);
        assert!(holds(&cache, 20));
    }
}

#[test]
fn a_changed_size_keeps_what_fits() {
    let folder = TempDir::new().unwrap();
    fill(&open(&folder, 32), 0..32);
    let count = |cache: &Cache| (0..32).filter(|&n| holds(cache, n)).count();
    assert_eq!(count(&open(&folder, 64)), 32);
    let small = open(&folder, 8);
    assert_eq!(count(&small), 8);
    assert!(small.file().size().unwrap() <= 8 * FRAME_BYTES as u64);
}

#[test]
fn uploads_evict_no_hot_frame_before_or_after_a_restart() {
    let folder = TempDir::new().unwrap();
    let cache = open(&folder, 200);
    (0..50).for_each(|n| cache.admit(STREAM, id(n), &data(n), Admission::Protected, 0));
    fill(&cache, 50..101);
    for n in (50..100).chain(50..100) {
        cache.lookup(id(n)).unwrap();
    }
    cache.forget(id(100));
    cache.save();
    drop(cache);

    let cache = open(&folder, 200);
    assert!(!cache.contains(id(100)));
    fill(&cache, 1000..3000);
    assert!((0..100).all(|n| holds(&cache, n)));
}

#[test]
fn two_passes_count_as_two_uses_whichever_threads_report_them() {
    let folder = TempDir::new().unwrap();
    let cache = open(&folder, 512);
    fill(&cache, 0..64);
    let read = |frames: std::ops::Range<u32>| frames.for_each(|n| _ = cache.lookup(id(n)).unwrap());
    // The first pass stays in one thread's buffer while the second fills another's.
    std::thread::scope(|scope| _ = scope.spawn(|| read(40..64)));
    read(0..40);
    read(40..64);
    fill(&cache, 1000..2000);
    assert!((40..64).all(|n| holds(&cache, n)));
}

#[test]
fn interleaved_streams_each_get_consecutive_slots() {
    let folder = TempDir::new().unwrap();
    let cache = open(&folder, 256);
    for n in 0..32 {
        for first in [0, 1000, 2000] {
            cache.admit(
                STREAM,
                id(first + n),
                &data(first + n),
                Admission::Trial,
                31 - n,
            );
        }
    }
    let offset = |n| cache.lookup(id(n)).unwrap().offset();
    for n in (0..31).chain(1000..1031).chain(2000..2031) {
        assert_eq!(offset(n + 1), offset(n) + FRAME_BYTES as u64);
    }
}

#[test]
fn spare_frames_take_only_free_space() {
    let folder = TempDir::new().unwrap();
    let cache = open(&folder, 256);
    fill(&cache, 0..257);
    cache.admit(STREAM, id(900), &data(900), Admission::Spare, 0);
    assert!(!cache.contains(id(900)));
    (100..200).for_each(|n| cache.forget(id(n)));
    cache.admit(STREAM, id(900), &data(900), Admission::Spare, 0);
    assert!(cache.contains(id(900)));
}

#[test]
fn readers_racing_with_eviction_see_only_their_own_frame() {
    let folder = TempDir::new().unwrap();
    let cache = open(&folder, 8);
    fill(&cache, [99]);
    let _kept = cache.lookup(id(99)).unwrap();
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                for n in (0..24)
                    .cycle()
                    .take_while(|_| !stop.load(Ordering::Relaxed))
                {
                    assert!(
                        cache
                            .lookup(id(n))
                            .is_none_or(|hit| bytes_at(&cache, &hit) == data(n))
                    );
                    assert!(cache.lookup(id(99)).is_some());
                }
            });
        }
        let forgetter = scope.spawn(|| {
            for n in (0..24).cycle().take(3000) {
                fill(&cache, [n]);
                cache.forget(id(n * 7 % 24));
            }
        });
        fill(&cache, (0..24).cycle().take(6000));
        let outcome = forgetter.join();
        stop.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn the_index_leaves_the_evictor_room_within_128_bytes_a_frame() {
    const EVICTOR_BYTES: usize = 15;
    let slots = 1 << 20;
    assert!(Index::new(slots as u32).full_bytes() <= (128 - EVICTOR_BYTES - 2) * slots);
}

/// A disk on which no file grows past a limit.
#[derive(Clone)]
struct SmallDisk(Arc<AtomicU64>);

struct SmallFile(Arc<dyn LocalFile>, SmallDisk);

impl Disk for SmallDisk {
    fn open(&self, path: &Path, mode: IoMode) -> io::Result<Arc<dyn LocalFile>> {
        Ok(Arc::new(SmallFile(
            SystemDisk.open(path, mode)?,
            self.clone(),
        )))
    }
    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        SystemDisk.list(folder)
    }
    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        SystemDisk.create_folder(folder)
    }
    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        SystemDisk.sync_folder(folder)
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        SystemDisk.rename(from, to)
    }
    fn remove(&self, path: &Path) -> io::Result<()> {
        SystemDisk.remove(path)
    }
    fn ring(&self) -> io::Result<Box<dyn Ring>> {
        SystemDisk.ring()
    }
}

impl LocalFile for SmallFile {
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        if offset >= self.1.0.load(Ordering::Relaxed) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.0.write_at(data, offset)
    }
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_at(buffer, offset)
    }
    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }
    fn set_size(&self, size: u64) -> io::Result<()> {
        self.0.set_size(size)
    }
    fn allocate(&self, size: u64) -> io::Result<()> {
        self.0.allocate(size)
    }
    fn try_lock(&self) -> io::Result<bool> {
        self.0.try_lock()
    }
    fn descriptor(&self, aligned: bool) -> RawFd {
        self.0.descriptor(aligned)
    }
}

#[test]
fn on_a_full_disk_the_cache_goes_on_in_the_space_it_has_and_grows_again_later() {
    let folder = TempDir::new().unwrap();
    let disk = SmallDisk(Arc::new(AtomicU64::new(20 * FRAME_BYTES as u64)));
    let cache = Cache::open(&disk, folder.path(), 1 << 30, IoMode::Buffered).unwrap();
    fill(&cache, 0..200);
    assert!(cache.stats().failed_writes > 0);
    assert_eq!((150..200).filter(|&n| holds(&cache, n)).count(), 20);

    disk.0.store(u64::MAX, Ordering::Relaxed);
    fill(&cache, 200..400);
    assert!((300..400).all(|n| holds(&cache, n)));
}

/// Counts each thread's allocations.
struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

// SAFETY: every call is passed on unchanged, and the counter itself allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller has made the same promises.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: as above.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn a_hit_allocates_nothing_and_does_not_wait_for_the_caches_lock() {
    let folder = TempDir::new().unwrap();
    let cache = open(&folder, 100);
    fill(&cache, 0..100);
    let hit_all = || (0..1000).all(|n| cache.lookup(id(n % 100)).is_some());
    let before = ALLOCATIONS.get();
    assert!(hit_all());
    let _held = cache.space.lock();
    assert!(hit_all());
    assert_eq!(ALLOCATIONS.get(), before);
}
