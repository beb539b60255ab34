//! One command as a state machine, which is learned by running the real code.
//!
//! A command is a function of the replies that it has had. So the search runs it only to learn what
//! follows a set of replies that is new, and otherwise looks the answer up.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::LocalBoxFuture;
use hashbrown::HashMap;
use tokio::runtime::Runtime;

use super::command::{Actor, Command};
use super::report::Report;
use super::scene::Scene;
use super::store::{Client, Reply, Request, runtime};
use super::table::{Id, Table};
use crate::catalog;

/// A command that does nothing for this long is waiting for the store. It is longer than any sleep
/// in a command, and hundreds of them pass before a lease is due for renewal.
const QUIET: Duration = Duration::from_millis(1100);

/// A request, and how many equal ones its process had sent before.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Call {
    pub request: Id,
    repeat: u32,
}

/// The requests and replies that a search has met.
#[derive(Default)]
pub struct Messages {
    pub requests: Table<Request>,
    pub replies: Table<Reply>,
}

/// A command that has had a certain set of replies.
pub struct Node {
    /// The node before, and the answer that first led here.
    parent: Option<(Id, Call, Id)>,
    /// The sum of the answers' hashes, which does not depend on their order.
    digest: u64,
    pub in_flight: Vec<Call>,
    pub reports: Vec<Report>,
}

/// The real code, stopped at its parked requests.
struct Running<'a> {
    /// Absent once the command has ended.
    work: Option<LocalBoxFuture<'a, catalog::Result<()>>>,
    runtime: Runtime,
    client: Arc<Client>,
    reports: Rc<RefCell<Vec<Report>>>,
    /// The state of the generator from which the process draws its tokens.
    seed: u64,
    sent: Vec<Id>,
    in_flight: Vec<(Call, oneshot::Sender<Reply>)>,
    error: Option<catalog::Error>,
}

impl<'a> Running<'a> {
    fn start(scene: &'a Scene, command: Command, side: usize, messages: &mut Messages) -> Self {
        let client = Client::new(&scene.contents);
        let reports = Rc::<RefCell<_>>::default();
        let work = {
            let client = Arc::clone(&client);
            let reports = Rc::clone(&reports);
            async move {
                let actor = Actor {
                    scene,
                    client,
                    side,
                    reports: &reports,
                };
                actor.run(command).await
            }
        };
        let mut running = Self {
            work: Some(work.boxed_local()),
            runtime: runtime(),
            client,
            reports,
            seed: 1 + side as u64,
            sent: Vec::new(),
            in_flight: Vec::new(),
            error: None,
        };
        running.run_until_quiet(messages);
        running
    }

    fn answer(&mut self, call: Call, reply: Id, messages: &mut Messages) {
        let found = self.in_flight.iter().position(|(sent, _)| *sent == call);
        let (_, sender) = (self.in_flight).remove(found.expect("a command replays exactly"));
        sender.send(messages.replies[reply].clone()).unwrap();
        self.run_until_quiet(messages);
    }

    fn run_until_quiet(&mut self, messages: &mut Messages) {
        let work = self.work.as_mut().unwrap();
        fastrand::seed(self.seed);
        let ended = (self.runtime).block_on(async { tokio::time::timeout(QUIET, work).await });
        self.seed = fastrand::get_seed();
        for (request, sender) in self.client.take_parked() {
            let request = messages.requests.add(request);
            let repeat = self.sent.iter().filter(|it| **it == request).count() as u32;
            self.sent.push(request);
            self.in_flight.push((Call { request, repeat }, sender));
        }
        self.in_flight.retain(|(call, sender)| {
            let is_abandoned = sender.is_canceled();
            let request = &messages.requests[call.request];
            assert!(!(is_abandoned && request.is_write()), "{request} may land");
            !is_abandoned
        });
        match ended {
            Ok(outcome) => {
                self.work = None;
                self.error = outcome.err();
            }
            Err(_) => assert!(!self.in_flight.is_empty(), "a command hangs"),
        }
    }
}

pub struct Process<'a> {
    scene: &'a Scene,
    command: Command,
    side: usize,
    /// The first is the command before any reply.
    pub nodes: Vec<Node>,
    by_digest: HashMap<u64, Id>,
    /// The nodes at which the command has ended or died. Only their reports tell them apart.
    by_reports: HashMap<Vec<Report>, Id>,
    running: Running<'a>,
    running_at: Id,
    /// How often the command was run from its start.
    pub runs: u64,
    /// Each error with which it has ended.
    pub errors: BTreeSet<String>,
}

impl<'a> Process<'a> {
    pub fn new(scene: &'a Scene, command: Command, side: usize, messages: &mut Messages) -> Self {
        let mut process = Self {
            scene,
            command,
            side,
            nodes: Vec::new(),
            by_digest: HashMap::new(),
            by_reports: HashMap::new(),
            running_at: 0,
            running: Running::start(scene, command, side, messages),
            runs: 1,
            errors: BTreeSet::new(),
        };
        process.add_node(None, 0);
        process
    }

    /// The node that follows when a call gets this reply.
    pub fn answer(&mut self, from: Id, call: Call, reply: Id, messages: &mut Messages) -> Id {
        let mut hasher = DefaultHasher::new();
        (call, reply).hash(&mut hasher);
        let digest = self.nodes[from].digest.wrapping_add(hasher.finish());
        if let Some(&known) = self.by_digest.get(&digest) {
            return known;
        }
        if from != self.running_at {
            self.replay(from, messages);
        }
        self.running.answer(call, reply, messages);
        self.add_node(Some((from, call, reply)), digest)
    }

    fn replay(&mut self, node: Id, messages: &mut Messages) {
        let before = |(node, ..): &(Id, Call, Id)| self.nodes[*node].parent;
        let path = Vec::from_iter(std::iter::successors(self.nodes[node].parent, before));
        self.running = Running::start(self.scene, self.command, self.side, messages);
        self.runs += 1;
        for (_, call, reply) in path.into_iter().rev() {
            self.running.answer(call, reply, messages);
        }
    }

    fn add_node(&mut self, parent: Option<(Id, Call, Id)>, digest: u64) -> Id {
        let running = &self.running;
        (self.errors).extend(running.error.as_ref().map(ToString::to_string));
        let mut node = self.nodes.len();
        self.running_at = node;
        self.nodes.push(Node {
            parent,
            digest,
            in_flight: running.in_flight.iter().map(|(call, _)| *call).collect(),
            reports: running.reports.borrow().clone(),
        });
        if running.work.is_none() {
            node = self.stop_at(node);
        }
        self.by_digest.insert(digest, node);
        node
    }

    /// The node of a command that has made the reports of `node`, and sends nothing more.
    pub fn stop_at(&mut self, node: Id) -> Id {
        let reports = self.nodes[node].reports.clone();
        let stopped = self
            .by_reports
            .entry(reports)
            .or_insert_with_key(|reports| {
                self.nodes.push(Node {
                    parent: None,
                    digest: 0,
                    in_flight: Vec::new(),
                    reports: reports.clone(),
                });
                self.nodes.len() - 1
            });
        *stopped
    }
}
