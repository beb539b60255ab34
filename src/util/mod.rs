//! Small pieces that know nothing of disks or stores.

pub mod clock;
pub mod control;
pub mod csv;
pub mod keyed_mutex;
pub mod paged_vec;
pub mod problem;
pub mod process;
pub mod progress;
pub mod random;
pub mod retry;
pub mod secrets;
pub mod size;
pub mod spin;
pub mod text;
pub mod wakeup;

pub fn is_zero(data: &[u8]) -> bool {
    static ZEROS: [u8; 4096] = [0; 4096];
    data.chunks(ZEROS.len())
        .all(|part| part == &ZEROS[..part.len()])
}
