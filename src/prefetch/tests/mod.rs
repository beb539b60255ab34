//! All of prefetching together, in virtual time, so that bytes, requests and stall are exact.

mod boots;
mod rig;
mod running;

use crate::format::attachment::Fill;
use crate::format::plan::BLOCK_BYTES;
use crate::format::trace::{Event, Op, Trace};
use crate::prefetch::boot::BootOptions;
use rig::{DEFAULTS, Image, World};

const FILL_OFF: BootOptions = BootOptions {
    fill: Some(Fill::Off),
    ..DEFAULTS
};
/// A guest that was running already, as after a restart of the daemon.
const RUNNING: BootOptions = BootOptions {
    booting: false,
    ..DEFAULTS
};

/// An image of 256 MiB that compresses to half.
const BLOCKS: u32 = 4096;

async fn image(world: &World, name: &str) -> Image {
    let blocks = (0..BLOCKS).map(|block| (block, 32_000));
    world.image(name, blocks).await
}

/// A boot that reads this many files, of up to 512 KiB each, from random places. The first `shared`
/// of every ten are the same for every seed.
fn boot(files: u64, seed: u64, shared: u64) -> Trace {
    let mut events = Vec::new();
    for file in 0..files {
        let seed = if file % 10 < shared { 0 } else { seed };
        let mut rng = fastrand::Rng::with_seed(seed << 32 | file);
        let first = rng.u32(..BLOCKS - 8);
        for block in first..first + rng.u32(1..=8) {
            events.push(Event {
                time_us: events.len() as u64 * 1000,
                op: Op::Read,
                offset: u64::from(block) * BLOCK_BYTES,
                length: BLOCK_BYTES as u32,
            });
        }
    }
    Trace { events }
}
