use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::rig::{PACK, Rig, demand, finish, timed};
use crate::cache::Priority;
use crate::catalog::keys;
use crate::format::frame::MAX_STORED_BYTES;

fn edit(rig: &Rig, key: &str, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bucket = rig.bucket.lock();
    let mut bytes = bucket.objects[key].to_vec();
    change(&mut bytes);
    bucket.objects.insert(key.into(), bytes.into());
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_waited_out_with_few_requests() {
    let rig = Rig::new(100.0, 64);
    let (missed, planned) = (rig.object(4), rig.object(20));
    let client = rig.fetcher.client();
    rig.bucket.lock().down = true;
    client.add_pack(rig.pack(&planned));
    client.set_queue(Priority::Plan, planned.clone());
    let mut answer = Box::pin(demand(&client, &missed[0]));
    assert!(
        timeout(Duration::from_secs(300), &mut answer)
            .await
            .is_err()
    );
    assert!(client.traffic().gets < 350, "{:?}", client.traffic());

    rig.bucket.lock().down = false;
    assert!(timed(async { answer.await.unwrap() }).await < Duration::from_secs(4));
    finish(&client, Priority::Plan).await;
    assert_eq!(rig.cached(&planned), 20);
}

#[tokio::test(start_paused = true)]
async fn flipped_bits_and_broken_replies_are_fetched_again() {
    let rig = Rig::new(100.0, 256);
    let frames = rig.object(100);
    let client = rig.exact_client();
    for frame in &frames[..2] {
        rig.bucket.lock().flips = 3;
        demand(&client, frame).await.unwrap();
    }
    rig.bucket.lock().flips = 3;
    rig.bucket.lock().cuts = 3;
    client.set_queue(Priority::Plan, frames.clone());
    finish(&client, Priority::Plan).await;
    assert_eq!(rig.cached(&frames), 100);
    assert!(client.traffic().failures >= 9);
}

#[tokio::test(start_paused = true)]
async fn damage_in_the_store_loses_only_the_frames_it_touches() {
    let rig = Rig::new(100.0, 256);
    let (frames, missing, headless) = (rig.object(8), rig.object(2), rig.object(2));
    let key = keys::object(&frames[0].object);
    edit(&rig, &key, |bytes| {
        bytes[2 * MAX_STORED_BYTES + 5000] ^= 1;
        bytes.truncate(7 * MAX_STORED_BYTES + 5000);
    });
    edit(&rig, &keys::object(&headless[0].object), |bytes| {
        bytes[25] ^= 1
    });
    rig.bucket
        .lock()
        .objects
        .remove(&keys::object(&missing[0].object));

    let client = rig.fetcher.client();
    let all = [frames, missing, headless].concat();
    let answers: Vec<_> = all.iter().map(|frame| demand(&client, frame)).collect();
    for (n, answer) in answers.into_iter().enumerate() {
        match answer.await {
            Ok(_) => assert!(n != 2 && n < 7),
            Err(lost) => {
                assert!((n == 2 || n >= 7) && lost.0.contains(&keys::object(&all[n].object)))
            }
        }
    }
    client.set_queue(Priority::Plan, all.clone());
    finish(&client, Priority::Plan).await;
    assert_eq!(rig.cached(&all), 6);
}

#[tokio::test(start_paused = true)]
async fn a_bad_pack_costs_only_time() {
    let faults: [fn(&Rig); 4] = [
        |rig| _ = rig.bucket.lock().objects.remove(PACK),
        |rig| edit(rig, PACK, |bytes| bytes.truncate(200_000)),
        |rig| edit(rig, PACK, |bytes| bytes[200] ^= 1),
        |rig| edit(rig, PACK, |bytes| bytes.rotate_left(1)),
    ];
    for fault in faults {
        let rig = Rig::new(100.0, 256);
        let frames = rig.object(60);
        let client = rig.exact_client();
        client.add_pack(rig.pack(&frames));
        fault(&rig);
        client.set_queue(Priority::Plan, frames.clone());
        let answers = [0, 59].map(|n| demand(&client, &frames[n]));
        for answer in answers {
            answer.await.unwrap();
        }
        finish(&client, Priority::Plan).await;
        assert_eq!(rig.cached(&frames), 60);
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_hangs_holds_up_nobody_for_long() {
    let rig = Rig::new(100.0, 1024);
    let (packed, other, hung) = (rig.object(40), rig.object(40), rig.object(200));
    let (first, second) = (rig.exact_client(), rig.exact_client());
    first.add_pack(rig.pack(&packed));
    rig.bucket.lock().hung = Some(PACK.into());
    first.set_queue(Priority::Plan, packed.clone());
    sleep(Duration::from_millis(1)).await;
    second.set_queue(Priority::Plan, other.clone());
    assert!(timed(demand(&first, &packed[0])).await < Duration::from_secs(2));
    finish(&second, Priority::Plan).await;

    demand(&first, &hung[1]).await.unwrap();
    rig.bucket.lock().hung = Some(keys::object(&hung[0].object));
    let _stuck: Vec<_> = hung
        .iter()
        .step_by(2)
        .map(|frame| demand(&first, frame))
        .collect();
    assert!(timed(demand(&second, &rig.object(1)[0])).await < Duration::from_millis(100));
}

#[tokio::test(start_paused = true)]
async fn a_restart_downloads_only_what_the_cache_has_spoilt() {
    let rig = Rig::new(100.0, 64);
    let frames = rig.object(20);
    let client = rig.exact_client();
    client.set_queue(Priority::Plan, frames.clone());
    finish(&client, Priority::Plan).await;
    for frame in [&frames[1], &frames[10]] {
        let offset = rig.fetcher.cache().lookup(frame.id()).unwrap().offset();
        rig.fetcher
            .cache()
            .file()
            .write_at(b"torn", offset)
            .unwrap();
    }

    let rig = rig.restart();
    let client = rig.exact_client();
    rig.bucket.lock().down = true;
    assert!(!demand(&client, &frames[0]).await.unwrap().downloaded);
    rig.bucket.lock().down = false;
    assert!(demand(&client, &frames[1]).await.unwrap().downloaded);
    client.set_queue(Priority::Plan, frames.clone());
    finish(&client, Priority::Plan).await;
    for frame in &frames {
        demand(&client, frame).await.unwrap();
    }
    assert_eq!(client.traffic().frames, 2);
}

#[tokio::test(start_paused = true)]
async fn misses_are_served_without_any_cache() {
    let rig = Rig::new(100.0, 0);
    let frames = rig.object(8);
    let client = rig.fetcher.client();
    client.set_queue(Priority::Plan, frames.clone());
    demand(&client, &frames[3]).await.unwrap();
    assert_eq!(client.traffic().frames, 1);
}
