//! Distributions that `fastrand` lacks.

use std::f64::consts::TAU;

/// A log-normal factor whose median is 1. With a `sigma` of 0 it is exactly 1.
pub fn log_normal(rng: &mut fastrand::Rng, sigma: f64) -> f64 {
    let normal = (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (TAU * rng.f64()).cos();
    (sigma * normal).exp()
}
