//! The policies that `simulate` compares: the daemon's, its ablations, and ThinkAhead's baselines.

use std::cell::OnceCell;
use std::fmt;

use clap::ValueEnum;
use serde::{Serialize, Serializer};

use super::leap::Leap;
use crate::cache::ReadAround;
use crate::format::plan::{Block, Group, Weights};
use crate::prefetch::arbiter::Arbiter;
use crate::prefetch::boot::reads::Boot;
use crate::prefetch::boot::run::selector::PlanSelector;
use crate::prefetch::boot::train::background::BOOTS_TO_TRAIN;
use crate::prefetch::boot::train::cluster::{Cluster, clusters};
use crate::prefetch::boot::train::order::{self, Settings};
use crate::prefetch::boot::train::relatives;
use crate::prefetch::boot::train::replay::{Fixed, Policy};
use crate::prefetch::boot::train::score::Scores;
use crate::prefetch::link_model::Sizes;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum PolicyName {
    /// What the daemon does
    Foreblk,
    /// The daemon with preloading off: it only reads around a miss
    NoPlan,
    /// Fetch only what is asked for
    Lazyload,
    /// Follow the stride of recent reads
    Leap,
    /// The order of a random training boot
    Random,
    /// The order of the most typical training boot
    #[value(name = "dadi+")]
    Dadi,
    /// By earliest access time
    VmtMin,
    /// By mean access time
    VmtAvg,
    /// By access count
    Iocnt,
    /// By access count and mean time, equally
    Iocntt,
    /// By access count, mean time and earliest time, equally
    Iocnt2t,
    /// The order of the test boot itself
    HistoryBased,
    /// foreblk with all boots in one group, and no noise dropped
    NoPreprocessing,
    /// foreblk, staying with the first group
    NoSwitching,
    /// foreblk, with each group's blocks in disk order
    NoScoring,
    /// foreblk, borrowing nothing from relatives
    NoZeroShot,
}

impl fmt::Display for PolicyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

impl Serialize for PolicyName {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// What the policies learn from, and what each has made of it so far.
pub struct Training<'a> {
    /// The image's own boots, and then the relatives' if those are too few.
    boots: Vec<Boot>,
    own: usize,
    settings: Settings,
    sizes: &'a Sizes,
    groups: OnceCell<Vec<Group>>,
    own_groups: OnceCell<Vec<Group>>,
    unfiltered: OnceCell<Vec<Group>>,
    scores: OnceCell<Option<(Scores, Vec<Block>)>>,
}

impl<'a> Training<'a> {
    pub fn new(
        mut boots: Vec<Boot>,
        relatives: Vec<Boot>,
        settings: Settings,
        sizes: &'a Sizes,
    ) -> Self {
        let own = boots.len();
        if own < BOOTS_TO_TRAIN {
            boots.extend(relatives);
        }
        Self {
            boots,
            own,
            settings,
            sizes,
            groups: OnceCell::new(),
            own_groups: OnceCell::new(),
            unfiltered: OnceCell::new(),
            scores: OnceCell::new(),
        }
    }

    fn tune(&self, clusters: &[Cluster]) -> Vec<Group> {
        let tune = |cluster| order::tune(cluster, self.settings, &|block| self.sizes.of(block));
        clusters.iter().map(tune).collect()
    }

    /// As the daemon chooses: a trained plan once there are enough boots, and else a zero-shot one.
    fn plan(&self, borrowed: &[Boot]) -> Vec<Group> {
        let own = &self.boots[..self.own];
        let trained =
            |boots: &[Boot]| (boots.len() >= BOOTS_TO_TRAIN).then(|| self.tune(&clusters(boots)));
        trained(own).unwrap_or_else(|| {
            let theirs = trained(borrowed).unwrap_or_default();
            let tunings: Vec<_> = theirs.iter().take(1).flat_map(Group::tunings).collect();
            let newest = &borrowed[borrowed.len().saturating_sub(relatives::ENOUGH_BOOTS)..];
            relatives::zero_shot(own.to_vec(), vec![newest.to_vec()], &tunings)
        })
    }

    fn own_groups(&self) -> &[Group] {
        self.own_groups.get_or_init(|| self.plan(&[]))
    }

    fn groups(&self) -> &[Group] {
        match &self.boots[self.own..] {
            [] => self.own_groups(),
            borrowed => self.groups.get_or_init(|| self.plan(borrowed)),
        }
    }

    fn everything(&self) -> Option<Cluster<'_>> {
        let boots: Vec<_> = self.boots.iter().filter(|b| !b.order.is_empty()).collect();
        (!boots.is_empty()).then(|| Cluster::unfiltered(&boots))
    }

    /// The scores over all boots, and the most typical boot's order.
    fn scores(&self) -> Option<&(Scores, Vec<Block>)> {
        let score = |all: Cluster| {
            let boots = all.members.iter().map(|&boot| (boot, 1.0));
            (Scores::new(&all.blocks, boots), all.centroid.order.clone())
        };
        self.scores
            .get_or_init(|| self.everything().map(score))
            .as_ref()
    }

    /// The policy, ready for the test boot with this index.
    pub fn start(&self, name: PolicyName, index: usize, test: &Boot) -> Box<dyn Policy> {
        let fixed = |order: Option<Vec<Block>>| Box::new(Fixed::new(order.unwrap_or_default()));
        let scored = |weights| fixed(self.scores().map(|(scores, _)| scores.order(weights)));
        match name {
            PolicyName::Foreblk => daemon(self.groups().to_vec()),
            PolicyName::NoPlan => daemon(Vec::new()),
            PolicyName::Lazyload => fixed(None),
            PolicyName::Leap => Box::<Leap>::default(),
            PolicyName::Random => {
                let mut rng =
                    fastrand::Rng::with_seed(self.settings.seed.wrapping_add(index as u64));
                fixed(rng.choice(&self.boots).map(|boot| boot.order.clone()))
            }
            PolicyName::Dadi => fixed(self.scores().map(|(_, typical)| typical.clone())),
            PolicyName::VmtMin => scored(Weights::FIRST_TIME),
            PolicyName::VmtAvg => scored(Weights::MEAN_TIME),
            PolicyName::Iocnt => scored(Weights::COUNT),
            PolicyName::Iocntt => scored(Weights::new(1.0 / 2.0, 1.0 / 2.0)),
            PolicyName::Iocnt2t => scored(Weights::new(1.0 / 3.0, 1.0 / 3.0)),
            PolicyName::HistoryBased => fixed(Some(test.order.clone())),
            PolicyName::NoPreprocessing => {
                let tune = || self.tune(self.everything().as_slice());
                daemon(self.unfiltered.get_or_init(tune).clone())
            }
            PolicyName::NoSwitching => daemon(self.groups().iter().take(1).cloned().collect()),
            PolicyName::NoScoring => {
                let mut groups = self.groups().to_vec();
                let bins = groups.iter_mut().flat_map(|group| &mut group.bins);
                bins.for_each(|bin| bin.order.sort_unstable());
                daemon(groups)
            }
            PolicyName::NoZeroShot => daemon(self.own_groups().to_vec()),
        }
    }
}

fn daemon(groups: Vec<Group>) -> Box<dyn Policy> {
    match groups.is_empty() {
        true => Box::new(Unplanned),
        false => Box::new(PlanSelector::new(groups, None)),
    }
}

struct Unplanned;

impl Policy for Unplanned {
    fn take_queue(&mut self, _bandwidth: f64) -> Option<Vec<Block>> {
        None
    }

    fn read_around(&self) -> ReadAround {
        Arbiter::new(true).read_around()
    }
}
