//! Guests that are past their boot: the fill, the models and the working set.

use std::time::Duration;

use futures::future::join_all;
use tokio::time::sleep;

use super::rig::{CACHE_BYTES, DEFAULTS, Guest, Link, World};
use super::{BLOCKS, FILL_OFF, RUNNING, boot, image};
use crate::format::plan::BLOCK_BYTES;
use crate::prefetch::boot::BootOptions;
use crate::prefetch::runtime::Config;

/// The reads and the hits in the last of these seconds.
async fn read_at_random(guest: &Guest, blocks: &[u32], seconds: u32) -> (u32, u32) {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 1..seconds {
        guest.read_at_random(blocks, &mut rng).await;
    }
    guest.read_at_random(blocks, &mut rng).await
}

/// How many of the blocks were hits.
async fn read_each(guest: &Guest, blocks: &[u32]) -> usize {
    let read = |&block: &u32| guest.read(u64::from(block) * BLOCK_BYTES, 8192);
    let hits = join_all(blocks.iter().map(read)).await;
    hits.into_iter().filter(|&hit| hit).count()
}

#[tokio::test(start_paused = true)]
async fn random_reads_of_a_cold_disk_soon_run_from_the_cache_unless_filling_is_off() {
    let world = World::new();
    let image = image(&world, "database").await;
    let blocks = Vec::from_iter(0..BLOCKS);
    for (fill, expected) in [(None, 5000..u32::MAX), (FILL_OFF.fill, 0..50)] {
        let host = world.host(Link::Cloud(1));
        let guest = host.clone_of(&image, BootOptions { fill, ..RUNNING }).await;
        let (reads, _) = read_at_random(&guest, &blocks, 2).await;
        assert!(expected.contains(&reads), "{fill:?}: {reads}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_random_read_on_the_slow_link_takes_at_most_160_kb() {
    let world = World::new();
    let image = world
        .image("noise", (0..BLOCKS).map(|at| (at, 65_536)))
        .await;
    let host = world.host(Link::Slow);
    let guest = host.clone_of(&image, DEFAULTS).await;
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..150 {
        read_each(&guest, &[rng.u32(..BLOCKS)]).await;
    }
    assert!(host.megabytes() <= 150.0 * 0.16, "{} MB", host.megabytes());
}

#[tokio::test(start_paused = true)]
async fn a_fill_of_a_full_cache_leaves_a_neighbours_boot_in_it() {
    let world = World::new();
    let database = image(&world, "database").await;
    let trained = image(&world, "trained").await;
    let trace = boot(100, 0, 10);
    world.train(&trained, &trace).await;
    let host = world.host_with(Link::Cloud(1), 64 << 20, Config::default());
    let neighbour = host.clone_of(&trained, DEFAULTS).await;
    neighbour.replay(&trace, 1.0).await;

    let guest = host.clone_of(&database, RUNNING).await;
    read_at_random(&guest, &Vec::from_iter(0..BLOCKS), 10).await;
    assert!(guest.prefetch.status().1.fill_frames > 0);
    assert!(host.fetcher.cache().stats().evictions > 0);
    assert_eq!(neighbour.replay(&trace, 1.0).await, 0.0);
}

#[tokio::test(start_paused = true)]
async fn the_models_run_by_default_only_on_a_wide_link_and_where_bytes_may_be_spent() {
    let world = World::new();
    let image = image(&world, "work").await;
    for (link, models, fill, run) in [
        (Link::Cloud(1), None, None, true),
        (Link::Cloud(1), None, FILL_OFF.fill, false),
        (Link::Cloud(1), Some(false), None, false),
        (Link::Fast, None, None, false),
        (Link::Fast, Some(true), FILL_OFF.fill, true),
    ] {
        let config = Config {
            models,
            ..Config::default()
        };
        let host = world.host_with(link, CACHE_BYTES, config);
        let guest = host.clone_of(&image, BootOptions { fill, ..RUNNING }).await;
        guest.replay(&boot(30, 0, 10), 0.1).await;
        let memory = guest.prefetch.status().1.memory_bytes;
        assert_eq!(memory > 0, run, "{link:?} {models:?} {fill:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_working_set_follows_a_detach_and_a_takeover_and_outlasts_a_look() {
    let world = World::new();
    let image = image(&world, "database").await;
    // Each takes a request of its own.
    let hot = Vec::from_iter((0..BLOCKS).step_by(4));
    for detaches in [true, false] {
        let volume = image.new_volume();
        let first = world.host(Link::Cloud(1));
        let guest = first.attach(&image, &volume, RUNNING).await;
        read_each(&guest, &hot).await;
        if detaches {
            guest.prefetch.finish().await;
        } else {
            sleep(Duration::from_secs(301)).await;
        }

        let second = first.world.host(Link::Cloud(2));
        let look = second.attach(&image, &volume, RUNNING).await;
        read_each(&look, &[1, 2, 3]).await;
        look.prefetch.finish().await;

        let third = second.world.host(Link::Cloud(3));
        let guest = third.attach(&image, &volume, FILL_OFF).await;
        // At this rate, 512 MiB come in 3 s.
        sleep(Duration::from_millis(70 + 3000 / 8)).await;
        let hits = read_each(&guest, &hot).await;
        assert!(hits >= hot.len() * 95 / 100, "{hits}");
        assert!(third.megabytes() < 36.0, "{} MB", third.megabytes());
    }
}
