//! Decides whether newly trained groups may replace the plan in force: only if they do no worse on
//! each kind of boot. Both are replayed under the daemon's own selector. No I/O.

use super::cluster::Cluster;
use super::order::Settings;
use super::replay::{self, Pacing};
use crate::format::plan::{BLOCK_BYTES, Block, Blocks, Group};
use crate::prefetch::boot::reads::{Boot, Read};
use crate::prefetch::boot::run::selector::PlanSelector;
use crate::prefetch::boot::similarity::Footprint;
use crate::prefetch::link_model::{Link, Sizes};

/// The links on which plans are compared, in bytes a second.
const RATES: [f64; 2] = [10e6, 100e6];
/// A stall counts as no worse up to this factor, plus the round trips that a change of group takes.
const SLACK_FACTOR: f64 = 1.1;
const SLACK_ROUND_TRIPS: f64 = 4.0;

/// Whether a boot of this many blocks says anything about the boots that `in_force` expects. A plan
/// from a relative or a parent has no stored boots behind it, so shorter runs must leave it alone.
pub fn is_comparable(blocks: usize, in_force: &[Group]) -> bool {
    2 * blocks >= in_force[0].blocks().len()
}

/// `groups` in an order that does no worse than `in_force` on each of `kinds`, if there is one.
pub fn replacement(
    mut groups: Vec<Group>,
    in_force: &[Group],
    kinds: &[Cluster],
    settings: Settings,
) -> Option<Vec<Group>> {
    let typical: Vec<Boot> = kinds.iter().map(typical_boot).collect();
    let does_no_worse = |groups: &[Group]| {
        let on = |boot: &Boot, rate: f64| {
            let before = stall(in_force, boot, rate, settings);
            let allowed = SLACK_FACTOR * before + SLACK_ROUND_TRIPS * settings.latency;
            stall(groups, boot, rate, settings) <= allowed
        };
        (typical.iter()).all(|boot| RATES.iter().all(|&rate| on(boot, rate)))
    };
    if does_no_worse(&groups) {
        return Some(groups);
    }
    // A boot starts on the first group, so try again with the same kind first as now.
    let first = Footprint::new(in_force[0].blocks());
    let overlap = |at: &usize| Footprint::new(groups[*at].blocks()).jaccard(&first);
    let heir = (0..groups.len()).max_by(|a, b| overlap(a).total_cmp(&overlap(b)))?;
    groups[..=heir].rotate_right(1);
    does_no_worse(&groups).then_some(groups)
}

/// The kind's most typical boot, without its noise and its reads of holes.
fn typical_boot(kind: &Cluster) -> Boot {
    let is_usual = |block: &Block| kind.blocks.binary_search(block).is_ok();
    let mut boot = Boot::default();
    for read in &kind.centroid.reads {
        let alone = |Block(block)| Read {
            time: read.time,
            blocks: Blocks(block..block + 1),
        };
        (boot.reads).extend(read.blocks.clone().filter(is_usual).map(alone));
    }
    boot.order.clone_from(&kind.blocks);
    boot
}

fn stall(groups: &[Group], boot: &Boot, rate: f64, settings: Settings) -> f64 {
    let blocks = groups.iter().flat_map(Group::blocks).chain(&boot.order);
    let sizes = Sizes::Uniform {
        blocks: blocks.max().map_or(0, |last| last.index() + 1),
        bytes: BLOCK_BYTES as u32 / 2,
    };
    let mut selector = PlanSelector::new(groups.to_vec(), Some(rate));
    let link = Link::steady(settings.latency, rate);
    replay::run(boot, &mut selector, Pacing::Closed, settings, &link, &sizes).stall
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::prefetch::boot::train::order::reuse;

    /// A boot of 200 blocks that read-around cannot guess.
    fn role(first: u32) -> Boot {
        Boot::reading((0..200).map(|step| first + step * 100))
    }

    fn judged(new: &[&Boot], in_force: &[&Boot], kinds: &[&Boot]) -> Option<Vec<Block>> {
        let groups = |boots: &[&Boot]| -> Vec<Group> {
            let group = |boot: &&Boot| reuse(&Cluster::unfiltered(&[boot]), &[]);
            boots.iter().map(group).collect()
        };
        let kinds = kinds.iter().map(|boot| Cluster::unfiltered(&[boot]));
        let kinds: Vec<_> = kinds.collect();
        let accepted = replacement(groups(new), &groups(in_force), &kinds, Settings::default())?;
        Some(accepted.iter().map(|group| group.blocks()[0]).collect())
    }

    #[test]
    fn a_plan_may_add_a_kind_but_not_drop_one() {
        let web = role(0);
        let db = role(50_000);
        assert!(judged(&[&web, &db], &[&web], &[&web, &db]).is_some());
        assert_eq!(judged(&[&db], &[&web], &[&web, &db]), None);
    }

    #[test]
    fn the_first_group_stays_first_where_a_switch_to_it_would_come_late() {
        // Every read of `usual` agrees with `long`, so it would wait behind the 60 other blocks.
        let usual = role(0);
        let long = Boot::reading((100_000..100_060).chain(usual.order.iter().map(|b| b.0)));
        let order = judged(&[&long, &usual], &[&usual], &[&usual]);
        assert_eq!(order, Some(vec![Block(0), Block(100_000)]));
    }
}
