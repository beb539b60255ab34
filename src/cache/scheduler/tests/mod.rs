//! The scheduler on a paused clock, so that times are exact and cost nothing.

mod faults;
mod rig;
mod wide;

use std::time::Duration;

use futures::future::join_all;
use tokio::time::sleep;

use crate::cache::evict::Admission;
use crate::cache::{Priority, ReadAround};
use crate::format::frame::MAX_STORED_BYTES;
use rig::{LATENCY, Rig, demand, finish, timed};

#[tokio::test(start_paused = true)]
async fn the_frames_of_one_read_share_one_get_however_many_want_them() {
    let rig = Rig::new(100.0, 64);
    let frames = rig.object(32);
    let clients: Vec<_> = (0..10).map(|_| rig.exact_client()).collect();
    let wanted = clients
        .iter()
        .flat_map(|client| frames[4..20].iter().map(|frame| demand(client, frame)));
    assert!(
        join_all(wanted)
            .await
            .into_iter()
            .all(|answer| answer.unwrap().downloaded)
    );
    let traffic = rig.fetcher.traffic();
    assert_eq!((traffic.gets, traffic.frames), (2, 16), "a table and a run");
    assert_eq!(
        clients
            .iter()
            .map(|client| client.traffic().bytes)
            .sum::<u64>(),
        traffic.bytes
    );
}

#[tokio::test(start_paused = true)]
async fn a_pack_fills_the_link_in_few_gets_and_the_link_is_measured() {
    for (speed, count, most_gets) in [(100.0, 900, 45), (10.0, 150, 52)] {
        let rig = Rig::new(speed, 1024);
        let mut frames = rig.object(count);
        fastrand::Rng::with_seed(3).shuffle(&mut frames);
        let client = rig.fetcher.client();
        client.add_pack(rig.pack(&frames));
        // A plan need only be roughly in its pack's order.
        frames.chunks_mut(3).for_each(<[_]>::reverse);
        client.set_queue(Priority::Plan, frames.clone());
        assert_eq!(rig.fetcher.bandwidth(), None);
        let took = timed(finish(&client, Priority::Plan)).await.as_secs_f64();

        let traffic = client.traffic();
        assert_eq!(rig.cached(&frames), frames.len());
        assert_eq!(traffic.bytes, u64::from(count) * MAX_STORED_BYTES as u64);
        assert!(traffic.gets <= most_gets, "{traffic:?}");
        assert!(took < traffic.bytes as f64 / speed / 1e6 + 0.08, "{took} s");
        let measured = rig.fetcher.bandwidth().unwrap() / 1e6;
        assert!((measured / speed - 1.0).abs() < 0.15, "{measured} MB/s");
        assert_eq!(rig.fetcher.link().latency, LATENCY);
    }
}

#[tokio::test(start_paused = true)]
async fn a_miss_does_not_queue_behind_preloading() {
    let rig = Rig::new(10.0, 1024);
    let frames = rig.object(300);
    let client = rig.exact_client();
    client.set_queue(Priority::Plan, frames.clone());
    sleep(Duration::from_millis(500)).await;
    assert!(timed(demand(&client, &frames[290])).await < 2 * LATENCY + LATENCY / 2);
    finish(&client, Priority::Plan).await;
    assert_eq!(client.traffic().frames, 300);
}

#[tokio::test(start_paused = true)]
async fn a_miss_waits_for_the_head_of_a_stream_but_overtakes_its_tail() {
    let rig = Rig::new(1.0, 64);
    let frames = rig.object(12);
    let client = rig.exact_client();
    client.add_pack(rig.pack(&frames));
    client.set_queue(Priority::Plan, frames.clone());
    sleep(LATENCY).await;
    assert!(timed(demand(&client, &frames[1])).await < Duration::from_millis(150));
    assert_eq!(client.traffic().gets, 1);
    assert!(timed(demand(&client, &frames[11])).await < Duration::from_millis(200));
    assert_eq!(client.traffic().gets, 2);
}

