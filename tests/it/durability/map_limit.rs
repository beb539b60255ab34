//! However a guest scatters its writes, its maps stay within their limit, and it gets no error.

use super::*;

const SECTOR: usize = 512;
const SIZE: usize = 64 * MIB;
/// What any disk of up to 128 MiB is allowed.
const LIMIT: u64 = 1 << 20;
const DEPTH: usize = 64;

/// A guest that changes single sectors, and knows what its disk should hold.
struct Scatterer<'a> {
    host: &'a Host,
    disk: Client,
    expected: Vec<u8>,
    sent: u32,
    largest_map: u64,
}

impl<'a> Scatterer<'a> {
    fn new(host: &'a Host, expected: Vec<u8>) -> Self {
        Self::through(connect(host, &["web"]), host, expected)
    }

    fn through(disk: Client, host: &'a Host, expected: Vec<u8>) -> Self {
        Self {
            host,
            disk,
            expected,
            sent: 0,
            largest_map: 0,
        }
    }

    fn start(&mut self, sector: usize, discard: bool) {
        let (offset, data) = (
            sector * SECTOR,
            &mut self.expected[sector * SECTOR..][..SECTOR],
        );
        self.sent += 1;
        data.fill(0);
        if discard {
            self.disk.start_discard(offset as u64, SECTOR as u64);
        } else {
            data[..4].copy_from_slice(&self.sent.to_le_bytes());
            self.disk.start_write(offset as u64, data);
        }
    }

    /// Takes the results that come within a while. False if there are none.
    fn reap(&mut self) -> bool {
        let results = self.disk.poll(A_WHILE);
        for done in &results {
            assert!(done.result.is_ok(), "{:?}", done.result);
        }
        !results.is_empty()
    }

    fn drain(&mut self) {
        wait_until("the writes to complete", || {
            while self.disk.in_flight() > 0 && self.reap() {}
            self.disk.in_flight() == 0
        });
    }

    fn map_bytes(&mut self) -> u64 {
        let bytes = self.host.volume_status("web")["map_bytes"].as_u64();
        self.largest_map = self.largest_map.max(bytes.unwrap());
        bytes.unwrap()
    }

    fn scatter(&mut self, sectors: &[usize], discard: bool) {
        for many in sectors.chunks(32 * DEPTH) {
            for few in many.chunks(DEPTH) {
                few.iter().for_each(|&sector| self.start(sector, discard));
                self.drain();
            }
            self.map_bytes();
        }
        self.host.run(&["volume", "sync", "web"]);
        self.map_bytes();
    }

    /// The log has room for all of `sectors`, and the maps for under two-thirds.
    fn scatter_until_held(&mut self, sectors: &mut Vec<usize>) {
        while self.disk.in_flight() < DEPTH || self.reap() || self.map_bytes() < LIMIT / 3 {
            while self.disk.in_flight() < DEPTH {
                self.start(sectors.pop().expect("the guest was never held"), false);
            }
        }
    }

    /// Another host reads the same, from the objects as they are.
    fn verify(mut self) {
        let uploaded = &self.host.volume_status("web")["uploaded_bytes"];
        let (largest, sent) = (self.largest_map, self.sent);
        println!("{sent} sectors: the maps took at most {largest} bytes; {uploaded} uploaded");
        assert!(largest <= LIMIT, "{largest}");
        assert_same(&read_all(&mut self.disk), &self.expected);
        assert_same(&self.host.sibling().export("web"), &self.expected);
    }
}

/// Every other sector of the first `bytes`, in a random order.
fn alternate_sectors(bytes: usize) -> Vec<usize> {
    let mut sectors = Vec::from_iter((0..bytes / SECTOR).step_by(2));
    fastrand::Rng::with_seed(1).shuffle(&mut sectors);
    sectors
}

