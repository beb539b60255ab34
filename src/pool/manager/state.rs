//! What the manager holds in memory. Every change is made under one lock, and none waits.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio_util::sync::CancellationToken;

use crate::format::{Name, StreamId};
use crate::pool::config::Config;
use crate::pool::policy::{ImageIndex, Inventory, Planner};
use crate::pool::protocol::SavedStatus;
use crate::pool::vm::{Vm, VmDir};
use crate::util::retry::Backoff;

const BOOT_BACKOFF: Backoff = Backoff::new(Duration::from_secs(5), Duration::from_secs(10 * 60));

pub enum Phase {
    Booting(CancellationToken),
    Ready(Vm),
    /// Promised to one caller.
    Offered,
    /// Being removed, with the reason why the last try failed.
    Leaving(Option<String>),
}

pub struct Slot {
    /// `None` for a VM that takes up no room: one booted for a miss, or one of an unknown image.
    pub image: Option<ImageIndex>,
    pub phase: Phase,
}

/// A run of failed boots, or of failed restores.
pub struct FailedBoots {
    pub failures: u32,
    pub reason: String,
    pub until: Instant,
}

#[derive(Default)]
pub struct ImageState {
    memory: u64,
    pub hits: u64,
    pub misses: u64,
    pub backoff: Option<FailedBoots>,
    pub saved: SavedStates,
}

impl FailedBoots {
    /// The wait is twice as long each time that the fault may be the image's own.
    fn after(earlier: Option<&Self>, reason: String, own_fault: bool, now: Instant) -> Self {
        let failures = earlier.map_or(0, |backoff| backoff.failures) + u32::from(own_fault);
        Self {
            failures,
            reason,
            until: now + BOOT_BACKOFF.ceiling(failures.saturating_sub(1)),
        }
    }
}

impl ImageState {
    /// Holds the image back.
    pub fn back_off(&mut self, reason: String, own_fault: bool, now: Instant) {
        self.backoff = Some(FailedBoots::after(
            self.backoff.as_ref(),
            reason,
            own_fault,
            now,
        ));
    }
}

#[derive(PartialEq)]
pub struct KnownState {
    pub id: StreamId,
    pub name: Name,
    pub created: Timestamp,
}

/// What the manager has learned of an image's saved state.
#[derive(Default)]
pub struct SavedStates {
    current: Option<KnownState>,
    /// Why the last look at the store found none to use.
    pub unusable: Option<String>,
    /// The current state's failures since it was last restored.
    backoff: Option<FailedBoots>,
    restores: u64,
}

impl SavedStates {
    pub fn found(&mut self, current: Option<KnownState>, unusable: Option<String>) {
        if current != self.current {
            self.backoff = None;
        }
        (self.current, self.unusable) = (current, unusable);
    }

    pub fn is_due(&self, now: Instant) -> bool {
        (self.backoff.as_ref()).is_none_or(|backoff| backoff.until <= now)
    }

    pub fn restored(&mut self) {
        self.backoff = None;
        self.restores += 1;
    }

    pub fn failed(&mut self, state: StreamId, reason: String) {
        if self.current.as_ref().is_some_and(|known| known.id == state) {
            let earlier = self.backoff.as_ref();
            self.backoff = Some(FailedBoots::after(earlier, reason, true, Instant::now()));
        }
    }

    /// The image that the next VM of `image` is likely to be a clone of.
    pub fn source<'a>(&'a self, image: &'a Name) -> &'a Name {
        let working = self.current.as_ref().filter(|_| self.backoff.is_none());
        working.map_or(image, |state| &state.name)
    }

    pub fn status(&self) -> SavedStatus {
        let failure = self.backoff.as_ref().map(|backoff| &backoff.reason);
        SavedStatus {
            saved_at: self.current.as_ref().map(|state| state.created),
            restores: self.restores,
            error: self.unusable.as_ref().or(failure).cloned(),
        }
    }
}

pub struct State {
    pub planner: Planner,
    pub images: Vec<ImageState>,
    pub slots: BTreeMap<VmDir, Slot>,
    /// The images whose packs the daemon last agreed to keep.
    pub kept_packs: Vec<Name>,
    pub drained: bool,
}

impl State {
    pub fn new(config: &Config) -> Self {
        let images = config.images.values();
        Self {
            planner: Planner::new(
                config.policy,
                config.tuning(),
                config.capacity(),
                config.max_boots.get(),
                images.len(),
            ),
            images: images
                .map(|image| ImageState {
                    memory: image.memory.0,
                    ..ImageState::default()
                })
                .collect(),
            slots: BTreeMap::new(),
            kept_packs: Vec::new(),
            drained: false,
        }
    }

    /// The pool as the planner sees it.
    pub fn inventory(&self, now: Instant) -> Vec<Inventory> {
        let empty = |image: &ImageState| Inventory {
            memory: image.memory,
            ..Inventory::default()
        };
        let mut inventory: Vec<Inventory> = self.images.iter().map(empty).collect();
        for slot in self.slots.values() {
            let Some(image) = slot.image else { continue };
            match slot.phase {
                Phase::Booting(_) => inventory[image.0].booting += 1,
                Phase::Ready(_) => inventory[image.0].ready += 1,
                Phase::Offered | Phase::Leaving(_) => inventory[image.0].leaving += 1,
            }
        }
        for (inventory, image) in inventory.iter_mut().zip(&self.images) {
            inventory.limit = match &image.backoff {
                _ if self.drained => 0,
                None => usize::MAX,
                Some(backoff) if now < backoff.until => inventory.held(),
                // One trial boot must succeed before the image gets its full share again.
                Some(_) => inventory.ready + 1,
            };
        }
        inventory
    }

    /// Moves a ready VM of `image` to `next`, and returns it. No VM is ever returned twice.
    pub fn claim(&mut self, image: ImageIndex, next: Phase) -> Option<Vm> {
        self.slots
            .values_mut()
            .filter(|slot| slot.image == Some(image))
            .find_map(|slot| match &slot.phase {
                Phase::Ready(vm) => Some((vm.clone(), slot)),
                _ => None,
            })
            .map(|(vm, slot)| {
                slot.phase = next;
                vm
            })
    }

    pub fn set_phase(&mut self, dir: &VmDir, phase: Phase) {
        if let Some(slot) = self.slots.get_mut(dir) {
            slot.phase = phase;
        }
    }

    /// When the next back-off ends.
    pub fn next_retry(&self, now: Instant) -> Option<Instant> {
        let ends = self
            .images
            .iter()
            .filter_map(|image| Some(image.backoff.as_ref()?.until));
        ends.filter(|&until| until > now).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_image_waits_ever_longer_and_then_gets_one_trial() {
        let config = toml::from_str("size = 4\n[images.a]\nmemory = '1G'").unwrap();
        let mut state = State::new(&config);
        let now = Instant::now();
        for seconds in [5, 10, 20, 40, 80, 160, 320, 600, 600] {
            state.images[0].back_off("no kernel".into(), true, now);
            let retry = now + Duration::from_secs(seconds);
            assert_eq!(state.next_retry(now), Some(retry));
            assert_eq!(
                (
                    state.inventory(now)[0].limit,
                    state.inventory(retry)[0].limit
                ),
                (0, 1)
            );
        }
    }
}
