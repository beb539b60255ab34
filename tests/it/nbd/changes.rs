//! The dirty bitmaps of a snapshot: every page that differs from an earlier one, and no other.

use std::fs;

use super::*;

/// The volume `disk`, and what it should hold.
struct Writer {
    host: Host,
    client: Client,
    disk: Vec<u8>,
    random: fastrand::Rng,
}

impl Writer {
    fn new(size: usize) -> Self {
        let mut host = Host::new();
        host.start_with(&["--cache-size", "256M", "--upload-seconds", "3600"]);
        host.run(&["volume", "create", "disk", "--size", &size.to_string()]);
        Self {
            client: Client::simple(&host.attach(&["disk", "--nbd"])),
            host,
            disk: vec![0; size],
            random: fastrand::Rng::with_seed(1),
        }
    }

    fn write(&mut self, range: Range<usize>) {
        self.random.fill(&mut self.disk[range.clone()]);
        self.client.write(range.start as u64, &self.disk[range]);
    }

    fn scatter(&mut self, count: usize) {
        for _ in 0..count {
            let length = self.random.usize(1..3 * PAGE);
            let start = self.random.usize(..self.disk.len() - length);
            if self.random.u8(..4) > 0 {
                self.write(start..start + length);
            } else {
                self.client.succeed(TRIM, 0, start as u64, length);
                self.disk[start..][..length].fill(0);
            }
        }
        self.host.run(&["volume", "sync", "disk"]);
    }

    fn snapshot(&self, name: &str) -> Vec<u8> {
        self.host
            .run(&["snapshot", "create", &format!("disk@{name}")]);
        self.disk.clone()
    }

    fn collect(&self) {
        self.host.run(&["volume", "gc", "disk"]);
    }
}

/// The runs of pages that differ. The earlier disk may be the shorter.
fn differences(then: &[u8], now: &[u8]) -> Vec<Range<usize>> {
    let mut then = then.to_vec();
    then.resize(now.len(), 0);
    let mut runs: Vec<Range<usize>> = Vec::new();
    for start in (0..now.len()).step_by(PAGE) {
        let page = start..now.len().min(start + PAGE);
        match runs.last_mut() {
            _ if then[page.clone()] == now[page.clone()] => {}
            Some(run) if run.end == start => run.end = page.end,
            _ => runs.push(page),
        }
    }
    runs
}

fn dirty(host: &Host, snapshot: &str, since: &str) -> Vec<Range<usize>> {
    let socket = host.attach(&[&format!("disk@{snapshot}"), "--nbd"]);
    mapped(host, &socket, &format!("qemu:dirty-bitmap:{since}"), 1)
}

#[test]
fn what_the_collector_moved_is_clean_and_every_change_is_dirty() {
    const SIZE: usize = 24 * MIB + 512;
    let mut writer = Writer::new(SIZE);
    writer.write(7 * MIB..20 * MIB);
    writer.host.run(&["volume", "sync", "disk"]);
    // These objects are small, and one too few to be merged.
    for start in (0..7 * MIB).step_by(MIB) {
        writer.write(start..start + MIB - PAGE);
        writer.host.run(&["volume", "sync", "disk"]);
    }
    let a = writer.snapshot("a");
    writer.host.run(&["detach", "disk"]);
    writer
        .host
        .run(&["volume", "resize", "disk", &(SIZE + MIB).to_string()]);
    writer.client = Client::simple(&writer.host.attach(&["disk", "--nbd"]));
    writer.disk.resize(SIZE + MIB, 0);
    writer.scatter(100);
    writer.collect();
    // The scattered writes are at most 1.2 MiB of that.
    assert!(count(&writer.host, "disk", "uploaded_bytes") > 6 * MIB as u64);
    let moved = writer.snapshot("moved");

    writer.scatter(100);
    writer.write(SIZE + MIB - 1..SIZE + MIB);
    // Zeros over a hole, and data over itself, change nothing. Comparing so much takes steps.
    writer
        .client
        .write(10 * MIB as u64, &writer.disk[10 * MIB..22 * MIB]);
    writer.collect();
    let b = writer.snapshot("b");
    writer.snapshot("same");
    writer.scatter(20);
    writer.collect();

    let mut cold = writer.host.sibling();
    cold.start();
    assert_eq!(dirty(&cold, "same", "b"), []);
    assert_eq!(dirty(&cold, "moved", "a"), differences(&a, &moved));
    assert_eq!(dirty(&cold, "b", "moved"), differences(&moved, &b));
    assert_eq!(dirty(&cold, "b", "a"), differences(&a, &b));

    // QEMU asks for one extent at a time, and shows a dirty one as a hole.
    let socket = cold.attach(&["disk@b", "--nbd"]);
    let options = "driver=nbd,server.type=unix,x-dirty-bitmap=qemu:dirty-bitmap:a,server.path";
    let script = format!(
        "qemu-img map --output=json --image-opts {options}={}",
        socket.display()
    );
    let map: Vec<serde_json::Value> = serde_json::from_str(&shell(&cold, &script)).unwrap();
    let holes = map.iter().filter(|extent| extent["data"] == false);
    let starts = holes.map(|extent| extent["start"].as_u64().unwrap() as usize);
    assert!(starts.eq(differences(&a, &b).iter().map(|run| run.start)));
}

