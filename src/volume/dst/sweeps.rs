//! One run: imports, clones, readers, removals and sweeps, on hosts whose clocks disagree and that
//! die or pause for hours. What a command has reported as made stays whole until it is removed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::audit::{contents_of, name};
use super::events::Events;
use super::model::{self, SECTOR_BYTES};
use super::process::{Process, Weather};
use super::store::{Bucket, SimStore};
use super::{Check, chance, some_time};
use crate::catalog::{
    self, Base, Catalog, EncodedFrame, Error, ImageWriter, Source, Takeover, View,
};
use crate::format::record::HostId;
use crate::format::{Sector, Token};

const COMMANDS: u32 = 16;
const HOUR: Duration = Duration::from_secs(3600);

/// The stamp in the one sector of each image and volume that nobody has tried to remove.
type Made = Mutex<BTreeMap<Source, u32>>;

/// One command's view of the run.
struct Command {
    catalog: Catalog,
    made: Arc<Made>,
    /// Unique in the run.
    number: u32,
}

impl Command {
    fn some_image(&self) -> Option<(Source, u32)> {
        let mut images = Vec::from_iter(self.made.lock().clone());
        images.retain(|(source, _)| matches!(source, Source::Image(_)));
        fastrand::choice(images)
    }

    /// A failure is no fault of a command whose source someone has set out to remove.
    fn unless_removed(&self, source: &Source, error: Error) -> catalog::Result<&'static str> {
        match self.made.lock().contains_key(source) {
            true => Err(error),
            false => Ok("lost a race with a removal"),
        }
    }

    async fn import(&self) -> catalog::Result<&'static str> {
        let (image, stamp) = (name(&format!("image{}", self.number)), self.number + 1);
        let mut writer = ImageWriter::begin(&self.catalog, &image).await?;
        writer
            .push(EncodedFrame::new(0, &model::bytes(stamp, 0..1)))
            .await?;
        sleep(some_time(2 * HOUR)).await;
        writer
            .seal(
                SECTOR_BYTES as u64,
                Default::default(),
                Default::default(),
                None,
            )
            .await?;
        self.made.lock().insert(Source::Image(image), stamp);
        Ok("import")
    }

    async fn create(&self, from: Source, stamp: u32) -> catalog::Result<&'static str> {
        let volume = name(&format!("volume{}", self.number));
        let base = Base::Clone {
            from: from.clone(),
            size: None,
        };
        if let Err(error) = catalog::create_volume(&self.catalog, &volume, &base).await {
            return self.unless_removed(&from, error);
        }
        self.made.lock().insert(Source::Volume(volume), stamp);
        Ok("clone")
    }

    /// Once it is open, a reader is safe from removals.
    async fn read(&self, source: Source, stamp: u32) -> catalog::Result<&'static str> {
        let view = match View::open(&self.catalog, &source).await {
            Ok(view) => view,
            Err(error) => return self.unless_removed(&source, error),
        };
        sleep(2 * HOUR).await;
        let read = view.read(Sector(0)..Sector(1)).await;
        view.close().await;
        assert_eq!(read?, model::bytes(stamp, 0..1));
        Ok("read for two hours")
    }

    async fn remove(&self, source: Source) -> catalog::Result<&'static str> {
        let stamp = self.made.lock().remove(&source).unwrap();
        let removed = match &source {
            Source::Image(image) => catalog::remove_image(&self.catalog, image).await.map(drop),
            Source::Volume(volume) => {
                let record = self.catalog.names().volume(volume).await?;
                let host = HostId {
                    id: Token::random(),
                    name: "remover".into(),
                };
                catalog::remove_volume(&self.catalog, (volume, record.id), &host, Takeover::Never)
                    .await
            }
            _ => unreachable!("only images and volumes are made"),
        };
        if let Err(Error::InUse { .. }) = removed {
            self.made.lock().insert(source, stamp);
            return Ok("removal refused");
        }
        removed.map(|()| "removal")
    }

    async fn sweep(&self) -> catalog::Result<&'static str> {
        let mut swept = 0;
        for _ in 0..fastrand::u32(1..6) {
            swept += match chance(0.7) {
                true => catalog::sweep(&self.catalog).await?,
                false => catalog::sweep_thoroughly(&self.catalog).await?,
            };
            sleep(some_time(HOUR)).await;
        }
        Ok(if swept > 0 {
            "stream swept"
        } else {
            "nothing to sweep"
        })
    }

    async fn run(&self) -> catalog::Result<&'static str> {
        let any = fastrand::choice(self.made.lock().keys().cloned().collect::<Vec<_>>());
        match (fastrand::u32(..10), self.some_image(), any) {
            (0..2, Some((image, stamp)), _) => self.create(image, stamp).await,
            (2..4, Some((image, stamp)), _) => self.read(image, stamp).await,
            (4..6, _, Some(source)) => self.remove(source).await,
            (6..9, ..) => self.sweep().await,
            _ => self.import().await,
        }
    }
}

