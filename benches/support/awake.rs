//! Keeps idle cores from halting. In a VM, waking a halted core takes as long as its host likes,
//! which would hide what is being measured.

use std::fs::File;
use std::io::Write;

const REQUESTS: &str = "/dev/cpu_dma_latency";

/// It lasts until the file is closed, and applies to the peers too. It needs root.
pub fn keep_cores_awake() -> Option<File> {
    let request = || {
        let mut file = File::options().write(true).open(REQUESTS)?;
        file.write_all(&0i32.to_ne_bytes()).map(|()| file)
    };
    let warn =
        |error: &_| println!("Idle cores may halt, so figures will vary: {REQUESTS}: {error}");
    request().inspect_err(warn).ok()
}
