//! A live migration, in which either daemon may die at any step. Whichever host the guest ends up
//! on must have every acknowledged write, and the other must be refused.

use std::cell::Cell;

use super::daemon::{ATTACH, Daemon, FORCE, RESUME};
use super::model::Promise;
use super::world::World;
use super::{Check, chance};
use crate::catalog;
use crate::format::LogSeq;
use crate::volume::{Arrival, Error, OpenOptions};

fn arrival(unchanged_since: Option<LogSeq>) -> OpenOptions {
    OpenOptions {
        arrival: Some(Arrival {
            unchanged_since,
            displace: None,
        }),
        ..ATTACH
    }
}

impl World {
    pub async fn migrate(&mut self, mut daemon: Daemon) -> Check<Daemon> {
        self.finish_commands(&mut daemon).await?;
        let (source, target) = (daemon.machine, 1 - daemon.machine);
        daemon.volume.set_eager(true);
        self.work(&mut daemon, 0..6).await?;
        if self.try_arrival(target, arrival(None)).await?.is_some() {
            return Err("a destination took a volume that was not handed over".into());
        }

        daemon.guest.disconnect();
        if chance(0.3) {
            daemon.disk.process.die_after(fastrand::u32(1..40));
        }
        let noted = Cell::new(None);
        let hand_over = (daemon.volume).hand_over(async |written| noted.set(Some(written)));
        match daemon.disk.process.finish(hand_over).await? {
            Some(Err(error)) => return Err(format!("a hand-over failed: {error}")),
            Some(Ok(())) => {}
            None => self.weather.count("crash in a hand-over", 1),
        }
        daemon.kill();
        let back = noted.get().map_or(RESUME, |last| arrival(Some(last)));

        let tried_target = noted.get().is_some() && chance(0.4);
        if tried_target {
            let lifetime = Some(fastrand::u32(1..60));
            if let Some(Ok(survivor)) = self.launch(target, arrival(None), lifetime).await? {
                survivor.kill();
            }
        }
        let mut order = [
            (target, arrival(None), "after a migration"),
            (source, back, "after a failed migration"),
        ];
        if tried_target || chance(0.3) {
            order.reverse();
        }
        for (machine, options, when) in order {
            let Some(mut daemon) = self.try_arrival(machine, options).await? else {
                continue;
            };
            self.verify(&mut daemon, Promise::Acknowledged, when)
                .await?;
            let rival = self.try_arrival(1 - machine, arrival(None)).await?;
            return match rival {
                Some(_) => Err(format!("{when}: both hosts have the volume")),
                None => Ok(daemon),
            };
        }
        // The destination's manifest landed just as the source displaced it.
        let when = "after a displacement that came too late";
        match tried_target {
            true => self.start(target, FORCE, Promise::Acknowledged, when).await,
            false => Err("neither host may have the volume after a migration".into()),
        }
    }

    /// `None` if the volume is another host's, even after a try at displacing that host.
    async fn try_arrival(&self, machine: usize, mut options: OpenOptions) -> Check<Option<Daemon>> {
        for _ in 0..2 {
            match self.open(machine, options).await? {
                Ok(daemon) => return Ok(Some(daemon)),
                Err(Error::Catalog(catalog::Error::Held { since, .. })) => {
                    (options.arrival.iter_mut()).for_each(|it| it.displace = Some(since));
                }
                Err(Error::ClaimedMeanwhile(_)) => break,
                Err(error) => return Err(format!("a migrating guest was refused: {error}")),
            }
        }
        Ok(None)
    }
}
