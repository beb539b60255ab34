//! What last went wrong with a socket's clients, for the log and for `status`.

use std::fmt::Display;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A client can misbehave for ever. In this time the log hears of each problem once, and of only
/// so many.
const PERIOD: Duration = Duration::from_secs(60);
const MAX_LOGGED: usize = 16;

#[derive(Default)]
pub struct Problem(Mutex<State>);

#[derive(Default)]
struct State {
    current: Option<String>,
    logged: Vec<(String, Instant)>,
}

impl Problem {
    pub fn report(&self, problem: impl Display) {
        let text = problem.to_string();
        let State { current, logged } = &mut *self.0.lock();
        logged.retain(|(_, at)| at.elapsed() < PERIOD);
        if logged.len() < MAX_LOGGED && logged.iter().all(|(earlier, _)| *earlier != text) {
            tracing::warn!("{text}");
            logged.push((text.clone(), Instant::now()));
        }
        *current = Some(text);
    }

    pub fn clear(&self) {
        self.0.lock().current = None;
    }

    pub fn current(&self) -> Option<String> {
        self.0.lock().current.clone()
    }
}
