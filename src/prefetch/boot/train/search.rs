//! A seeded genetic search for the score's weights, with the parameters of ThinkAhead's artifact.

use fastrand::Rng;

use crate::format::plan::Weights;

const POPULATION: usize = 15;
const MAX_GENERATIONS: usize = 60;
/// The search ends when the best has not improved for this many generations.
const PATIENCE: usize = 5;
const CROSSOVER_RATE: f64 = 0.8;
const MUTATION_RATE: f64 = 0.15;
const MUTATION_REACH: f64 = 0.25;
const TOURNAMENT: usize = 3;

#[derive(Clone, Copy)]
struct Individual {
    weights: Weights,
    cost: f64,
}

/// The weights of the lowest cost found. They are never worse than any one term alone, and first
/// time alone wins a tie.
pub fn minimise(seed: u64, mut cost: impl FnMut(Weights) -> f64) -> Weights {
    let mut rng = Rng::with_seed(seed);
    let mut evaluate = |weights| Individual {
        weights,
        cost: cost(weights),
    };
    let corners = [Weights::FIRST_TIME, Weights::MEAN_TIME, Weights::COUNT];
    let randoms = std::iter::repeat_with(|| random(&mut rng));
    let initial = corners.into_iter().chain(randoms).take(POPULATION);
    let mut population: Vec<Individual> = initial.map(&mut evaluate).collect();
    let mut best = fittest(population.iter().copied());
    let mut stale = 0;
    for _ in 1..MAX_GENERATIONS {
        let mut next = vec![best];
        while next.len() < POPULATION {
            let weights = breed(&population, &mut rng);
            let mut known = population.iter().chain(&next);
            let twin = known.find(|known| known.weights == weights);
            next.push(twin.copied().unwrap_or_else(|| evaluate(weights)));
        }
        population = next;
        let winner = fittest(population.iter().copied());
        let improved = winner.cost < best.cost;
        stale = if improved { 0 } else { stale + 1 };
        best = winner;
        if stale == PATIENCE {
            break;
        }
    }
    best.weights
}

/// The first of those with the lowest cost.
fn fittest(individuals: impl Iterator<Item = Individual>) -> Individual {
    let fittest = individuals.min_by(|a, b| a.cost.total_cmp(&b.cost));
    fittest.expect("a population and a tournament are never empty")
}

/// Uniform over all weights that sum to one.
fn random(rng: &mut Rng) -> Weights {
    let (a, b) = (rng.f64(), rng.f64());
    Weights::new(a.min(b), (a - b).abs())
}

fn breed(population: &[Individual], rng: &mut Rng) -> Weights {
    let mut parent = || {
        let entrants = (0..TOURNAMENT).map(|_| population[rng.usize(..population.len())]);
        fittest(entrants).weights
    };
    let (mother, father) = (parent(), parent());
    let crosses = rng.f64() < CROSSOVER_RATE;
    let share = if crosses { rng.f64() } else { 0.0 };
    let mut gene = |mother: f64, father: f64| {
        let mutates = rng.f64() < MUTATION_RATE;
        let reach = if mutates { MUTATION_REACH } else { 0.0 };
        (mother + share * (father - mother) + reach * (2.0 * rng.f64() - 1.0)).max(0.0)
    };
    let count = gene(mother.count, father.count);
    let mean_time = gene(mother.mean_time, father.mean_time);
    let excess = (count + mean_time).max(1.0);
    Weights::new(count / excess, mean_time / excess)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn distance(weights: Weights) -> f64 {
        (weights.count - 0.3).hypot(weights.mean_time - 0.5)
    }

    #[test]
    fn the_search_finds_an_inner_optimum_and_a_seed_repeats_it() {
        for seed in 0..10 {
            let found = minimise(seed, distance);
            assert!(distance(found) < 0.1, "seed {seed}: {found:?}");
            assert_eq!(found, minimise(seed, distance));
        }
    }

    #[test]
    fn first_time_wins_when_nothing_matters() {
        assert_eq!(minimise(1, |_| 0.0), Weights::FIRST_TIME);
    }
}
