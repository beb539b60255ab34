//! Uses a wide link's spare bandwidth on a boot that has no plan.
//!
//! The boot loader and the kernel come first. Any boot reads those, so they also serve to measure the
//! link. If it is wide, file system metadata follows, then what lies near the misses, and then the
//! rest of a small disk. The download scheduler limits the bytes, and serves all other reads first.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use hashbrown::HashSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Opened, Shared, when_open};
use crate::cache::{Cache, GUESSED_FRAMES, Priority};
use crate::format::attachment::Fill;
use crate::format::object::FrameRef;
use crate::format::plan::{BLOCK_BYTES, Block, Blocks, Landmarks};
use crate::format::saved::is_state_name;
use crate::format::{Layout, SECTOR_BYTES};
use crate::prefetch::boot::BootStore;
use crate::uring::blocking;

/// Guesses are whole regions of 4 MiB, so that each takes one request.
const REGION_BLOCKS: u32 = 64;
/// So many regions on each side of a miss are near it.
const NEAR_REGIONS: u32 = 4;
const REMEMBERED_MISSES: usize = 32;
/// The order changes at most this often.
const TICK: Duration = Duration::from_millis(20);
/// The longest between two looks at the link, while the guest has no miss.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

#[derive(Clone)]
struct Order {
    boot: Vec<Block>,
    /// The rest are regions, by number.
    metadata: BTreeSet<u32>,
    /// The latest first.
    misses: VecDeque<u32>,
    /// All that hold data, if they fit within the limit.
    whole_disk: BTreeSet<u32>,
}

fn region(block: Block) -> u32 {
    block.0 / REGION_BLOCKS
}

impl Order {
    fn new(landmarks: Landmarks, layout: &Layout) -> Self {
        let (mut whole_disk, mut bytes) = (BTreeSet::new(), 0);
        for piece in layout.all_pieces() {
            bytes += piece.sectors * SECTOR_BYTES;
            if bytes > GUESSED_FRAMES as u64 * BLOCK_BYTES {
                whole_disk.clear();
                break;
            }
            let span = piece.start.0 * SECTOR_BYTES..piece.end().0 * SECTOR_BYTES;
            whole_disk.extend(Blocks::covering(span, BLOCK_BYTES).map(region));
        }
        let mut order = Self {
            metadata: landmarks.metadata.into_iter().map(region).collect(),
            boot: Vec::new(),
            misses: VecDeque::new(),
            whole_disk,
        };
        // An initrd has no mark of its own, but tends to lie beside its kernel.
        (landmarks.boot.iter()).for_each(|&block| _ = order.missed(block));
        order.boot = landmarks.boot;
        order
    }

    /// Whether the order has changed.
    fn missed(&mut self, block: Block) -> bool {
        let new = !self.misses.contains(&region(block));
        if new {
            self.misses.push_front(region(block));
            self.misses.truncate(REMEMBERED_MISSES);
        }
        new
    }

    fn regions(&self) -> impl Iterator<Item = u32> {
        let at_distance = move |distance: u32| {
            let sides = move |at: &u32| [at + distance, at.saturating_sub(distance)];
            self.misses.iter().flat_map(sides)
        };
        let near = (0..=NEAR_REGIONS).flat_map(at_distance);
        let (all, mut seen) = (self.metadata.iter().copied().chain(near), HashSet::new());
        (all.chain(self.whole_disk.iter().copied())).filter(move |&at| seen.insert(at))
    }

    /// What is still to be fetched.
    fn frames(&self, wide: bool, layout: &Layout, cache: &Cache) -> Vec<FrameRef> {
        let region_bytes = u64::from(REGION_BLOCKS) * BLOCK_BYTES;
        let span = |at: u32| u64::from(at) * region_bytes..(u64::from(at) + 1) * region_bytes;
        let regions = self.regions().take_while(|_| wide).map(span);
        let spans = self.boot.iter().map(|block| block.bytes()).chain(regions);
        let mut seen = HashSet::new();
        (spans.flat_map(|span| layout.frames(span)))
            .filter(|frame| !cache.contains(frame.id()) && seen.insert(frame.id()))
            .take(GUESSED_FRAMES)
            .collect()
    }
}

/// Keeps the queue of guesses in order, until the volume has downloaded as much as they may take.
pub(super) async fn run(shared: &Shared, mut opened: Opened) {
    let (client, fetcher) = (&shared.client, &shared.preloader.fetcher);
    if shared.options.fill.unwrap_or(shared.preloader.config.fill) == Fill::Off {
        return;
    }
    let mut landmarks = None;
    if let Some(image) = &shared.volume.image {
        // A restored guest has booted already, and its memory needs the link.
        if is_state_name(&image.name) {
            return;
        }
        let store = BootStore::of(&shared.preloader.catalog, image.id);
        landmarks = shared.or_warn(store.landmarks().await);
    }
    let Some(layout) = when_open(&mut opened).await else {
        return;
    };
    let map = layout();
    let mut order = blocking(move || Order::new(landmarks.unwrap_or_default(), &map)).await;
    let (mut accesses_seen, mut queued_for, mut downloaded, mut pause) = (0, None, 0, TICK);
    while downloaded < GUESSED_FRAMES as u64 {
        let (accesses, mut changed) = (shared.recorder.after(accesses_seen), false);
        accesses_seen += accesses.len();
        for miss in accesses.iter().filter(|access| access.missed) {
            let first = Blocks::covering(miss.bytes(), BLOCK_BYTES).next();
            changed |= first.is_some_and(|block| order.missed(block));
        }
        let wide = fetcher.favours_guessing();
        if queued_for.replace(wide) != Some(wide) || (wide && changed) {
            let (order, map, cache) = (order.clone(), layout(), fetcher.cache().clone());
            let frames = blocking(move || order.frames(wide, &map, &cache)).await;
            client.set_queue(Priority::Guess, frames);
        }
        // Only downloads change what is known of the link.
        let before = std::mem::replace(&mut downloaded, client.traffic().frames);
        pause = match downloaded == before {
            true => LONGEST_PAUSE.min(3 * pause),
            false => TICK,
        };
        let not_before = Instant::now() + TICK;
        tokio::select! {
            () = shared.recorder.missed.notified() => sleep_until(not_before).await,
            () = sleep(pause) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn metadata_comes_before_what_is_near_the_latest_misses_and_nothing_far_is_guessed() {
        let at = |region: u32| Block(region * REGION_BLOCKS);
        let landmarks = Landmarks {
            boot: Vec::new(),
            metadata: vec![at(900)],
        };
        let mut order = Order::new(landmarks, &Layout::default());
        let changes = [100, 200, 200].map(|region| order.missed(at(region)));
        assert_eq!(changes, [true, true, false]);
        let regions: Vec<_> = order.regions().collect();
        assert_eq!(regions[..7], [900, 200, 100, 201, 199, 101, 99]);
        assert_eq!(regions.len(), 1 + 2 * 9);
    }
}
