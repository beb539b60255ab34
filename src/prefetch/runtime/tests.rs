//! The runtime against a recording target, on a clock that the tests advance.

use std::path::Path;
use std::time::Duration;

use super::*;
use crate::cache::evict::{Admission, Hint};
use crate::cache::{Access, LinkEstimate, ReadAround};
use crate::format::StreamId;
use crate::format::plan::{BLOCK_BYTES, Block};
use crate::format::record::ImageRef;
use crate::prefetch::Conditions;

#[derive(Default)]
struct Record {
    fetched: Vec<(Block, Admission)>,
    read_around: ReadAround,
    preloading: bool,
    /// How often the driver has run.
    passes: usize,
}

impl Target for Arc<Mutex<Record>> {
    fn conditions(&self) -> Conditions {
        Conditions::new(LinkEstimate::GUESS, 100_000, 1.0)
    }

    fn is_far_and_wide(&self) -> bool {
        false
    }

    fn is_preloading(&self) -> bool {
        self.lock().passes += 1;
        self.lock().preloading
    }

    fn fetch(&self, blocks: &[Block], admission: Admission) -> u64 {
        self.lock()
            .fetched
            .extend(blocks.iter().map(|&block| (block, admission)));
        blocks.len() as u64
    }

    fn hint(&self, _: Block, _: Hint) {}
}

struct Guest {
    predictor: VolumePredictor,
    record: Arc<Mutex<Record>>,
}

impl Guest {
    /// A clone of `image` on a host of its own.
    async fn start(store: &Path, image: StreamId) -> Self {
        let store = crate::store::open(store.to_str().unwrap(), &Default::default()).unwrap();
        let config = Config {
            models: Some(true),
            ..Config::default()
        };
        let predictor = Predictor {
            learner: Some(Learner::start_thread().unwrap()),
            ..Predictor::new(config, Catalog::new(store, false)).unwrap()
        };
        let volume = VolumeRecord {
            sector_size: Default::default(),
            serial: None,
            name: "volume".parse().unwrap(),
            id: StreamId::random(),
            created: jiff::Timestamp::UNIX_EPOCH,
            ancestry: Vec::new(),
            image: Some(ImageRef {
                name: "image".parse().unwrap(),
                id: image,
            }),
        };
        let record = Arc::<Mutex<Record>>::default();
        let shared = Arc::clone(&record);
        let arbiter = SharedArbiter::new(true, move |mode| shared.lock().read_around = mode);
        let permits = Permits {
            records: true,
            guesses: true,
        };
        let predictor = predictor.start(&volume, Arc::clone(&record), Arc::new(arbiter), permits);
        pause(3).await;
        Self { predictor, record }
    }

    fn submit(&self, block: u32) {
        let offset = u64::from(block) * BLOCK_BYTES;
        let miss = Access {
            at: Instant::now().into_std(),
            offset,
            length: 65536,
            write: false,
            missed: true,
        };
        self.predictor.observer().unwrap().observe(&[miss]);
    }

    async fn miss(&self, blocks: impl Iterator<Item = u32>) {
        for block in blocks {
            self.submit(block);
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    fn fetched(&self, block: u32, admission: Admission) -> bool {
        self.record
            .lock()
            .fetched
            .contains(&(Block(block), admission))
    }
}

async fn pause(seconds: u64) {
    tokio::time::sleep(Duration::from_secs(seconds)).await;
}

fn program(first: u32) -> impl Iterator<Item = u32> {
    (first..first + 40).map(|number| number * 100)
}

fn stored_launches(store: &Path, image: StreamId) -> Vec<std::path::PathBuf> {
    let folder = store
        .join(crate::catalog::keys::learned(image))
        .join("launches");
    std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

#[tokio::test(start_paused = true)]
async fn read_ahead_goes_on_while_the_learner_is_stuck_and_the_queue_stays_bounded() {
    let store = tempfile::tempdir().unwrap();
    let guest = Guest::start(store.path(), StreamId::random()).await;
    let state = Arc::clone(&guest.predictor.state);
    std::mem::forget(state.advisor.lock());
    guest.miss(0..200).await;
    assert!(guest.fetched(230, Admission::Trial));

    (0..50_000).for_each(|block| guest.submit(block));
    let batch = state.tap.take(None);
    assert_eq!((batch.notes.len(), batch.ahead.len()), (1024, 4096));
}

#[tokio::test(start_paused = true)]
async fn nothing_is_guessed_while_a_boot_plan_is_being_fetched() {
    let store = tempfile::tempdir().unwrap();
    let guest = Guest::start(store.path(), StreamId::random()).await;
    guest.record.lock().preloading = true;
    guest.miss(0..50).await;
    assert!(guest.record.lock().fetched.is_empty());
    guest.record.lock().preloading = false;
    guest.miss(50..52).await;
    assert!(guest.fetched(52, Admission::Trial));
}

#[tokio::test(start_paused = true)]
async fn an_idle_volume_gives_up_its_memory() {
    let store = tempfile::tempdir().unwrap();
    let guest = Guest::start(store.path(), StreamId::random()).await;
    assert_eq!(guest.predictor.status().memory_bytes, 0);
    guest.miss(0..1).await;
    let deadline = std::time::Instant::now() + Duration::from_secs(60);
    while guest.predictor.status().memory_bytes == 0 {
        assert!(
            std::time::Instant::now() < deadline,
            "the learner never saw the read"
        );
        std::thread::sleep(Duration::from_millis(1));
    }
    pause(tap::IDLE_US / 1_000_000 + 1).await;
    assert_eq!(guest.predictor.status().memory_bytes, 0);
    assert!(guest.predictor.state.advisor.lock().is_none());
}

#[tokio::test(start_paused = true)]
async fn a_guest_that_has_stopped_reading_wakes_its_driver_a_few_times_and_then_never() {
    let store = tempfile::tempdir().unwrap();
    let guest = Guest::start(store.path(), StreamId::random()).await;
    guest.miss(0..1).await;
    for most in [5, 0] {
        guest.record.lock().passes = 0;
        pause(60).await;
        let passes = guest.record.lock().passes;
        assert!(passes <= most, "{passes}");
    }
}

#[tokio::test(start_paused = true)]
async fn hosts_that_run_side_by_side_pool_their_bursts() {
    let (store, image) = (tempfile::tempdir().unwrap(), StreamId::random());
    let guests = [
        Guest::start(store.path(), image).await,
        Guest::start(store.path(), image).await,
    ];
    for guest in guests {
        guest.miss(program(1)).await;
        guest.predictor.finish().await;
    }
    assert_eq!(stored_launches(store.path(), image).len(), 1);

    let third = Guest::start(store.path(), image).await;
    third.miss(program(1).take(3)).await;
    assert!(third.fetched(4000, Admission::Protected));
    assert_eq!(third.record.lock().read_around, ReadAround::Off);
    pause(3).await;
    assert_eq!(third.record.lock().read_around, ReadAround::On);
}

#[tokio::test(start_paused = true)]
async fn a_damaged_launch_set_is_replaced() {
    let (store, image) = (tempfile::tempdir().unwrap(), StreamId::random());
    for run in 0..3 {
        let guest = Guest::start(store.path(), image).await;
        assert_eq!(guest.predictor.status().launch_sequences, 0);
        guest.miss(program(1)).await;
        guest.predictor.finish().await;
        if run == 0 {
            std::fs::write(&stored_launches(store.path(), image)[0], b"damaged").unwrap();
        }
    }
    let guest = Guest::start(store.path(), image).await;
    assert_eq!(guest.predictor.status().launch_sequences, 1);
}
