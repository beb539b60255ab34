//! Random requests through each front end, against a copy of the disk in memory.
//! `PROPTEST_RNG_SEED` chooses the seed.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::hash::Hash;
use std::ops::Range;
use std::path::Path;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::common::blk::{Client, Options, Ticket};
use crate::common::host::{Host, PATIENCE, random_bytes};
use crate::nbd::client as nbd;

const MIB: usize = 1 << 20;
/// Not a whole number of pages, let alone of frames.
const SECTORS: usize = 8 * MIB / 512 + 3;
const QUEUES: usize = 3;
const DEPTH: usize = 24;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    Read,
    Write(u64),
    Discard,
    Zeroes,
}

#[derive(Debug, Clone)]
enum Step {
    Request(Kind, Range<usize>, usize),
    Flush,
    /// Moves the data from the log to the store.
    Sync,
    Reconnect,
    KillDaemon,
}

/// A client with [`QUEUES`] queues or connections.
trait Driver {
    const ATTACH: &[&str];
    /// Whether a request may begin and end within a sector.
    const UNALIGNED: bool;
    type Ticket: Eq + Hash;

    fn connect(socket: &Path) -> Self;
    /// `data` is what the range holds afterwards.
    fn start(&mut self, queue: usize, kind: Kind, offset: u64, data: &[u8]) -> Self::Ticket;
    /// Waits for some requests to succeed, and gives what each has read.
    fn answers(&mut self) -> Vec<(Self::Ticket, Vec<u8>)>;
    fn flush(&mut self);
}

impl Driver for Client {
    const ATTACH: &[&str] = &["disk"];
    const UNALIGNED: bool = false;
    type Ticket = Ticket;

    fn connect(socket: &Path) -> Self {
        let options = Options {
            queues: QUEUES,
            read_only: false,
        };
        Self::connect_with(socket, options)
    }

    fn start(&mut self, queue: usize, kind: Kind, offset: u64, data: &[u8]) -> Ticket {
        self.use_queue(queue);
        match kind {
            Kind::Read => self.start_read(offset, data.len()),
            Kind::Write(_) => self.start_write(offset, data),
            Kind::Discard => self.start_discard(offset, data.len() as u64),
            Kind::Zeroes => self.start_write_zeroes(offset, data.len() as u64),
        }
    }

    fn answers(&mut self) -> Vec<(Ticket, Vec<u8>)> {
        let answers = self.poll(PATIENCE).into_iter();
        answers
            .map(|done| (done.ticket, done.result.unwrap()))
            .collect()
    }

    fn flush(&mut self) {
        Client::flush(self);
    }
}

/// Connections with either kind of reply. The last one only flushes.
struct NbdClients([nbd::Client; QUEUES + 1]);

impl Driver for NbdClients {
    const ATTACH: &[&str] = &["disk", "--nbd"];
    const UNALIGNED: bool = true;
    type Ticket = u64;

    fn connect(socket: &Path) -> Self {
        Self(std::array::from_fn(|index| match index % 2 {
            0 => nbd::Client::structured(socket, &[]),
            _ => nbd::Client::simple(socket),
        }))
    }

    fn start(&mut self, queue: usize, kind: Kind, offset: u64, data: &[u8]) -> u64 {
        let client = &mut self.0[queue];
        match kind {
            Kind::Read => client.send(nbd::READ, 0, offset, data.len()),
            Kind::Write(_) => client.send_write(0, offset, data),
            Kind::Discard => client.send(nbd::TRIM, 0, offset, data.len()),
            Kind::Zeroes => client.send(nbd::WRITE_ZEROES, 0, offset, data.len()),
        }
    }

    fn answers(&mut self) -> Vec<(u64, Vec<u8>)> {
        let busy = self.0.iter_mut().filter(|client| client.in_flight() > 0);
        let replies = busy
            .map(nbd::Client::receive)
            .inspect(|reply| assert_eq!(reply.error, 0));
        replies.map(|reply| (reply.cookie, reply.data)).collect()
    }

    fn flush(&mut self) {
        self.0[QUEUES].succeed(nbd::FLUSH, 0, 0, 0);
    }
}

