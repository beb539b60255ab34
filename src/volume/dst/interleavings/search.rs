//! A depth-first search of the orders in which the store answers two commands.
//!
//! At each state the search tries one request, and learns all that either command sends anywhere
//! below. If nothing that the other command sends there conflicts with the request, any schedule can
//! be reordered to begin with it, and the search need try no other. Otherwise it also tries all that
//! the other command has in flight, and applies the same test to those: a *persistent set*. States
//! form no cycle, so the search reaches every end state that it would without this reduction.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;

use super::aftermath::{Stores, require_unique_names};
use super::command::Command;
use super::process::{Call, Messages, Process};
use super::report::Report;
use super::scene::Scene;
use super::store::{Footprint, Reply, Request, Sabotage};
use super::table::{Id, Table};
use crate::catalog::keys;

#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    /// A command may die.
    pub crashes: bool,
    /// A write may fail, and land later.
    pub late_writes: bool,
    /// Try every request at every state, to test the reduction.
    pub is_unreduced: bool,
    pub sabotage: Option<Sabotage>,
}

#[derive(Default)]
pub struct Findings {
    pub states: usize,
    /// The complete schedules that are left after the reduction.
    pub schedules: u128,
    /// How often a command was run from its start.
    pub runs: u64,
    /// Each store in which a schedule ends, with the commands' reports and any write yet to land.
    pub ends: usize,
    /// Each broken invariant, and the first schedule that broke it.
    pub violations: BTreeMap<String, String>,
    /// The errors with which the commands have ended.
    pub errors: BTreeSet<String>,
}

/// The one fault of a schedule.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Fault {
    NoneYet,
    /// One side dies before these writes reach the store. Its other writes in flight may land.
    Crash(usize, BTreeSet<Call>),
    /// This request has failed for its sender, and is yet to land.
    Late(Id),
    /// The late write has landed, or the side that died has nothing more in flight.
    Over,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct State {
    store: Id,
    nodes: [Id; 2],
    fault: Fault,
}

/// What becomes of a request.
#[derive(Debug, Clone, Copy)]
enum Fate {
    Answered,
    /// The late write lands just before it. At any other moment, landing has the same effect as at
    /// the next of these, or at the end.
    AnsweredAfterLateWrite,
    LostInCrash,
    TimedOut,
}

/// A set of footprints, as bits.
#[derive(Clone, Copy, Default)]
struct Footprints([u128; 2]);

impl Footprints {
    fn of(footprint: Id) -> Self {
        let mut set = Self::default();
        set.0[footprint / 128] = 1 << (footprint % 128);
        set
    }

    fn extend(&mut self, other: Self) {
        self.0 = [self.0[0] | other.0[0], self.0[1] | other.0[1]];
    }

    fn meets(self, other: Self) -> bool {
        (self.0[0] & other.0[0]) | (self.0[1] & other.0[1]) != 0
    }
}

/// What lies below a state.
#[derive(Clone, Copy, Default)]
struct Below {
    /// What each side's requests touch.
    touched: [Footprints; 2],
    schedules: u128,
}

/// A request that can be answered next.
#[derive(Clone, Copy)]
struct Choice {
    side: usize,
    call: Call,
    /// With the late write's footprint, if that conflicts.
    touches: Footprints,
    meets_late_write: bool,
}

struct Search<'a> {
    scene: &'a Scene,
    options: Options,
    has_prune: bool,
    processes: [Process<'a>; 2],
    messages: Messages,
    stores: Stores,
    footprints: Table<Footprint>,
    /// For each request, its footprint.
    footprint_of: Vec<Id>,
    /// For each footprint, those that conflict with it.
    conflicts: Vec<Footprints>,
    /// What each side has touched anywhere. It only guides which request is tried first.
    touched: [Footprints; 2],
    /// For a store and a request, the store afterwards and the reply.
    effects: HashMap<(Id, Id), (Id, Id)>,
    visited: HashMap<State, Below>,
    ends: Table<(Id, Vec<Report>, Option<Id>)>,
    schedule: Vec<(usize, Id, Fate)>,
    violations: BTreeMap<String, String>,
}

