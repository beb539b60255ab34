//! What the predictors tell `status`.

use serde::{Deserialize, Serialize};

use crate::prefetch::models::{Accuracy, Steering, Versus};

/// A volume's `predict` field in `status`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// What the models keep for this volume, and what all the host's volumes share.
    pub memory_bytes: usize,
    pub shared_memory_bytes: usize,
    pub accuracy: Accuracy,
    pub steering: Steering,
    /// Frames that each predictor asked for while they were not cached.
    pub sequential_frames: u64,
    pub model_frames: u64,
    pub launch_frames: u64,
    pub fill_frames: u64,
    /// The sequences known for the volume's image, and this volume's bursts that matched one.
    pub launch_sequences: usize,
    pub launches_matched: u64,
}

impl Status {
    /// One line, unless the models are idle and no launch has been preloaded.
    pub fn summary(&self, with_scores: bool) -> Option<String> {
        let steered = match (self.steering.read_ahead, self.steering.eviction) {
            (true, true) => "models steer read-ahead and eviction",
            (true, false) => "models steer read-ahead",
            (false, true) => "models steer eviction",
            (false, false) => "rules steer",
        };
        let (known, matched) = (self.launch_sequences, self.launches_matched);
        let mut line = format!("{steered}; launches: {known} known, {matched} matched");
        for (name, score) in [
            ("next-offset F1", self.accuracy.next_offset_f1),
            ("next-offset MAE", self.accuracy.next_offset_mae),
            ("hotness F1", self.accuracy.hotness_f1),
            ("hotness MAE", self.accuracy.hotness_mae),
        ] {
            if let Some(Versus { model, rule }) = score.filter(|_| with_scores) {
                line += &format!("; {name} {model:.2} (rule {rule:.2})");
            }
        }
        (self.memory_bytes > 0 || matched > 0).then_some(line)
    }
}