/// Creates a volume of `SIZE` that starts with an image of `bytes`, and returns its contents.
fn clone_of_image(host: &Host, bytes: usize) -> Vec<u8> {
    let mut data = new_clone(host, "web", bytes).now();
    host.run(&["volume", "resize", "web", &SIZE.to_string()]);
    data.resize(SIZE, 0);
    data
}

#[test]
fn single_sectors_between_holes_stay_within_the_limit() {
    let host = started(Host::new());
    host.run(&["volume", "create", "web", "--size", &SIZE.to_string()]);
    let mut guest = Scatterer::new(&host, vec![0; SIZE]);
    guest.scatter(&alternate_sectors(SIZE), false);
    guest.verify();
}

#[test]
fn discards_in_what_a_snapshot_keeps_stay_within_the_limit() {
    let host = started(Host::new());
    let (mut disk, mut history) = new_volume(&host, "web", SIZE);
    history.fill(&mut disk);
    drop(disk);
    host.run(&["snapshot", "create", "web@old"]);
    let mut guest = Scatterer::new(&host, history.now());
    guest.scatter(&alternate_sectors(SIZE), true);
    guest.verify();
    assert_same(&host.export("web@old"), &history.now());
}

#[test]
fn in_an_outage_a_guest_that_scatters_over_an_image_waits_and_then_goes_on() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = started(Host::on_s3(proxy.env()));
    let mut guest = Scatterer::new(&host, clone_of_image(&host, 40 * MIB));
    let mut sectors = alternate_sectors(40 * MIB);

    let outage = proxy.outage();
    guest.scatter_until_held(&mut sectors);
    drop(outage);
    guest.scatter(&sectors, false);
    guest.verify();
}

#[test]
fn the_limit_holds_for_a_daemon_that_restarted_in_an_outage() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = started(Host::on_s3(proxy.env()));
    let (mut disk, mut history) = new_volume(&host, "web", SIZE);
    history.write(&mut disk, SIZE - BLOCK, BLOCK);
    host.run(&["volume", "sync", "web"]);

    let outage = proxy.inject(Fault::error(403, "AccessDenied"), |_| true);
    host.restart();
    let mut guest = Scatterer::through(reconnect(&host, "web"), &host, history.now());
    guest.scatter_until_held(&mut alternate_sectors(40 * MIB));
    drop(outage);
    guest.drain();
    host.run(&["volume", "sync", "web"]);
    guest.verify();
}

#[test]
fn a_write_or_a_discard_during_a_rewrite_is_never_undone() {
    const SCATTERED: usize = 22 * MIB;
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let host = started(Host::on_s3(proxy.env()));
    let mut guest = Scatterer::new(&host, clone_of_image(&host, SCATTERED));

    // The collector has chosen its ranges, and is fetching the image's part of them.
    let fetch = proxy.stall(|request| request.is_get() && is_data(request));
    guest.scatter(&alternate_sectors(SCATTERED), false);
    fetch.wait_for_hits(1);
    let before = guest.map_bytes();
    for (first, discard) in [(0, false), (1, false), (64, true), (65, true)] {
        let sectors = (first..SCATTERED / SECTOR).step_by(FRAME / SECTOR);
        guest.scatter(&Vec::from_iter(sectors), discard);
    }
    drop(fetch);
    wait_until("the rewrite", || guest.map_bytes() < before / 8 * 7);
    guest.verify();
}

#[test]
fn a_guest_whose_map_cannot_be_rewritten_is_not_held_for_ever() {
    let host = started(Host::new());
    let contents = clone_of_image(&host, 32 * MIB);
    fs::remove_dir_all(stream_of(&host, "image", "web-image").join("objects")).unwrap();
    let mut guest = Scatterer::new(&host, contents);
    let sectors = alternate_sectors(32 * MIB);
    guest.scatter(&sectors, false);
    assert!(guest.largest_map > LIMIT);
    let offset = sectors[0] * SECTOR;
    let written = guest.disk.read(offset as u64, SECTOR);
    assert_same(&written, &guest.expected[offset..][..SECTOR]);
}
