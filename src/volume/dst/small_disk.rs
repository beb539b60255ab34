//! One run: several volumes on a disk that is too small for their logs. Each must keep moving.

use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::audit::{contents_of, name};
use super::daemon::{self, ATTACH, RESUME, some_tuning};
use super::disk::SimDisk;
use super::events::Events;
use super::guest::{Guest, Outcome};
use super::machine::{Machine, PAGE};
use super::model::{History, Promise, SECTOR_BYTES, SECTORS};
use super::process::{Process, Weather};
use super::store::{Bucket, SimStore};
use super::{Check, chance, some_time};
use crate::catalog::{self, Base, Catalog, Source};
use crate::format::record::VolumeRecord;
use crate::volume::{Host, OpenOptions, Tuning, Volume};

const SEGMENT_BYTES: usize = 64 << 10;
/// The marks and the map of one volume.
const RECORDS_BYTES: usize = 4 * PAGE;
/// Less than the time for which an idle log keeps its segments, so nobody may wait for that.
const LONGEST_ROUND: Duration = Duration::from_secs(25);

pub async fn create(catalog: &Catalog, text: &str) -> VolumeRecord {
    let size = (SECTORS * SECTOR_BYTES) as u64;
    catalog::create_volume(catalog, &name(text), &Base::Blank { size })
        .await
        .unwrap()
}

pub async fn open(
    host: &Arc<Host>,
    record: &VolumeRecord,
    options: OpenOptions,
) -> Check<Arc<Volume>> {
    let opened = daemon::open(host, record, options).await;
    Ok(opened
        .map_err(|error| format!("{}: {error}", record.name))?
        .0)
}

async fn work(guest: &mut Guest, history: &mut History, weather: &Weather) -> Check {
    sleep(some_time(Duration::from_secs(10))).await;
    for _ in 0..fastrand::u32(..8) {
        let since = Instant::now();
        match timeout(LONGEST_ROUND, guest.round(history)).await {
            Ok(Ok(Outcome::Completed)) => {}
            Ok(other) => return Err(format!("a round ended in {other:?}")),
            Err(_) => return Err("a volume got no room on the disk".into()),
        }
        let waited = since.elapsed() > Duration::from_secs(1);
        weather.count("volume waited its turn for room", waited.into());
    }
    Ok(())
}

/// A volume stops while it is first in the queue for room, and stays attached.
async fn stop_while_waiting(host: &Arc<Host>, disk: &SimDisk) -> Check<Arc<Volume>> {
    let record = create(&host.catalog, &format!("stopped{}", fastrand::u32(..))).await;
    let volume = open(host, &record, ATTACH).await?;
    let (mut guest, mut history) = (Guest::new(&volume, disk), History::new(vec![0; SECTORS]));
    let wait = Duration::from_millis(100);
    disk.machine.lock().full_until = Some(Instant::now() + wait * 2);
    drop(timeout(wait, guest.round(&mut history)).await);
    if volume.stats().shortage.is_none() {
        return Err("a volume does not say that it waits for room".into());
    }
    volume.suspend().await;
    disk.process
        .weather
        .count("volume stopped while it waited", 1);
    Ok(volume)
}

/// A guest is reset while the disk refuses its records. The volume must live on, and the rebooted
/// guest must not see the disk change when those records are written at last.
async fn reset_while_refused(
    volume: &Arc<Volume>,
    disk: &SimDisk,
    guest: &mut Guest,
    history: &mut History,
) -> Check {
    let wait = Duration::from_secs(1);
    guest.round(history).await?;
    disk.machine.lock().copy_on_write = true;
    disk.machine.lock().full_until = Some(Instant::now() + wait * 2);
    drop(timeout(wait, guest.round(history)).await);
    if volume.stats().shortage.is_none() {
        return Err("a volume does not say that its writes are refused".into());
    }
    let refused = volume
        .disk
        .log()
        .is_some_and(|log| log.reserved() > log.written());
    (disk.process.weather).count("guest reset while a record was refused", refused.into());
    *guest = Guest::new(volume, disk);
    let at_once = guest.read_everything().await?.unwrap();
    sleep(wait * 2).await;
    disk.machine.lock().copy_on_write = false;
    if guest.read_everything().await?.as_ref() != Some(&at_once) {
        return Err("the disk changed under a guest that had been reset".into());
    }
    history.recover(at_once, Promise::Acknowledged).map(drop)
}

pub async fn run() -> Check<Events> {
    let (weather, bucket) = (Arc::<Weather>::default(), Bucket::named("the store"));
    let tuning = Tuning {
        segment_bytes: SEGMENT_BYTES as u64,
        least_map_bytes: 1 << 20,
        ..some_tuning()
    };
    let count = fastrand::usize(2..5);
    let machine = Arc::<Mutex<Machine>>::default();
    let segments = fastrand::usize(1..count + 3);
    machine.lock().capacity = Some(segments * SEGMENT_BYTES + (count + 3) * RECORDS_BYTES);
    let (catalog, mut records) = (SimStore::direct(&bucket), Vec::new());
    for number in 0..count {
        records.push(create(&catalog, &format!("disk{number}")).await);
    }
    let mut histories = vec![History::new(vec![0; SECTORS]); count];

    let mut kept = Promise::Acknowledged;
    for options in [ATTACH, RESUME] {
        let disk = SimDisk::new(&machine, &Process::new(&weather));
        let host = daemon::boot(&disk, &bucket, tuning).map_err(|error| error.to_string())?;
        let (mut volumes, mut guests) = (Vec::new(), Vec::new());
        for (record, history) in records.iter().zip(&mut histories) {
            let volume = open(&host, record, options).await?;
            let mut guest = Guest::new(&volume, &disk);
            history.recover(guest.read_everything().await?.unwrap(), kept)?;
            volumes.push(volume);
            guests.push(guest);
        }
        let _stopped = match chance(0.2) {
            true => Some(stop_while_waiting(&host, &disk).await?),
            false => None,
        };
        if chance(0.3) {
            reset_while_refused(&volumes[0], &disk, &mut guests[0], &mut histories[0]).await?;
        }
        let all = guests.iter_mut().zip(&mut histories);
        try_join_all(all.map(|(guest, history)| work(guest, history, &weather))).await?;
        if options.resume {
            let synced = disk
                .process
                .finish(try_join_all(volumes.iter().map(|v| v.sync())))
                .await?;
            synced.unwrap().map_err(|error| error.to_string())?;
        }
        disk.kill();
        if chance(0.5) {
            machine.lock().cut_power();
            kept = Promise::Flushed;
        }
    }
    for (record, history) in records.iter().zip(&histories) {
        if contents_of(&catalog, &Source::Volume(record.name.clone())).await? != history.current {
            return Err(format!("the store lacks writes of {}", record.name));
        }
    }
    Ok(weather.events.lock().clone())
}
