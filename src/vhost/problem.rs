//! The common reasons why a guest is not served.

pub use crate::util::problem::Problem;

pub const UNSHARED_MEMORY: &str = "the guest uses memory that is not shared with the daemon; give \
    all of its memory backends share=on, as `foreblk qemu-args --memory` and `libvirt-xml` do";
pub const UNBACKED_MEMORY: &str = "the host cannot back a page of the guest's memory, so its disk \
    is stalled; add huge pages, or make room in the file system that holds that memory";
pub const NO_HANDSHAKE: &str = "the front end skipped the handshake, as QEMU before 9.1 does if the \
    daemon restarts while its VM is paused; restart that QEMU, or upgrade it";
