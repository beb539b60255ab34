//! Tells kinds of recorded boots apart, so that a flood of one kind evicts no other.
//!
//! A boot's [`Signature`] is part of its key in the store. One listing is therefore enough to decide
//! which boots to keep. Nothing here does I/O.

use std::fmt;

use super::reads::Boot;
use crate::format::plan::Block;

/// The hash functions of a signature. Each contributes one hexadecimal digit.
const HASHES: usize = 64;
/// Signatures that differ in at most this many digits belong to boots with about 93% in common.
const ALIKE_WITHIN: usize = 4;
/// A kind with no more boots than this is not singled out for eviction.
const FEW_BOOTS: usize = 4;
/// A run that reads this many blocks, 32 MiB, is a boot whatever the plan expects.
const ALWAYS_A_BOOT: usize = 512;
/// A copy reads at least this many blocks, 256 MiB, and none more than `COPY_DISORDER` places late.
const COPY_FROM: usize = 4096;
const COPY_DISORDER: usize = 256;

/// How much a boot reads, and a MinHash of which blocks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Signature {
    size_class: u32,
    digits: [u8; HASHES],
}

/// Boots of one class are within a factor of four in the number of blocks that they read.
pub fn size_class(boot: &Boot) -> u32 {
    boot.order.len().max(1).ilog(4)
}

/// Whether a run that read `blocks` was only a look into a disk whose boots read `expected`.
pub fn is_glance(blocks: usize, expected: usize) -> bool {
    blocks < ALWAYS_A_BOOT.min(expected / 2)
}

/// Whether the run swept the disk from start to end, as a backup or a conversion does.
pub fn is_copy(boot: &Boot) -> bool {
    let ascends = |window: &[Block]| window[0] < window[COPY_DISORDER];
    boot.order.len() >= COPY_FROM && boot.order.windows(COPY_DISORDER + 1).all(ascends)
}

impl Signature {
    pub fn of(boot: &Boot) -> Self {
        let digit = |function: usize| {
            let hashes = boot.order.iter().map(|&block| hash(function, block));
            (hashes.min().unwrap_or(0) % 16) as u8
        };
        Self {
            size_class: size_class(boot),
            digits: std::array::from_fn(digit),
        }
    }

    /// Reads what `Display` wrote.
    pub fn parse(text: &str) -> Option<Self> {
        let numbers: Option<Vec<u8>> = text.chars().map(|c| Some(c.to_digit(16)? as u8)).collect();
        let numbers = numbers?;
        let (&size_class, digits) = numbers.split_first()?;
        Some(Self {
            size_class: size_class.into(),
            digits: digits.try_into().ok()?,
        })
    }

    fn is_like(&self, other: &Self) -> bool {
        let pairs = self.digits.iter().zip(&other.digits);
        pairs.filter(|(ours, theirs)| ours != theirs).count() <= ALIKE_WITHIN
    }
}

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.size_class)?;
        (self.digits.iter()).try_for_each(|digit| write!(f, "{digit:x}"))
    }
}

/// Signatures are stored, so a change to this function would part old boots from new ones.
fn hash(function: usize, block: Block) -> u64 {
    let key = (function as u64) << 32 | u64::from(block.0);
    let mixed = (key + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ mixed >> 32).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mixed ^ mixed >> 29
}

/// Splits `boots`, which are oldest first, into at most `limit` to keep and the rest. Both stay in
/// order. Boots that have no signature, from release 0.2 or before, form one size class.
///
/// Each eviction takes from the size class with the most boots. There it takes the oldest boot of the
/// most numerous kind, or the oldest of all if no kind has more than a few.
pub fn thin<T>(
    boots: Vec<T>,
    limit: usize,
    signature: impl Fn(&T) -> Option<Signature>,
) -> (Vec<T>, Vec<T>) {
    let signatures: Vec<_> = boots.iter().map(signature).collect();
    let mut classes = sort_into_kinds(&signatures);
    let mut evicted = vec![false; boots.len()];
    for _ in limit..boots.len() {
        // Of equals, `max_by_key` takes the last, which is here the class of the smallest boots.
        let largest_first = classes.values_mut().rev();
        let fullest = largest_first.max_by_key(|kinds| kinds.iter().map(Vec::len).sum::<usize>());
        let kinds = fullest.into_iter().flatten();
        let crowding = |kind: &&mut Vec<usize>| {
            let oldest = std::cmp::Reverse(kind[0]);
            (kind.len().max(FEW_BOOTS), oldest)
        };
        if let Some(kind) = kinds.filter(|kind| !kind.is_empty()).max_by_key(crowding) {
            evicted[kind.remove(0)] = true;
        }
    }
    let mut evicted = evicted.into_iter();
    boots
        .into_iter()
        .partition(|_| evicted.next() == Some(false))
}

/// For each size class, the indexes of the boots of each kind, in order.
type Classes = std::collections::BTreeMap<Option<u32>, Vec<Vec<usize>>>;

fn sort_into_kinds(signatures: &[Option<Signature>]) -> Classes {
    let mut classes = Classes::new();
    for (index, signature) in signatures.iter().enumerate() {
        let class = signature.as_ref().map(|signature| signature.size_class);
        let kinds = classes.entry(class).or_default();
        let is_alike = |kind: &&mut Vec<usize>| match (&signatures[kind[0]], signature) {
            (Some(first), Some(this)) => first.is_like(this),
            _ => true,
        };
        match kinds.iter_mut().find(is_alike) {
            Some(kind) => kind.push(index),
            None => kinds.push(vec![index]),
        }
    }
    classes
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The indexes of the boots that are kept.
    fn kept(boots: &[Boot], limit: usize) -> Vec<usize> {
        let stored = |&at: &usize| Signature::parse(&Signature::of(&boots[at]).to_string());
        thin((0..boots.len()).collect(), limit, stored).0
    }

    #[test]
    fn short_runs_evict_no_boot_whether_or_not_they_are_alike() {
        for step in [0, 40] {
            let mut boots = vec![Boot::reading(0..1800); 3];
            boots.extend((0..120).map(|fork| Boot::reading(fork * step..fork * step + 40)));
            assert_eq!(kept(&boots, 100), Vec::from_iter((0..3).chain(26..123)));
            assert_eq!(kept(&boots, 5), [0, 1, 2, 121, 122]);
        }
    }

    #[test]
    fn a_common_role_evicts_no_rare_role_of_the_same_size() {
        let role = |at: u32| Boot::reading((0..400).chain(at..at + 100));
        let mut boots = vec![role(1000); 2];
        boots.extend(vec![role(2000); 30]);
        assert_eq!(kept(&boots, 10), Vec::from_iter((0..2).chain(24..32)));
    }

    #[test]
    fn boots_with_no_signature_are_kept_newest_first() {
        let (kept, evicted) = thin(vec![1, 2, 3], 2, |_| Signature::parse("not one"));
        assert_eq!((kept, evicted), (vec![2, 3], vec![1]));
    }

    #[test]
    fn a_boot_that_goes_on_to_read_a_large_file_is_no_copy() {
        assert!(is_copy(&Boot::reading((0..5000).map(|block| block ^ 7))));
        let boot = (0..1000).map(|block| block * 7919 % 1000);
        assert!(!is_copy(&Boot::reading(boot.chain(1000..60_000))));
    }
}
