//! Small pieces that know nothing of disks or stores.

pub mod bytes;
pub mod clock;
pub mod control;
pub mod counter;
pub mod csv;
pub mod keyed_mutex;
pub mod output_file;
pub mod paged_vec;
mod permissions;
pub mod problem;
pub mod process;
pub mod progress;
pub mod random;
pub mod retry;
mod scratch;
pub mod secrets;
pub mod size;
mod sparse;
pub mod spin;
pub mod text;
pub mod wakeup;

pub use bytes::is_zero;
pub use scratch::scratch_folder;
pub use sparse::write_sparse;
