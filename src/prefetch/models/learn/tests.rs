use fastrand::Rng;

use super::drift::Adwin;
use super::*;

const N: usize = 16;
type Instance = [u8; N];

fn instance(rng: &mut Rng) -> Instance {
    std::array::from_fn(|_| rng.u8(..))
}

/// Tests and then trains on `count` instances, and gives the F1 score near the end.
fn classify(
    tree: &mut HoeffdingTree<N, 3>,
    count: usize,
    mut concept: impl FnMut(&Instance) -> usize,
) -> f64 {
    let (mut rng, mut score) = (Rng::with_seed(count as u64), Confusion::<3>::default());
    for _ in 0..count {
        let features = instance(&mut rng);
        let class = concept(&features);
        score.add(tree.predict(&features), class, 0.998);
        tree.learn(&features, class);
    }
    score.f1().unwrap()
}

/// Tests and then trains on `count` instances, and gives the mean absolute error near the end.
fn regress(forest: &mut Forest<N>, count: usize, mut concept: impl FnMut(&Instance) -> f32) -> f64 {
    let (mut rng, mut error) = (Rng::with_seed(count as u64), Mean::default());
    for _ in 0..count {
        let features = instance(&mut rng);
        let target = concept(&features);
        error.add((forest.predict(&features) - target).abs(), 0.995);
        forest.learn(&features, target);
    }
    error.get().unwrap()
}

/// Naive Bayes alone cannot learn this: the meaning of one feature depends on another.
fn nested(features: &Instance) -> usize {
    match (features[2] < 100, features[7] < 128) {
        (true, true) => 0,
        (true, false) | (false, true) => 1,
        (false, false) => 2 * usize::from(features[9] < 200),
    }
}

#[test]
fn the_tree_learns_nested_rules_and_recovers_from_a_drift() {
    let mut tree = HoeffdingTree::new(0.1);
    assert!(classify(&mut tree, 8000, nested) > 0.92);
    let drifted = |features: &Instance| usize::from(features[12]) / 86;
    assert!(classify(&mut tree, 50, drifted) < 0.6);
    assert!(classify(&mut tree, 8001, drifted) > 0.9);
}

#[test]
fn naive_bayes_leaves_answer_before_the_first_split() {
    let score = classify(&mut HoeffdingTree::new(0.1), 99, |features| {
        usize::from(features[0] > 127)
    });
    assert!(score > 0.65, "{score}");
}

#[test]
fn the_tree_does_not_score_on_noise() {
    let mut rng = Rng::with_seed(1);
    let score = classify(&mut HoeffdingTree::new(0.1), 3000, |_| rng.usize(..3));
    assert!(score < 0.4, "{score}");
}

#[test]
fn the_forest_learns_a_function_and_replaces_its_trees_after_a_drift() {
    let mut forest = Forest::new(Estimate::Mean, 1);
    let slopes = |features: &Instance| (f32::from(features[1]) + f32::from(features[5])) / 510.0;
    assert!(regress(&mut forest, 8000, slopes) < 0.04);
    // The trees have used all their leaves on the old features, so only new trees can learn this.
    let step = |features: &Instance| if features[11] < 96 { 0.9 } else { 0.1 };
    assert!(regress(&mut forest, 20, step) > 0.3);
    assert!(regress(&mut forest, 3000, step) < 0.03);
}

#[test]
fn a_median_forest_ignores_outliers_that_pull_a_mean_forest() {
    let answers = [Estimate::Median, Estimate::Mean].map(|estimate| {
        let (mut forest, mut rng) = (Forest::new(estimate, 1), Rng::with_seed(2));
        regress(
            &mut forest,
            2000,
            |_| if rng.u8(..5) == 0 { 1.0 } else { 0.25 },
        );
        forest.predict(&[0; N])
    });
    assert!(
        (answers[0] - 0.25).abs() < 0.02 && (answers[1] - 0.4).abs() < 0.06,
        "{answers:?}"
    );
}

#[test]
fn drift_is_reported_soon_after_errors_rise_and_not_otherwise() {
    let (mut detector, mut rng) = (Adwin::new(1e-5), Rng::with_seed(3));
    let mut first_alarm = |rate: f32| {
        (0..20_000).position(|_| detector.worsened(f32::from(u8::from(rng.f32() < rate))))
    };
    assert_eq!(first_alarm(0.3), None);
    assert_eq!(first_alarm(0.1), None);
    assert!(first_alarm(0.4).is_some_and(|delay| delay < 200));
}

#[test]
fn f1_weights_each_class_by_its_support() {
    let mut score = Confusion::<2>::default();
    assert_eq!(score.f1(), None);
    for (predicted, occurred) in [(0, 0), (0, 0), (1, 0), (1, 1)] {
        score.add(predicted, occurred, 1.0);
    }
    assert!((score.f1().unwrap() - (0.75 * 0.8 + 0.25 * 2.0 / 3.0)).abs() < 1e-9);
}
