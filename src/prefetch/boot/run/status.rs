//! What a boot run tells `status`.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    #[default]
    Off,
    Choosing,
    NoPlan,
    Loading,
    Loaded,
    BackedOff,
}

/// Progress, as `status --json` promises it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Status {
    pub state: State,
    /// Where the plan came from.
    pub plan: Option<String>,
    /// The group being followed, from 1.
    pub group: Option<usize>,
    pub frames: usize,
    pub frames_left: usize,
    /// Absent without `--hydrate`.
    pub hydrate_frames_left: Option<usize>,
    /// Of what the volume used when it was last attached.
    pub working_set_frames: u64,
    pub working_set_frames_left: u64,
    /// The boot's trace is not stored yet.
    pub recording: bool,
}

impl std::fmt::Display for Status {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let done = self.frames.saturating_sub(self.frames_left);
        match self.state {
            State::Off => f.write_str("off"),
            State::Choosing => f.write_str("choosing"),
            State::NoPlan => f.write_str("no plan"),
            State::Loading => write!(f, "{}%", 100 * done / self.frames.max(1)),
            State::Loaded => f.write_str("loaded"),
            State::BackedOff => f.write_str("backed off"),
        }
    }
}
