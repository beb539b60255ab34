//! Chooses where large temporary files go.

use std::path::PathBuf;

/// `$TMPDIR`, or else `/var/tmp`. `/tmp` is often in memory, and too small for a disk.
pub fn scratch_folder() -> PathBuf {
    let chosen = std::env::var_os("TMPDIR").filter(|folder| !folder.is_empty());
    chosen.map_or("/var/tmp".into(), PathBuf::from)
}
