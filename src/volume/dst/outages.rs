//! Restarts while the store is out of reach, or takes writes long after it has refused them.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::daemon::{ATTACH, Daemon, RESUME};
use super::model::Promise;
use super::store::LATEST_LANDING;
use super::world::World;
use super::{Check, chance, some_time};

const OUTAGE: Duration = Duration::from_secs(20);

impl World {
    /// The guest goes on through one or more restarts. Its writes have all been acknowledged each
    /// time, so what it may read is known without a look at the whole disk, which needs the store.
    pub async fn restart_in_outage(&mut self, mut daemon: Daemon) -> Check<Daemon> {
        const WHEN: &str = "after a restart in an outage";
        self.work(&mut daemon, 1..6).await?;
        if chance(0.5) {
            self.order(&mut daemon);
            sleep(some_time(Duration::from_secs(1))).await;
        }
        for _ in 0..fastrand::u32(1..3) {
            let machine = daemon.kill();
            let until = Instant::now() + OUTAGE;
            self.bucket.lock().down_until = Some(until);
            let damaged = chance(0.3) && self.damage_some_file(machine, "/state/maps");
            self.weather.count("damaged local map", damaged.into());
            let faultless =
                self.fault_rate == 0.0 && self.machines[machine].lock().full_until.is_none();

            let opened = self.open(machine, RESUME).await?;
            daemon = opened.map_err(|error| format!("{WHEN}: {error}"))?;
            if faultless && !damaged && !daemon.resumed_offline {
                return Err(format!("{WHEN}: the guest had to wait for the store"));
            }
            daemon.guest.reads = chance(0.3);
            self.work(&mut daemon, 1..4).await?;
            daemon.guest.reads = true;
            self.weather
                .count("written offline", (Instant::now() < until).into());
            if chance(0.5) {
                self.bucket.lock().down_until = None;
                sleep(some_time(Duration::from_secs(5))).await;
            }
        }
        self.bucket.lock().down_until = None;
        self.verify(&mut daemon, Promise::Acknowledged, WHEN)
            .await?;
        Ok(daemon)
    }

    /// An upload is held back, as are the manifests that would begin the next few epochs. The upload
    /// lands among those, which therefore disagree on where the stream ends. Then they all land.
    pub async fn land_epochs_late(&mut self, mut daemon: Daemon) -> Check<Daemon> {
        self.finish_commands(&mut daemon).await?;
        self.bucket.lock().hold_back = Some("/objects/");
        // A full log would keep the guest waiting, and uploads begin within this time.
        let until = Instant::now() + self.tuning.batch_age * 2;
        if let Ok(worked) = timeout(self.tuning.batch_age, self.work(&mut daemon, 1..8)).await {
            worked?;
        }
        tokio::time::sleep_until(until).await;
        let machine = daemon.kill();
        let mut objects = self.bucket.lock().take_held_back();

        self.bucket.lock().hold_back = Some("/manifests/");
        let mut manifests = Vec::new();
        let mut is_disowned = false;
        for _ in 0..fastrand::u32(1..4) {
            match self.launch(machine, ATTACH, None).await?.unwrap() {
                Err(error) if error.may_pass() => {}
                Err(error) => return Err(format!("while manifests are held back: {error}")),
                Ok(_) => return Err("a volume was opened without a manifest".into()),
            }
            let sent = self.bucket.lock().take_held_back();
            if !sent.is_empty() {
                manifests.push(sent);
                is_disowned = !objects.is_empty();
                self.bucket.lock().land(std::mem::take(&mut objects));
            }
        }
        self.bucket.lock().hold_back = None;
        if let Some(last) = manifests.pop() {
            self.weather
                .count("late manifest disowned a late object", is_disowned.into());
            // It races with the next daemon for its revision.
            self.land_after(some_time(Duration::from_millis(500)), last);
        }
        if chance(0.2) {
            self.machines[machine].lock().remove("/state/marks");
        }
        for rest in manifests.into_iter().chain([objects]) {
            self.land_after(LATEST_LANDING.mul_f64(fastrand::f64()), rest);
        }
        self.start(
            machine,
            ATTACH,
            Promise::Acknowledged,
            "after writes that were epochs late",
        )
        .await
    }

    fn land_after(&self, delay: Duration, writes: Vec<(String, bytes::Bytes)>) {
        let bucket = std::sync::Arc::clone(&self.bucket);
        tokio::spawn(async move {
            sleep(delay).await;
            bucket.lock().land_late(writes);
        });
    }
}
