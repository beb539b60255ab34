//! Keeps a volume's maps under their limit, by rationing the guest's writes. It is pure.
//!
//! What counts is the stored map and twice the log's, since each extent that leaves the log can
//! split a stored one. The guest gets only as many writes as would fit were each as bad as can be.
//! It waits only for work that is under way: when neither an upload nor a rewrite can make room,
//! the ceiling gives way.

/// The most that one write or discard can count for: two extents in the log's map, which count
/// twice, at the most that an extent takes.
const WRITE_BYTES: u64 = 2 * 2 * 32;
/// For the writes that are admitted but not yet mapped.
const MARGIN_BYTES: u64 = 64 << 10;

/// A volume's maps, in bytes.
#[derive(Debug, Clone, Copy)]
pub struct MapSize {
    pub stored: u64,
    pub logged: u64,
    pub limit: u64,
}

impl MapSize {
    /// Both marks are above what a disk that is written in aligned 4 KiB blocks can reach with the
    /// default limit, so such a disk is never rewritten.
    pub fn needs_rewriting(&self, begun: bool) -> bool {
        self.stored > self.limit / 8 * if begun { 5 } else { 6 }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Grant {
    pub writes: u64,
    /// Room is short, so the next grant should not follow at once.
    pub short: bool,
}

#[derive(Default)]
pub struct MapBudget {
    /// It is above the limit only for a map that was too large already, or that cannot be rewritten.
    ceiling: u64,
    counted: Option<u64>,
}

impl MapBudget {
    /// `shrinking` says whether an upload or a rewrite is going to make room.
    pub fn grant(&mut self, size: MapSize, shrinking: bool) -> Grant {
        let (counted, step) = (size.stored + 2 * size.logged, size.limit / 16);
        let before = self.counted.replace(counted);
        // Half of what is freed brings a raised ceiling down, and the guest has the other half.
        let freed = before.map_or(0, |before| before.saturating_sub(counted));
        let usual = size.limit - MARGIN_BYTES.min(step);
        self.ceiling = usual.max(self.ceiling.saturating_sub(freed / 2));
        let too_large_already = before.is_none() && counted > size.limit;
        if too_large_already || (self.ceiling <= counted && !shrinking) {
            self.ceiling = counted + step;
        }
        let room = self.ceiling.saturating_sub(counted);
        let short = room < step;
        let writes = room.div_ceil(WRITE_BYTES * if short { 2 } else { 1 });
        Grant { writes, short }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: u64 = 8 << 20;

    fn writes(budget: &mut MapBudget, stored: u64, logged: u64, shrinking: bool) -> u64 {
        let size = MapSize {
            stored,
            logged,
            limit: LIMIT,
        };
        budget.grant(size, shrinking).writes
    }

    #[test]
    fn the_worst_writes_fill_the_maps_no_further_than_the_limit() {
        let (mut budget, mut logged) = (MapBudget::default(), 0);
        while let granted @ 1.. = writes(&mut budget, 1 << 20, logged, true) {
            logged += granted * WRITE_BYTES / 2;
        }
        assert!((LIMIT / 100 * 99..=LIMIT).contains(&((1 << 20) + 2 * logged)));
    }

    #[test]
    fn a_restart_gives_a_guest_that_was_waiting_no_more_room() {
        let full = LIMIT - MARGIN_BYTES;
        assert_eq!(writes(&mut MapBudget::default(), 0, full / 2, true), 0);
    }

    #[test]
    fn a_guest_never_waits_for_room_that_nothing_will_make() {
        let mut budget = MapBudget::default();
        writes(&mut budget, 0, 0, false);
        assert_eq!(writes(&mut budget, LIMIT, 0, true), 0);
        assert!(writes(&mut budget, LIMIT, 0, false) > 0);
    }

    #[test]
    fn a_map_that_was_too_large_already_shrinks_while_its_guest_writes() {
        let (mut budget, mut stored) = (MapBudget::default(), 4 * LIMIT);
        for _ in 0..100 {
            assert!(writes(&mut budget, stored, 0, true) > 0);
            while let granted @ 1.. = writes(&mut budget, stored, 0, true) {
                stored += granted * WRITE_BYTES;
            }
            stored -= LIMIT / 8;
        }
        assert!(stored < LIMIT);
    }
}