fn any_step(unaligned: bool) -> impl Strategy<Value = Step> {
    let kind = prop_oneof![
        4 => Just(Kind::Read),
        4 => any::<u64>().prop_map(Kind::Write),
        1 => Just(Kind::Discard),
        1 => Just(Kind::Zeroes),
    ];
    // Most requests crowd into a small part of the disk, so that they overlap.
    let start = prop_oneof![3 => 0..600usize, 2 => 0..SECTORS, 1 => SECTORS - 20..SECTORS];
    let sectors = prop_oneof![20 => 1..20usize, 10 => 1..300usize, 1 => 2000..SECTORS];
    let trimmed = || prop_oneof![Just(0), 0..if unaligned { 256usize } else { 1 }];
    let bytes = (start, sectors, trimmed(), trimmed()).prop_map(|(start, sectors, head, tail)| {
        start * 512 + head..SECTORS.min(start + sectors) * 512 - tail
    });
    let request =
        (kind, bytes, 0..QUEUES).prop_map(|(kind, bytes, queue)| Step::Request(kind, bytes, queue));
    prop_oneof![
        300 => request,
        15 => Just(Step::Flush),
        4 => Just(Step::Sync),
        2 => Just(Step::Reconnect),
        1 => Just(Step::KillDaemon),
    ]
}

struct Run<'a, D: Driver> {
    host: &'a mut Host,
    socket: std::path::PathBuf,
    client: Option<D>,
    model: Vec<u8>,
    in_flight: HashMap<D::Ticket, (Kind, Range<usize>)>,
}

impl<D: Driver> Run<'_, D> {
    fn client(&mut self) -> &mut D {
        self.client.get_or_insert_with(|| D::connect(&self.socket))
    }

    /// Checks answers for as long as `blocks` holds of any request in flight.
    fn wait_while(&mut self, blocks: impl Fn(Kind, &Range<usize>) -> bool) {
        while self.in_flight.len() >= DEPTH
            || self
                .in_flight
                .values()
                .any(|(kind, range)| blocks(*kind, range))
        {
            for (ticket, data) in self.client().answers() {
                let (kind, range) = self.in_flight.remove(&ticket).unwrap();
                assert!(
                    kind != Kind::Read || data == self.model[range.clone()],
                    "{range:?} differs"
                );
            }
        }
    }

    fn request(&mut self, kind: Kind, range: Range<usize>, queue: usize) {
        // Requests in flight together have no order, so only reads may overlap.
        self.wait_while(|other, taken| {
            let overlap = taken.start < range.end && range.start < taken.end;
            overlap && (kind, other) != (Kind::Read, Kind::Read)
        });
        let (offset, length) = (range.start as u64, range.len());
        match kind {
            Kind::Read => {}
            Kind::Write(seed) => {
                self.model[range.clone()].copy_from_slice(&random_bytes(seed, length))
            }
            Kind::Discard | Kind::Zeroes => self.model[range.clone()].fill(0),
        }
        let data = self.model[range.clone()].to_vec();
        let ticket = self.client().start(queue, kind, offset, &data);
        self.in_flight.insert(ticket, (kind, range));
    }

    fn disconnect(&mut self) {
        self.wait_while(|_, _| true);
        self.client = None;
    }

    fn step(&mut self, step: Step) {
        match step {
            Step::Request(kind, range, queue) => self.request(kind, range, queue),
            Step::Flush => self.client().flush(),
            Step::Sync => drop(self.host.run(&["volume", "sync", "disk"])),
            Step::Reconnect => self.disconnect(),
            Step::KillDaemon => {
                self.disconnect();
                self.host.restart();
            }
        }
    }
}

#[test]
fn random_requests_over_vhost_user_match_a_model() {
    match_a_model::<Client>();
}

#[test]
fn random_requests_over_nbd_match_a_model() {
    match_a_model::<NbdClients>();
}

fn match_a_model<D: Driver>() {
    let host = Host::new();
    // Data that compresses, data that does not, and a hole.
    let mut image = random_bytes(1, SECTORS * 512);
    image[MIB / 8..2 * MIB]
        .iter_mut()
        .for_each(|byte| *byte &= 3);
    image[3 * MIB..5 * MIB].fill(0);
    host.import("image", &image);
    let (host, direct) = (RefCell::new(host), Cell::new(true));

    let mut config = Config::with_cases(5);
    (config.max_shrink_iters, config.failure_persistence) = (0, None);
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    let outcome = TestRunner::new(config).run(&vec(any_step(D::UNALIGNED), 500), |steps| {
        let host = &mut *host.borrow_mut();
        direct.set(!direct.get());
        host.configure(&format!("direct-io = {}", direct.get()));
        host.start();
        host.run(&["volume", "create", "disk", "--from", "image"]);
        let mut run = Run::<D> {
            socket: host.attach(D::ATTACH),
            host,
            client: None,
            model: image.clone(),
            in_flight: HashMap::new(),
        };
        steps.into_iter().for_each(|step| run.step(step));
        run.request(Kind::Read, 0..image.len(), 0);
        run.disconnect();
        run.host.run(&["detach", "disk"]);
        prop_assert!(run.host.export("disk") == run.model, "the store differs");
        run.host.run(&["volume", "rm", "disk"]);
        Ok(())
    });
    outcome.unwrap();
}
