//! Integer conversions that never lose bits silently, for the folders in which `as` may not.

use std::fmt::Display;

/// Lossless, since foreblk builds only for 64-bit hosts.
#[allow(clippy::cast_possible_truncation)]
pub const fn to_usize(value: u64) -> usize {
    const { assert!(usize::BITS >= u64::BITS) };
    value as usize
}

/// Panics if the value does not fit. It is for values that our own code has bounded, and never for
/// what a guest sent or a store held.
#[track_caller]
pub fn narrow<From: Copy + Display, To: TryFrom<From>>(value: From) -> To {
    let Ok(narrowed) = To::try_from(value) else {
        panic!("{value} does not fit in {}", std::any::type_name::<To>());
    };
    narrowed
}