fn is_lapse(error: &Error) -> bool {
    use Error::{DeletedMeanwhile, Invalid, LeaseLapsed, PausedWhileNaming};
    matches!(
        error,
        LeaseLapsed | PausedWhileNaming(_) | DeletedMeanwhile(_) | Invalid(_)
    )
}

/// Runs a command in a process that may die or pause. Only those, or a failing store, excuse an error.
async fn supervise(command: Command, process: Arc<Process>) -> Check {
    let weather = &process.weather;
    let (calls, fate) = (fastrand::u32(1..40), fastrand::u32(..10));
    let pause = match fate {
        0..2 => Some(2 * HOUR),
        2 => Some(HOUR * 3 / 4),
        3 => Some(HOUR / 6),
        _ => None,
    };
    if let Some(pause) = pause {
        process.pause_after(calls);
        let process = Arc::clone(&process);
        tokio::spawn(async move {
            process.until(Process::is_paused).await;
            sleep(pause).await;
            process.wake();
        });
    } else if fate < 6 {
        process.die_after(calls);
    }
    let (lapses, store_fails) = (pause > Some(HOUR / 2), *weather.fault_rate.lock() > 0.0);
    let event = match process.run(Box::pin(command.run())).await {
        None => "command killed",
        Some(Ok(event)) => event,
        Some(Err(Error::Store(_))) if store_fails => "command failed with the store",
        Some(Err(error)) if lapses && is_lapse(&error) => "command found its lease lapsed",
        Some(Err(error)) if store_fails && is_lapse(&error) => "command failed with the store",
        Some(Err(error)) => return Err(format!("a command failed without cause: {error}")),
    };
    weather.count(event, 1);
    Ok(())
}

async fn audit(bucket: &Mutex<Bucket>, made: &Made) -> Check {
    let (catalog, made) = (SimStore::of_copy(bucket), made.lock().clone());
    for (source, stamp) in made {
        if contents_of(&catalog, &source).await?[0] != stamp {
            return Err(format!("{source} holds the wrong data"));
        }
    }
    Ok(())
}

pub async fn run() -> Check<Events> {
    let (weather, bucket) = (Arc::<Weather>::default(), Bucket::named("the store"));
    *weather.fault_rate.lock() = [0.0, 0.0, 0.005, 0.02][fastrand::usize(..4)];
    let (made, mut commands) = (Arc::<Made>::default(), JoinSet::new());
    for number in 0..COMMANDS {
        let process = Process::new(&weather);
        let command = Command {
            catalog: SimStore::catalog(&bucket, &process),
            made: Arc::clone(&made),
            number,
        };
        commands.spawn(supervise(command, process));
        sleep(some_time(2 * HOUR) * if chance(0.3) { 4 } else { 1 }).await;
        if chance(0.1) {
            audit(&bucket, &made).await?;
        }
    }
    while let Some(done) = commands.join_next().await {
        done.unwrap()?;
    }
    sleep(2 * HOUR).await;
    let swept = catalog::sweep_thoroughly(&SimStore::direct(&bucket)).await;
    swept.map_err(|error| format!("the last sweep: {error}"))?;
    audit(&bucket, &made).await?;
    Ok(weather.events.lock().clone())
}
