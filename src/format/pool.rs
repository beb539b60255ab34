//! What the warm pool keeps in the state directory: a record for each VM, and the request history.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::envelope::{Magic, Record};
use super::{Name, StreamId};

/// One VM of the pool. The name of the file that holds it says how far the VM has come.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct VmRecord {
    pub image: Name,
    /// The settings that shaped the VM. A standby is adopted only while they are unchanged.
    pub recipe: Recipe,
    /// The name that the pool made up for its volume.
    pub volume: Name,
    /// The name that a caller asked for. It is recorded before the volume is renamed.
    pub renamed: Option<Renamed>,
    /// The saved state that it came from, unless it was booted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restored_from: Option<StreamId>,
}

impl Record for VmRecord {
    const MAGIC: Magic = *b"FBLKPLVM";
}

impl VmRecord {
    pub fn current_volume(&self) -> &Name {
        self.renamed
            .as_ref()
            .map_or(&self.volume, |renamed| &renamed.name)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recipe {
    pub qemu: String,
    pub args: Vec<String>,
    /// In bytes.
    pub memory: u64,
    #[serde(default)]
    pub ephemeral: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Renamed {
    pub name: Name,
    /// Tells the pool's volume from another that got the name first.
    pub stream: StreamId,
}

/// A line of the history. It is CSV, so that `pool simulate` and other tools can read it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HistoryLine {
    pub time: Timestamp,
    pub image: Name,
}

impl HistoryLine {
    pub fn encode(&self) -> String {
        format!("{:.3},{}\n", self.time, self.image)
    }

    /// Every whole, valid line. A crash can tear the last, and losing one costs only a prediction.
    pub fn decode_all(bytes: &[u8]) -> Vec<Self> {
        let decode = |line: &[u8]| {
            let (time, image) = str::from_utf8(line)
                .ok()?
                .strip_suffix('\n')?
                .split_once(',')?;
            Some(Self {
                time: time.parse().ok()?,
                image: image.trim_end().parse().ok()?,
            })
        };
        bytes
            .split_inclusive(|&byte| byte == b'\n')
            .filter_map(decode)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_torn_history_yields_exactly_its_whole_lines(
            times in prop::collection::vec(0..4_000_000_000_000i64, 1..8),
            cut in any::<prop::sample::Index>(),
            garbage in prop::collection::vec(11..=255u8, 0..40),
        ) {
            let line = |&time| HistoryLine {
                time: Timestamp::from_millisecond(time).unwrap(),
                image: "debian-12".parse().unwrap(),
            };
            let lines: Vec<_> = times.iter().map(line).collect();
            let mut bytes = lines.iter().map(HistoryLine::encode).collect::<String>().into_bytes();
            bytes.truncate(cut.index(bytes.len() + 1));
            let whole = bytes.iter().filter(|&&byte| byte == b'\n').count();
            bytes.extend(garbage);
            prop_assert_eq!(HistoryLine::decode_all(&bytes), &lines[..whole]);
        }
    }
}
