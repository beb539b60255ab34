//! How long an I/O thread keeps watching for requests after the last thing happened.
//!
//! Waking a sleeping thread costs more than a cached read does. So the time grows while naps turn
//! out to be short, and shrinks to nothing once they are long: a quiet guest costs no CPU.

use std::time::Duration;

const SHORTEST: Duration = Duration::from_micros(8);
const LONGEST: Duration = Duration::from_micros(256);

#[derive(Debug, Default)]
pub struct Spin {
    window: Duration,
}

impl Spin {
    pub fn window(&self) -> Duration {
        self.window
    }

    /// Learns from a pause that outlasted the window, and so ended in a sleep.
    pub fn missed(&mut self, pause: Duration) {
        self.window = if pause < LONGEST {
            (self.window * 2).clamp(SHORTEST, LONGEST)
        } else if self.window > SHORTEST {
            self.window / 2
        } else {
            Duration::ZERO
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_comes_to_cover_short_pauses_and_gives_up_on_long_ones() {
        let mut spin = Spin::default();
        let short = Duration::from_micros(40);
        (0..4).for_each(|_| spin.missed(short));
        assert!(spin.window() > short);
        (0..5).for_each(|_| spin.missed(Duration::from_millis(1)));
        assert_eq!(spin.window(), Duration::ZERO);
    }
}
