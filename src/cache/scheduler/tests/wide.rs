//! The scheduler on the cloud link: many connections, and replies that come late.

use std::time::Duration;

use tokio::time::sleep;

use super::rig::{LATENCY, Rig, demand, finish, timed};
use crate::cache::Priority;
use crate::catalog::keys;

#[tokio::test(start_paused = true)]
async fn a_cold_host_finds_the_width_of_the_cloud_link_in_few_gets() {
    let mut runs = Vec::new();
    for seed in 1..=5 {
        let rig = Rig::cloud(seed, 1024);
        let (frames, client) = (rig.object(900), rig.fetcher.client());
        client.add_pack(rig.pack(&frames));
        client.set_queue(Priority::Plan, frames);
        let took = timed(finish(&client, Priority::Plan)).await;
        assert!(rig.fetcher.link().is_wide());
        runs.push((took.as_millis(), client.traffic().gets));
    }
    // One connection would take 660 ms.
    assert!(
        runs.iter().all(|&(ms, gets)| ms < 450 && gets <= 16),
        "{runs:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_packs_tables_take_one_get_and_those_that_it_lacks_come_from_their_objects() {
    for (packed, gets) in [(true, 1), (false, 11)] {
        let rig = Rig::new(100.0, 64);
        let frames: Vec<_> = (0..10).flat_map(|_| rig.object(1)).collect();
        let objects: Vec<_> = frames.iter().map(|frame| frame.object.clone()).collect();
        let (client, mut pack) = (rig.exact_client(), rig.pack(&frames[..1]));
        if packed {
            objects.iter().for_each(|object| rig.pack_table(object));
        }
        pack.tables = objects.clone();
        client.add_pack(pack);
        client.warm(objects);
        sleep(Duration::from_secs(1)).await;
        assert_eq!(client.traffic().gets, gets);
        assert!(timed(demand(&client, &frames[9])).await < 2 * LATENCY);
    }
}

#[tokio::test(start_paused = true)]
async fn a_preload_that_hangs_is_sent_again_only_once_a_miss_waits_for_it() {
    let rig = Rig::cloud(1, 64);
    let (frames, client) = (rig.object(8), rig.exact_client());
    demand(&client, &frames[0]).await.unwrap();
    rig.bucket.lock().hung = Some(keys::object(&frames[0].object));
    client.set_queue(Priority::Plan, frames[1..].to_vec());
    sleep(Duration::from_secs(5)).await;
    rig.bucket.lock().hung = None;
    assert_eq!(client.traffic().gets, 3);
    assert!(timed(demand(&client, &frames[2])).await < Duration::from_millis(200));
    finish(&client, Priority::Plan).await;
    assert_eq!((client.traffic().gets, client.traffic().frames), (4, 8));
}
