//! Boots with a trained plan, a doubtful one and none.

use futures::future::join_all;

use super::rig::{DEFAULTS, Image, Link, World};
use super::{BLOCKS, FILL_OFF, RUNNING, boot, image};
use crate::format::trace::Trace;
use crate::prefetch::boot::BootOptions;

/// The stall of a boot with a second of pauses, on a cold host.
async fn stall(world: &World, link: Link, image: &Image, options: BootOptions) -> f64 {
    let host = world.host(link);
    let guest = host.clone_of(image, options).await;
    guest.replay(&short_boot(), 1.0).await
}

fn short_boot() -> Trace {
    boot(100, 0, 10)
}

#[tokio::test(start_paused = true)]
async fn a_fill_shortens_a_first_boot_where_the_link_has_room_and_costs_nothing_elsewhere() {
    let world = World::new();
    let image = image(&world, "new").await;
    for (link, most) in [(Link::Cloud(1), 0.2), (Link::Fast, 0.7), (Link::Slow, 1.02)] {
        let filled = stall(&world, link, &image, DEFAULTS).await;
        let unfilled = stall(&world, link, &image, FILL_OFF).await;
        assert!(filled <= most * unfilled, "{link:?}: {filled} {unfilled}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_doubtful_plan_costs_at_most_the_few_misses_that_expose_it() {
    let world = World::new();
    let image = image(&world, "new").await;
    for (link, round_trip) in [(Link::Cloud(1), 0.035), (Link::Fast, 0.02)] {
        world.learned(&image).forget().await.unwrap();
        let unplanned = stall(&world, link, &image, DEFAULTS).await;

        world.predict(&image, &boot(100, 1, 7)).await;
        let matched = stall(&world, link, &image, DEFAULTS).await;
        assert!(matched <= unplanned, "{link:?}: {matched} {unplanned}");

        world.learned(&image).forget().await.unwrap();
        world.train(&image, &boot(100, 1, 0)).await;
        let wrong = stall(&world, link, &image, DEFAULTS).await;
        let most = unplanned + 8.0 * round_trip;
        assert!(wrong <= most, "{link:?}: {wrong} {unplanned}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_trained_boot_takes_65_mb_and_30_requests_and_fifty_at_once_download_it_once() {
    let world = World::new();
    let image = image(&world, "trained").await;
    let mut trace = boot(490, 0, 10);
    world.train(&image, &trace).await;
    let plan = world.learned(&image).plan().await.unwrap().unwrap();
    let pack_megabytes = plan.pack.frame_bytes() as f64 / 1e6;
    assert!((57.0..62.0).contains(&pack_megabytes), "{pack_megabytes}");

    // No two boots are quite the same.
    let planned = plan.groups[0].blocks();
    let mut strays = (0..BLOCKS)
        .step_by(500)
        .filter(|&at| !planned.iter().any(|b| b.0 == at));
    for event in [900, 1800] {
        trace.events[event].offset = u64::from(strays.next().unwrap()) << 16;
    }
    for (seed, clones) in [(1, 1), (2, 1), (3, 50)] {
        let host = world.host(Link::Cloud(seed));
        let boot = async || {
            host.clone_of(&image, DEFAULTS)
                .await
                .replay(&trace, 1.0)
                .await
        };
        join_all((0..clones).map(|_| boot())).await;
        assert!(host.megabytes() <= 65.0, "{} MB", host.megabytes());
        assert!(clones > 1 || host.requests() <= 30, "{}", host.requests());
    }
}

#[tokio::test(start_paused = true)]
async fn a_filling_volume_adds_at_most_a_tenth_to_a_neighbours_cold_boot() {
    let world = World::new();
    let database = image(&world, "database").await;
    let trained = image(&world, "trained").await;
    world.train(&trained, &short_boot()).await;
    let new = image(&world, "new").await;
    let blocks = Vec::from_iter(0..BLOCKS);
    for link in [Link::Cloud(1), Link::Fast] {
        for image in [&trained, &new] {
            let mut seconds = Vec::new();
            for fill in [FILL_OFF.fill, None] {
                let host = world.host(link);
                let busy = host
                    .clone_of(&database, BootOptions { fill, ..RUNNING })
                    .await;
                let reads = async {
                    let mut rng = fastrand::Rng::with_seed(1);
                    loop {
                        busy.read_at_random(&blocks, &mut rng).await;
                    }
                };
                let boot = async {
                    // By then the busy volume is past its grace.
                    tokio::time::sleep(std::time::Duration::from_millis(350)).await;
                    let filled = busy.prefetch.status().1.fill_frames;
                    assert_eq!(filled > 0, fill.is_none());
                    let guest = host.clone_of(image, DEFAULTS).await;
                    1.0 + guest.replay(&short_boot(), 1.0).await
                };
                seconds.push(tokio::select! {
                    biased;
                    seconds = boot => seconds,
                    never = reads => never,
                });
            }
            assert!(seconds[1] <= 1.1 * seconds[0], "{link:?}: {seconds:?}");
        }
    }
}