pub fn search(commands: [Command; 2], options: Options) -> Findings {
    let scene = &Scene::new(&commands.map(Command::needs).concat());
    let mut messages = Messages::default();
    let mut search = Search {
        scene,
        options,
        has_prune: commands
            .iter()
            .any(|it| matches!(it, Command::DetachAndPrune | Command::RemoveSnapshot)),
        processes: [0, 1].map(|side| Process::new(scene, commands[side], side, &mut messages)),
        messages,
        stores: Stores::new(options.sabotage),
        footprints: Table::default(),
        footprint_of: Vec::new(),
        conflicts: Vec::new(),
        touched: Default::default(),
        effects: HashMap::new(),
        visited: HashMap::new(),
        ends: Table::default(),
        schedule: Vec::new(),
        violations: BTreeMap::new(),
    };
    let start = State {
        store: search.stores.contents.add(scene.contents.clone()),
        nodes: [0, 0],
        fault: Fault::NoneYet,
    };
    let schedules = search.visit(start).schedules;
    let errors = search.processes.iter().flat_map(|it| &it.errors);
    Findings {
        states: search.visited.len(),
        schedules,
        runs: search.processes.iter().map(|it| it.runs).sum(),
        ends: search.ends.count(),
        errors: errors.map(|error| shorten(error, 0)).collect(),
        violations: search.violations,
    }
}