#[test]
fn only_earlier_snapshots_are_offered_and_lost_data_counts_as_changed() {
    let mut writer = Writer::new(MIB);
    writer.write(0..2 * PAGE);
    writer.snapshot("a");
    let objects = shell(&writer.host, "find store -path '*/objects/*' -type f");
    writer.client.write(0, &writer.disk[..2 * PAGE]);
    writer.snapshot("b");
    writer.snapshot("c");
    let host = &writer.host;
    let contexts = |disk: &str| {
        let script = format!("nbdinfo --json '{}'", uri(&host.attach(&[disk, "--nbd"])));
        let info: serde_json::Value = serde_json::from_str(&shell(host, &script)).unwrap();
        serde_json::from_value::<Vec<String>>(info["exports"][0]["contexts"].clone()).unwrap()
    };
    assert_eq!(contexts("disk"), ["base:allocation"]);
    assert_eq!(contexts("disk@a"), ["base:allocation"]);
    assert_eq!(
        contexts("disk@b"),
        ["base:allocation", "qemu:dirty-bitmap:a"]
    );
    assert_eq!(dirty(host, "b", "a"), []);
    assert_eq!(host.volume_status("disk@b")["preload"]["recording"], false);

    for object in objects.lines() {
        fs::remove_file(host.path(object)).unwrap();
    }
    let mut cold = host.sibling();
    cold.start();
    let all = [
        "base:allocation",
        "qemu:dirty-bitmap:a",
        "qemu:dirty-bitmap:b",
    ];
    let mut client = Client::structured(&cold.attach(&["disk@c", "--nbd"]), &all);
    let extents = client.succeed(BLOCK_STATUS, 0, 1, 3 * PAGE).extents;
    let expected = [
        &[(8191, 0), (4097, 3)][..],
        &[(8191, 1), (4097, 0)],
        &[(12288, 0)],
    ];
    assert_eq!(extents, expected);
}

#[test]
fn holes_that_a_rewrite_filled_with_zeros_are_clean() {
    const SIZE: usize = 64 * MIB;
    let mut writer = Writer::new(SIZE);
    // Every other sector, which takes the map past the size at which it is rewritten.
    let mut sectors = (0..SIZE).step_by(1024);
    let mut stripe = |writer: &mut Writer, count: usize| {
        for start in sectors.by_ref().take(count) {
            writer.disk[start] = 1;
            (writer.client).send_write(0, start as u64, &writer.disk[start..start + 512]);
            if writer.client.in_flight() == 128 {
                writer.client.drain();
            }
        }
        writer.client.drain();
    };
    stripe(&mut writer, 20_000);
    let a = writer.snapshot("a");
    stripe(&mut writer, 35_000);
    writer.collect();
    let b = writer.snapshot("b");
    assert!(count(&writer.host, "disk", "extents") < 50_000);
    assert_eq!(dirty(&writer.host, "b", "a"), differences(&a, &b));
}
