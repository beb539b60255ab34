//! A real guest's life, with nothing of it left readable in the store.

use super::*;
use crate::common::guest::Guest;

const SECRET: &str = "the-guest-wrote-this-secret";
const LABEL: &str = "a-label-that-is-private";

/// Boots, writes, collects, trains and boots again. Returns which of the parts then show.
fn live<'a>(mut host: Host, image: &[u8], parts: &[&'a [u8]]) -> Vec<&'a [u8]> {
    fs::write(host.path("base.raw"), image).unwrap();
    host.run(&["image", "import", "base.raw", "base", "--owner", LABEL]);
    host.run(&["volume", "create", "web", "--from", "base"]);
    host.start();
    let mut guest = Guest::tiny().disk(host.attach(&["web"])).boot();
    guest.run("dd if=/dev/vda of=/dev/null iflag=direct bs=64k skip=4 count=20");
    // Amid noise, so that its frame is not compressed.
    let text = format!("(head -c 9000 /dev/urandom; echo {SECRET}; head -c 60000 /dev/urandom)");
    guest.run(&format!("{text} | dd of=/dev/vda bs=512 conv=fsync"));
    guest.power_off();
    host.run(&["snapshot", "create", "web@s"]);
    host.run(&["volume", "gc", "web"]);
    host.run(&["detach", "web"]);
    host.run(&["image", "train", "base"]);
    host.import("rebuilt", &[&image[MIB..], &image[..MIB]].concat());
    let rebuilt = host.json(&["image", "show", "rebuilt"]);
    assert_eq!(rebuilt["plan"]["basis"]["kind"], "matched");
    host.run(&["check"]);
    assert!(holds(&host.export("web@s")[..FRAME], SECRET.as_bytes()));

    let mut cold = host.sibling();
    cold.start();
    cold.run(&["volume", "create", "next", "--from", "base"]);
    let mut disk = Client::connect(&cold.attach(&["next"]));
    wait_until("the preload", || {
        cold.volume_status("next")["preload"]["state"] == "loaded"
    });
    assert!(disk.read(4 * FRAME as u64, 20 * FRAME) == image[4 * FRAME..24 * FRAME]);
    assert_eq!(cold.volume_status("next")["hit_rate"], 1.0);
    cold.stop();
    host.stop();
    showing(host.store(), parts)
}

#[test]
fn no_plaintext_is_in_the_store_after_a_guest_has_booted_written_and_been_trained_on() {
    let image = random_bytes(2, 2 * MIB);
    let magics = [
        "FBLKOBJ", "FBLKCKP", "FBLKSTAT", "FBLKBOO", "FBLKPLA", "FBLKPAC",
    ];
    let texts = magics.into_iter().chain([SECRET, LABEL, "\"name\":"]);
    let mut parts: Vec<&[u8]> = texts.map(str::as_bytes).collect();
    parts.push(&image[5 * FRAME..][..32]);
    assert_eq!(live(Host::new(), &image, &parts), parts);
    assert_eq!(live(encrypted(Host::new()), &image, &parts), [b""; 0]);
}

#[test]
fn a_cold_read_takes_no_more_requests_and_a_retry_sends_the_same_bytes() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let is_data = |request: &Request| request.key.contains("/objects/");
    let mut costs = Vec::new();
    let mut plain = Host::on_s3(proxy.env());
    plain.set_store("s3://disks/plain");
    let mut hosts = [plain, encrypted(Host::on_s3(proxy.env()))];
    for host in &mut hosts {
        // One frame, so that nothing is read around it.
        let data = random_bytes(1, FRAME);
        host.import("base", &data);
        host.run(&["volume", "create", "web", "--from", "base"]);
        host.start();
        proxy.clear_log();
        let mut disk = connect(host, "web");
        assert!(disk.read(0, FRAME) == data);
        host.run(&["detach", "web"]);
        assert_eq!(proxy.count(|r| r.key.contains("encryption/")), 0);
        costs.push((proxy.count(is_data), proxy.bytes_down(is_data)));
    }
    let (plain, encrypted) = (costs[0], costs[1]);
    assert_eq!(encrypted.0, plain.0);
    assert!(
        encrypted.1 <= plain.1 * 101 / 100 + plain.0 * 8256,
        "{costs:?}"
    );

    let host = &hosts[1];
    let is_upload = move |request: &Request| request.is_put() && is_data(request);
    let mut disk = connect(host, "web");
    proxy.clear_log();
    let outage = proxy.inject(Fault::error(503, "SlowDown"), is_upload);
    disk.write(0, &[1; 4096]);
    wait_until("the uploader to give up once", || {
        !host.volume_status("web")["problem"].is_null()
    });
    drop(outage);
    host.run(&["volume", "sync", "web"]);
    let sum = |request: &Request| {
        let sums = ["x-amz-checksum-crc32", "content-md5"];
        sums.map(|name| request.head.header(name).map(str::to_owned))
    };
    let tries: Vec<_> = (proxy.requests().iter().filter(|r| is_upload(r)).map(sum)).collect();
    assert!(tries.len() > 1 && tries[0] != [None, None]);
    assert!(tries.iter().all(|sum| *sum == tries[0]), "{tries:?}");
}
