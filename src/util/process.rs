//! Tells a process from an earlier one that had its pid.

/// The fields of `/proc/PID/stat` that tell one process from another, within one boot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stat {
    pub pid: u32,
    pub start_ticks: u64,
}

impl Stat {
    pub fn parse(line: &str) -> Option<Self> {
        // The second field is the program's name in brackets, and may hold any character.
        let (pid, _) = line.split_once(' ')?;
        let (_, after_name) = line.rsplit_once(") ")?;
        Some(Self {
            pid: pid.parse().ok()?,
            start_ticks: after_name.split(' ').nth(19)?.parse().ok()?,
        })
    }
}
