//! How many requests a command makes in a row, which is what it waits for on a real link.
//!
//! Each test lists the requests of each round trip. The proxy holds every request until all those
//! of a round trip have come, and then answers them together. After the last round trip it answers
//! nothing, and the command must end. No timing is involved, so a busy machine changes no count.

use std::process::Stdio;
use std::time::Instant;

use crate::common::blk::Client;
use crate::common::host::{Host, PATIENCE, die_with_thread, random_bytes, wait_until};
use crate::common::proxy::{Fault, Proxy, Request};
use crate::common::s3::S3Server;

/// Requests, each as a method and a part of its key, or as `LIST` and the end of its prefix.
type Round<'a> = &'a [&'a str];

const FIND_IMAGE: Round = &[
    "LIST /images/base/",
    "GET /images/base",
    "LIST /volumes/new/",
];
const FIND_NAMES: Round = &["LIST /volumes/web/", "LIST /volumes/new/"];
const READ_MANIFEST: Round = &["LIST /manifests/", "GET /manifests/"];
const READ_MAP: Round = &["GET /checkpoints/"];
const HOLD: Round = &["PUT /holds/"];
const ANNOUNCE: Round = &["PUT /work/", "PUT /holds/", "PUT /names/volumes/new/"];
const CHECK: Round = &[
    "LIST /manifests/",
    "GET /manifests/",
    "LIST /volumes/new/",
    "PUT .mirror",
];
const WRITE_MANIFEST: Round = &["PUT /manifests/"];
const TIDY: Round = &["PUT .mirror", "DELETE"];
/// A command that is not served by the daemon opens the store beside its first requests.
const OPEN_STORE: Round = &["GET /store", "LIST /encryption/"];

fn is_described_by(request: &Request, description: &str) -> bool {
    match description.split_once(' ') {
        Some(("LIST", ending)) => request.lists(ending),
        Some((method, part)) => request.method == method && request.key.contains(part),
        None => request.is_delete(),
    }
}

/// Whether there is a request for each description, and two for one that is given twice.
fn has_all(requests: &[Request], round: Round) -> bool {
    round.iter().all(|description| {
        let wanted = round.iter().filter(|other| *other == description);
        let found = requests
            .iter()
            .filter(|it| is_described_by(it, description));
        found.count() >= wanted.count()
    })
}

struct Rig {
    host: Host,
    proxy: Proxy,
    _server: S3Server,
}

impl Rig {
    fn new() -> Self {
        let server = S3Server::start();
        let proxy = Proxy::start(&server);
        let mut host = Host::on_s3(proxy.env());
        host.import("base", &random_bytes(1, 1 << 20));
        host.start();
        Self {
            host,
            proxy,
            _server: server,
        }
    }

    fn run(&self, command: &str) -> String {
        self.host.run(&Vec::from_iter(command.split(' ')))
    }

    /// Asserts that a command succeeds with no more round trips than these.
    #[track_caller]
    fn takes(&self, command: &str, rounds: &[Round]) {
        let mut held = self.proxy.stall(|_| true);
        self.proxy.clear_log();
        let mut child = self.host.command(&Vec::from_iter(command.split(' ')));
        let mut child = die_with_thread(child.stdout(Stdio::null()))
            .spawn()
            .unwrap();
        for round in rounds {
            let awaited = format!("`{command}` to send {round:?}");
            self.wait_until(&awaited, || has_all(&self.proxy.requests(), round));
            self.proxy.clear_log();
            let next = self.proxy.stall(|_| true);
            drop(std::mem::replace(&mut held, next));
        }
        let awaited = format!("`{command}` to end");
        self.wait_until(&awaited, || child.try_wait().unwrap().is_some());
        assert!(child.wait().unwrap().success());
    }

    /// Names the requests that are held if the condition never comes true.
    #[track_caller]
    fn wait_until(&self, what: &str, mut condition: impl FnMut() -> bool) {
        let deadline = Instant::now() + PATIENCE / 2;
        wait_until(what, || condition() || Instant::now() > deadline);
        let requests = self.proxy.requests().into_iter();
        let held = Vec::from_iter(requests.map(|request| request.head.first_line));
        assert!(condition(), "gave up waiting for {what}; held: {held:#?}");
    }

    /// Removes the volume `new`, once it exists, so that no request for it comes later.
    fn discard_new(&self) {
        self.run("volume sync new");
        self.run("detach new");
        self.run("volume rm new");
    }

    /// Creates and attaches `web`, and leaves it with garbage and with writes to upload.
    fn use_volume(&self) {
        let socket = self.host.attach(&["web", "--from", "base"]);
        let mut disk = Client::connect(&socket);
        disk.read(0, 1 << 20);
        disk.write(0, &[1; 4096]);
        self.run("volume sync web");
        disk.write(0, &[2; 4096]);
    }

    fn with_snapshot() -> Self {
        let rig = Self::new();
        rig.use_volume();
        rig.run("snapshot create web@s");
        rig.run("detach web");
        rig
    }
}

#[test]
fn a_new_volume_listens_after_two_round_trips_and_exists_after_four() {
    let rig = Rig::new();
    rig.takes("attach new --from base --no-wait", &[FIND_IMAGE, READ_MAP]);
    rig.discard_new();
    // The daemon also looks at the volume that had the name last.
    let find = &[FIND_IMAGE, READ_MANIFEST].concat();
    rig.takes("attach new --from base --no-wait", &[find]);
    rig.discard_new();
    let announce_and_preload = &[ANNOUNCE, &["GET /learned/plan"]].concat();
    rig.takes(
        "attach new --from base",
        &[find, announce_and_preload, CHECK, WRITE_MANIFEST],
    );
    rig.discard_new();
    rig.takes(
        "attach new --from base --ephemeral",
        &[find, HOLD, READ_MANIFEST],
    );
}

#[test]
fn an_images_records_are_read_only_to_find_it_and_to_see_that_it_stayed() {
    let rig = Rig::new();
    let image = crate::durability::id_of(&rig.host, "image", "base");
    rig.proxy.clear_log();
    // With no plan, the preload would read every image's record to find a relative.
    rig.run("attach web --from base --preload off");
    rig.run("detach web");
    for record in ["/images/base".to_owned(), format!("{image}/manifests/")] {
        let is_read = |request: &Request| request.is_get() && request.key.contains(&record);
        assert_eq!(rig.proxy.count(is_read), 1, "{record}");
    }
}

#[test]
fn a_clone_of_a_snapshot_takes_four_round_trips_if_the_daemon_has_seen_its_manifest() {
    let rig = Rig::with_snapshot();
    let find = &[FIND_NAMES, READ_MANIFEST].concat();
    rig.takes("attach new --from web@s --no-wait", &[find, READ_MAP]);
    rig.discard_new();
    // The daemon also looks at the volume that had the name last.
    let find = &[find, READ_MANIFEST].concat();
    let announce = &[ANNOUNCE, READ_MAP].concat();
    rig.takes(
        "attach new --from web@s",
        &[find, announce, CHECK, WRITE_MANIFEST],
    );
    rig.discard_new();
    let hold = &[HOLD, READ_MAP].concat();
    rig.takes(
        "attach new --from web@s --ephemeral",
        &[find, hold, READ_MANIFEST],
    );
}

#[test]
fn a_clone_of_any_other_snapshot_exists_after_five_round_trips() {
    let mut rig = Rig::with_snapshot();
    let find = &[OPEN_STORE, FIND_NAMES].concat();
    rig.takes(
        "volume create new --from web@s",
        &[find, READ_MANIFEST, ANNOUNCE, CHECK, WRITE_MANIFEST, TIDY],
    );
    rig.run("volume rm new");
    rig.host.restart();
    // Any command has the new daemon open the store.
    rig.run("attach idle --size 1M --ephemeral --preload off");
    let announce = &[ANNOUNCE, READ_MAP].concat();
    rig.takes(
        "attach new --from web@s",
        &[FIND_NAMES, READ_MANIFEST, announce, CHECK, WRITE_MANIFEST],
    );
}

#[test]
fn a_creation_takes_five_round_trips_and_an_attach_four() {
    let rig = Rig::new();
    let find = &[OPEN_STORE, FIND_IMAGE].concat();
    rig.takes(
        "volume create new --from base",
        &[find, ANNOUNCE, CHECK, WRITE_MANIFEST, TIDY],
    );
    let take = &[WRITE_MANIFEST, &["LIST /checkpoints/"]].concat();
    let verify = &[READ_MANIFEST, READ_MAP, &["LIST /objects/", "PUT .mirror"]].concat();
    rig.takes(
        "attach new",
        &[&["LIST /volumes/new/"], READ_MANIFEST, take, verify],
    );
}

#[test]
fn a_detach_takes_five_round_trips_and_one_more_to_delete_dead_objects() {
    let rig = Rig::new();
    rig.use_volume();
    // What was learned is stored beside the rest.
    let is_learned = |request: &Request| request.head.target().contains("learned");
    let _learned = rig.proxy.inject(Fault::Exempt, is_learned);
    let checkpoint = &["PUT /checkpoints/", "PUT /checkpoints/", "LIST /objects/"];
    let survey = &[
        "LIST /manifests/",
        "LIST /holds/",
        "LIST /checkpoints/",
        "LIST /volumes/web/",
    ];
    let release = &[WRITE_MANIFEST, READ_MANIFEST, survey].concat();
    let verify = &[READ_MANIFEST, TIDY, &["GET /manifests/", "PUT /names/"]].concat();
    rig.takes(
        "detach web",
        &[
            &[READ_MANIFEST, &["PUT /objects/"]].concat(),
            READ_MANIFEST,
            checkpoint,
            release,
            verify,
            &["DELETE"],
        ],
    );
}

#[test]
fn a_removal_takes_effect_in_four_round_trips_and_has_deleted_all_in_seven() {
    let rig = Rig::new();
    rig.use_volume();
    rig.run("detach web");
    let whole_stream = format!(
        "LIST /streams/{}/",
        crate::durability::id_of(&rig.host, "volume", "web")
    );
    let intents = whole_stream.replace("streams", "work");
    let rounds: [Round; 7] = [
        &[OPEN_STORE, &["LIST /volumes/web/"]].concat(),
        &["LIST /manifests/", "LIST /holds/"],
        &["GET /manifests/"],
        &["PUT /manifests/", "PUT /work/"],
        &[
            &whole_stream,
            &intents,
            "LIST /volumes/web/",
            "GET /manifests/",
        ],
        &["DELETE"],
        &["DELETE"],
    ];
    rig.takes("volume rm web", &rounds);
}