#[tokio::test(start_paused = true)]
async fn plans_share_the_link_and_the_lower_classes_wait() {
    let rig = Rig::new(10.0, 1024);
    let clients: Vec<_> = (0..4).map(|_| rig.fetcher.client()).collect();
    let queues = [
        Priority::Plan,
        Priority::Plan,
        Priority::Rest,
        Priority::Plan,
    ];
    clients[3].set_background(true);
    let objects = queues.map(|_| rig.object(100));
    clients[0].warm(
        objects
            .iter()
            .map(|frames| frames[0].object.clone())
            .collect(),
    );
    sleep(2 * LATENCY).await;
    for ((client, priority), frames) in clients.iter().zip(queues).zip(objects) {
        client.set_queue(priority, frames);
    }
    sleep(Duration::from_millis(800)).await;
    let done = |n: usize| clients[n].progress(queues[n]).done;
    assert!(
        done(0) > 50 && done(0) < 100 && done(0).abs_diff(done(1)) < 20,
        "{} {}",
        done(0),
        done(1)
    );
    assert_eq!((done(2), done(3)), (0, 0));
    finish(&clients[2], Priority::Rest).await;
    assert!(done(3) < 10);
    finish(&clients[3], Priority::Plan).await;
}

#[tokio::test(start_paused = true)]
async fn read_ahead_goes_before_the_plan_and_a_dropped_client_stops_both() {
    let rig = Rig::new(10.0, 1024);
    let frames = rig.object(200);
    let client = rig.fetcher.client();
    client.set_queue(Priority::Plan, frames[..190].to_vec());
    sleep(Duration::from_millis(300)).await;
    client.prefetch(frames[190..].to_vec(), Admission::Trial);
    sleep(Duration::from_millis(200)).await;
    assert_eq!(rig.cached(&frames[190..]), 10);
    drop(client);
    sleep(Duration::from_secs(5)).await;
    assert!(rig.cached(&frames) < 100);
}

#[tokio::test(start_paused = true)]
async fn the_rest_evicts_nothing() {
    let rig = Rig::new(100.0, 40);
    let (wanted, rest) = (rig.object(30), rig.object(30));
    let client = rig.fetcher.client();
    client.set_queue(Priority::Plan, wanted.clone());
    finish(&client, Priority::Plan).await;
    client.set_queue(Priority::Rest, rest.clone());
    sleep(Duration::from_secs(5)).await;
    assert_eq!((rig.cached(&wanted), rig.cached(&rest)), (30, 10));
    assert_eq!(client.traffic().frames, 40);
}

#[tokio::test(start_paused = true)]
async fn a_warm_table_saves_a_miss_a_round_trip_even_during_a_plan() {
    let rig = Rig::new(100.0, 256);
    let (warm, cold) = (rig.object(2), rig.object(2));
    let client = rig.exact_client();
    client.set_queue(Priority::Plan, rig.object(200));
    client.warm(vec![warm[0].object.clone()]);
    sleep(2 * LATENCY).await;
    assert!(timed(demand(&client, &warm[1])).await < 2 * LATENCY);
    assert!(timed(demand(&client, &cold[1])).await >= 2 * LATENCY);
}

#[tokio::test(start_paused = true)]
async fn read_around_stops_for_random_reads_and_comes_back_for_a_scan() {
    let rig = Rig::new(10.0, 4096);
    let frames = rig.object(2000);
    let client = rig.fetcher.client();
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..150 {
        rig.read(&client, &frames[random.usize(..frames.len())])
            .await;
    }
    let before = client.traffic();
    assert!(before.bytes / 150 <= 160_000, "{before:?}");

    for frame in &rig.object(200) {
        rig.read(&client, frame).await;
    }
    let gets = client.traffic().gets - before.gets;
    assert!(gets < 200 / 3, "{gets} GETs");
}

#[tokio::test(start_paused = true)]
async fn what_a_wrong_plan_left_in_the_cache_does_not_cut_read_around_short() {
    for (mode, fetched) in [(ReadAround::On, 0), (ReadAround::ThroughPlan, 1)] {
        let rig = Rig::new(100.0, 4096);
        let (frames, client) = (rig.object(20), rig.fetcher.client());
        client.add_pack(rig.pack(&frames[1..2]));
        client.set_queue(Priority::Plan, frames[1..2].to_vec());
        finish(&client, Priority::Plan).await;
        client.set_read_around(mode);
        client.warm(vec![frames[0].object.clone()]);
        tokio::time::sleep(Duration::from_secs(1)).await;
        rig.read(&client, &frames[0]).await;
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert_eq!(rig.cached(&frames[2..3]), fetched);
    }
}
