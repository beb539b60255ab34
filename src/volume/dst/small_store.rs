//! One run: a guest overwrites its disk without a pause, in a store that has room for only a few
//! times its data. Its garbage must never stop it. Others then fill the store.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::Check;
use super::audit::contents_of;
use super::daemon::{self, ATTACH, some_tuning};
use super::disk::SimDisk;
use super::events::Events;
use super::guest::{Guest, Outcome};
use super::model::{History, SECTOR_BYTES, SECTORS};
use super::process::{Process, Weather};
use super::small_disk::{create, open};
use super::store::{Bucket, SimStore};
use crate::catalog::Source;
use crate::volume::{Error, Tuning};

const BATCH_BYTES: usize = 128 << 10;
/// Three times the data and ten objects, as docs/durability.md asks for. Half of the guest's writes
/// compress to nearly nothing.
const QUOTA: usize = (3 * SECTORS * SECTOR_BYTES + 10 * BATCH_BYTES) / 2;
const ROUNDS: usize = 400;
const LONGEST_WAIT: Duration = Duration::from_secs(120);

async fn write(guest: &mut Guest, history: &mut History, rounds: usize) -> Check {
    for _ in 0..rounds {
        match timeout(LONGEST_WAIT, guest.round(history)).await {
            Ok(Ok(Outcome::Completed)) => {}
            Ok(other) => return Err(format!("a round ended in {other:?}")),
            Err(_) => return Err("the volume's garbage has stopped it".into()),
        }
    }
    Ok(())
}

pub async fn run() -> Check<Events> {
    let weather = Arc::<Weather>::default();
    let bucket = Bucket::named("the store");
    let catalog = SimStore::direct(&bucket);
    let record = create(&catalog, "disk").await;
    let tuning = Tuning {
        log_bytes: 8 * BATCH_BYTES as u64,
        batch_bytes: BATCH_BYTES as u64,
        checkpoint_objects: 32,
        least_map_bytes: 1 << 20,
        ..some_tuning()
    };
    let disk = SimDisk::new(&Arc::default(), &Process::new(&weather));
    let host = daemon::boot(&disk, &bucket, tuning).map_err(|error| error.to_string())?;
    let volume = open(&host, &record, ATTACH).await?;
    let mut guest = Guest::new(&volume, &disk);
    let mut history = History::new(vec![0; SECTORS]);

    bucket.lock().quota = Some(QUOTA);
    write(&mut guest, &mut history, ROUNDS).await?;
    let collected = timeout(LONGEST_WAIT, volume.collect()).await;
    if !matches!(collected, Ok(Ok(_))) {
        return Err(format!("a collection ended in {collected:?}"));
    }

    bucket.lock().quota = Some(0);
    write(&mut guest, &mut history, 3).await?;
    let collected = timeout(LONGEST_WAIT, volume.collect()).await;
    if !matches!(collected, Ok(Err(Error::NoRoomToCollect(_)))) {
        return Err(format!(
            "in a full store, a collection ended in {collected:?}"
        ));
    }

    bucket.lock().quota = None;
    let synced = timeout(LONGEST_WAIT, volume.sync()).await;
    let stored = contents_of(&catalog, &Source::Volume(record.name.clone())).await?;
    if !matches!(synced, Ok(Ok(()))) || stored != history.current {
        return Err("the store has room again, and lacks writes".into());
    }
    Ok(weather.events.lock().clone())
}
