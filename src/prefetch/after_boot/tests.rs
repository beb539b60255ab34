//! The runtime against a recording target, on a clock that the tests advance.

use std::path::Path;
use std::time::Duration;

use super::*;
use crate::cache::Access;
use crate::cache::evict::Hint;
use crate::format::StreamId;
use crate::format::record::ImageRef;
use crate::prefetch::FRAME_BYTES;

#[derive(Default)]
struct Record {
    fetched: Vec<u32>,
    foreseen: bool,
    preloading: bool,
}

impl Target for Arc<Mutex<Record>> {
    fn conditions(&self) -> Conditions {
        conditions(LinkEstimate::GUESS, 100_000)
    }

    fn is_preloading(&self) -> bool {
        self.lock().preloading
    }

    fn fetch(&self, frames: &[u32]) -> u64 {
        self.lock().fetched.extend(frames);
        frames.len() as u64
    }

    fn hint(&self, _: u32, _: Hint) {}

    fn set_foreseen(&self, foreseen: bool) {
        self.lock().foreseen = foreseen;
    }
}

struct Guest {
    session: VolumePredictor,
    record: Arc<Mutex<Record>>,
}

impl Guest {
    /// A clone of `image` on a host of its own.
    async fn start(store: &Path, image: StreamId) -> Self {
        let store = crate::store::open(store.to_str().unwrap(), &Default::default()).unwrap();
        let predictor = Predictor::new(Config::default(), Catalog::new(store, false)).unwrap();
        let volume = VolumeRecord {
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
        let session = predictor.session(&volume, Arc::clone(&record));
        pause(3).await;
        Self { session, record }
    }

    fn submit(&self, frame: u32) {
        let offset = u64::from(frame) * FRAME_BYTES;
        let miss = Access {
            at: Instant::now().into_std(),
            offset,
            length: 65536,
            write: false,
            missed: true,
        };
        self.session.observer().unwrap().observe(&[miss]);
    }

    async fn miss(&self, frames: impl Iterator<Item = u32>) {
        for frame in frames {
            self.submit(frame);
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    fn fetched(&self, frame: u32) -> bool {
        self.record.lock().fetched.contains(&frame)
    }
}

async fn pause(seconds: u64) {
    tokio::time::sleep(Duration::from_secs(seconds)).await;
}

fn program(first: u32) -> impl Iterator<Item = u32> {
    (first..first + 40).map(|number| number * 100)
}

fn stored_libraries(store: &Path, image: StreamId) -> Vec<std::path::PathBuf> {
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
    let state = Arc::clone(&guest.session.state);
    std::mem::forget(state.advisor.lock());
    guest.miss(0..200).await;
    assert!(guest.fetched(230));

    (0..50_000).for_each(|frame| guest.submit(frame));
    let (batch, _) = guest
        .session
        .tap
        .take(crate::prefetch::sequential::Settings::PAUSED);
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
    assert!(guest.fetched(52));
}

#[tokio::test(start_paused = true)]
async fn an_idle_volume_gives_up_its_memory() {
    let store = tempfile::tempdir().unwrap();
    let guest = Guest::start(store.path(), StreamId::random()).await;
    assert_eq!(guest.session.status().memory_bytes, 0);
    guest.miss(0..1).await;
    let deadline = std::time::Instant::now() + Duration::from_secs(60);
    while guest.session.status().memory_bytes == 0 {
        assert!(
            std::time::Instant::now() < deadline,
            "the learner never saw the read"
        );
        std::thread::sleep(Duration::from_millis(1));
    }
    pause(driver::IDLE_US / 1_000_000 + 1).await;
    assert_eq!(guest.session.status().memory_bytes, 0);
    assert!(guest.session.state.advisor.lock().is_none());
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
        guest.session.finish().await;
    }
    assert_eq!(stored_libraries(store.path(), image).len(), 1);

    let third = Guest::start(store.path(), image).await;
    third.miss(program(1).take(3)).await;
    assert!(third.fetched(4000) && third.record.lock().foreseen);
    pause(3).await;
    assert!(!third.record.lock().foreseen);
}

#[tokio::test(start_paused = true)]
async fn a_damaged_library_is_replaced() {
    let (store, image) = (tempfile::tempdir().unwrap(), StreamId::random());
    for run in 0..3 {
        let guest = Guest::start(store.path(), image).await;
        assert_eq!(guest.session.status().launch_sequences, 0);
        guest.miss(program(1)).await;
        guest.session.finish().await;
        if run == 0 {
            std::fs::write(&stored_libraries(store.path(), image)[0], b"damaged").unwrap();
        }
    }
    assert_eq!(
        Guest::start(store.path(), image)
            .await
            .session
            .status()
            .launch_sequences,
        1
    );
}