impl Search<'_> {
    fn visit(&mut self, state: State) -> Below {
        if let Some(known) = self.visited.get(&state) {
            return *known;
        }
        let mut untried = self.choices(&state);
        let mut below = Below::default();
        if untried.is_empty() {
            self.check_end(&state);
            below.schedules = 1;
        }
        let is_private = |it: &Choice| !self.conflict(it.touches, self.touched[1 - it.side]);
        let mut next = untried.iter().position(is_private);
        next = next.or((!untried.is_empty()).then_some(0));
        let mut tried = Vec::new();
        while let Some(index) = next {
            let choice = untried.remove(index);
            self.try_choice(&state, choice, &mut below);
            tried.push(choice);
            let is_needed = |other: &Choice| {
                tried.iter().any(|choice| {
                    let rivals = if other.side == choice.side {
                        other.touches
                    } else {
                        below.touched[other.side]
                    };
                    self.options.is_unreduced || self.conflict(choice.touches, rivals)
                })
            };
            next = untried.iter().position(is_needed);
        }
        self.visited.insert(state, below);
        below
    }

    fn conflict(&self, some: Footprints, others: Footprints) -> bool {
        for (word, mut bits) in some.0.into_iter().enumerate() {
            while bits != 0 {
                if self.conflicts[128 * word + bits.trailing_zeros() as usize].meets(others) {
                    return true;
                }
                bits &= bits - 1;
            }
        }
        false
    }

    /// Works out the conflicts of the requests that have been met since the last call.
    fn learn_footprints(&mut self) {
        for request in self.footprint_of.len()..self.messages.requests.count() {
            let new = (self.footprints).add(self.messages.requests[request].footprint());
            self.footprint_of.push(new);
            if new < self.conflicts.len() {
                continue;
            }
            self.conflicts.push(Footprints::default());
            for known in 0..=new {
                if self.footprints[new].conflicts_with(&self.footprints[known]) {
                    self.conflicts[new].extend(Footprints::of(known));
                    self.conflicts[known].extend(Footprints::of(new));
                }
            }
        }
    }

    fn choices(&mut self, state: &State) -> Vec<Choice> {
        self.learn_footprints();
        let footprint = |request: Id| Footprints::of(self.footprint_of[request]);
        let late = match state.fault {
            Fault::Late(request) => footprint(request),
            _ => Footprints::default(),
        };
        let mut choices = Vec::new();
        for side in [0, 1] {
            for &call in &self.processes[side].nodes[state.nodes[side]].in_flight {
                if let Fault::Crash(dead, lost) = &state.fault
                    && *dead == side
                    && lost.contains(&call)
                {
                    continue;
                }
                let mut touches = footprint(call.request);
                let meets_late_write = self.conflict(touches, late);
                if meets_late_write {
                    touches.extend(late);
                }
                choices.push(Choice {
                    side,
                    call,
                    touches,
                    meets_late_write,
                });
            }
        }
        choices
    }

    fn try_choice(&mut self, state: &State, choice: Choice, below: &mut Below) {
        let Choice { side, call, .. } = choice;
        let is_write = self.messages.requests[call.request].is_write();
        let is_faultless = state.fault == Fault::NoneYet;
        let is_dying = matches!(state.fault, Fault::Crash(dead, _) if dead == side);
        let may_die = is_dying || (is_faultless && self.options.crashes);
        let may_fail = is_faultless && self.options.late_writes;
        let fates = [
            (Fate::Answered, true),
            (Fate::AnsweredAfterLateWrite, choice.meets_late_write),
            (Fate::LostInCrash, is_write && may_die),
            (Fate::TimedOut, is_write && may_fail),
        ];
        self.touched[side].extend(choice.touches);
        below.touched[side].extend(choice.touches);
        for (fate, _) in fates.into_iter().filter(|(_, is_possible)| *is_possible) {
            self.schedule.push((side, call.request, fate));
            let mut next = self.step(state.clone(), side, call, fate);
            if let Fault::Crash(dead, lost) = &next.fault {
                let (process, node) = (&mut self.processes[*dead], &mut next.nodes[*dead]);
                if process.nodes[*node]
                    .in_flight
                    .iter()
                    .all(|call| lost.contains(call))
                {
                    *node = process.stop_at(*node);
                    next.fault = Fault::Over;
                }
            }
            let further = self.visit(next);
            self.schedule.pop();
            below.touched[0].extend(further.touched[0]);
            below.touched[1].extend(further.touched[1]);
            below.schedules = below.schedules.saturating_add(further.schedules);
        }
    }

    fn step(&mut self, mut state: State, side: usize, call: Call, fate: Fate) -> State {
        let reply = match (fate, &mut state.fault) {
            (Fate::LostInCrash, Fault::Crash(_, lost)) => {
                lost.insert(call);
                return state;
            }
            (Fate::LostInCrash, fault) => {
                *fault = Fault::Crash(side, [call].into());
                return state;
            }
            (Fate::TimedOut, fault) => {
                *fault = Fault::Late(call.request);
                self.messages.replies.add(Reply::TimedOut)
            }
            (Fate::AnsweredAfterLateWrite, &mut Fault::Late(late)) => {
                state.store = self.stores.land(state.store, &self.messages.requests[late]);
                state.fault = Fault::Over;
                self.apply(&mut state.store, call.request)
            }
            _ => self.apply(&mut state.store, call.request),
        };
        let node = &mut state.nodes[side];
        *node = self.processes[side].answer(*node, call, reply, &mut self.messages);
        state
    }

    /// Returns the reply.
    fn apply(&mut self, store: &mut Id, request: Id) -> Id {
        let key = (*store, request);
        if !self.effects.contains_key(&key) {
            let mut contents = self.stores.contents[*store].clone();
            let request = &self.messages.requests[request];
            let mut reply = contents.apply(request, self.options.sabotage);
            if let (Request::List(prefix, _), Reply::Keys(listed)) = (request, &mut reply)
                && prefix.ends_with("/manifests/")
            {
                simplify(listed, self.has_prune);
            }
            if reply == Reply::Done {
                if let Err(violation) = require_unique_names(&contents) {
                    self.note(&violation);
                }
                *store = self.stores.contents.add(contents);
            }
            (self.effects).insert(key, (*store, self.messages.replies.add(reply)));
        }
        let (after, reply) = self.effects[&key];
        *store = after;
        reply
    }

    fn check_end(&mut self, state: &State) {
        let reports_of = |side: usize| &self.processes[side].nodes[state.nodes[side]].reports[..];
        let reports = [&self.scene.reports[..], reports_of(0), reports_of(1)].concat();
        let late = match state.fault {
            Fault::Late(request) => Some(request),
            _ => None,
        };
        let known = self.ends.count();
        if self.ends.add((state.store, reports, late)) < known {
            return;
        }
        let late = late.map(|request| &self.messages.requests[request]);
        if let Err(violation) = (self.stores).check_end(state.store, &self.ends[known].1, late) {
            self.note(&violation);
        }
    }

    fn note(&mut self, violation: &str) {
        let line = |&(side, request, fate): &(usize, Id, Fate)| {
            let request = &self.messages.requests[request];
            match fate {
                Fate::Answered => format!("  {side}: {request}\n"),
                _ => format!("  {side}: {request} ({fate:?})\n"),
            }
        };
        let schedule = || shorten(&String::from_iter(self.schedule.iter().map(line)), 4);
        (self.violations.entry(shorten(violation, 0))).or_insert_with(schedule);
    }
}

/// Leaves out of a list of manifests what its reader ignores, so that histories which differ in
/// nothing else are searched once. A manifest and its mirror count as one, their sizes and ages do
/// not count, and only a prune looks beyond the newest two revisions.
fn simplify(listed: &mut Vec<(String, u64, i64)>, has_prune: bool) {
    for entry in listed.iter_mut() {
        *entry = (keys::original(&entry.0).into(), 0, 0);
    }
    listed.dedup();
    if !has_prune {
        listed.drain(..listed.len().saturating_sub(2));
    }
}

/// Cuts each id in the text to so many digits, and drops the leading zeros of numbers.
fn shorten(text: &str, digits: usize) -> String {
    let mut short = String::new();
    for piece in text.split_inclusive(|c: char| !c.is_ascii_hexdigit()) {
        let word = piece.trim_end_matches(|c: char| !c.is_ascii_hexdigit());
        match word.len() {
            32 => short += &format!("{}~", &word[..digits]),
            16 => short += &format!("{:x}", u64::from_str_radix(word, 16).unwrap()),
            _ => short += word,
        }
        short += &piece[word.len()..];
    }
    short
}
