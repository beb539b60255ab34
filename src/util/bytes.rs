//! Looks into untrusted bytes.

pub fn is_zero(data: &[u8]) -> bool {
    static ZEROS: [u8; 4096] = [0; 4096];
    data.chunks(ZEROS.len())
        .all(|part| part == &ZEROS[..part.len()])
}

/// Whether `magic` stands at offset `at`.
pub fn has(data: &[u8], at: usize, magic: &[u8]) -> bool {
    data.get(at..).is_some_and(|rest| rest.starts_with(magic))
}

/// A big-endian number of up to eight bytes.
pub fn be(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |sum, &b| sum << 8 | u64::from(b))
}

/// A little-endian number of up to eight bytes.
pub fn le(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |sum, &b| sum << 8 | u64::from(b))
}
