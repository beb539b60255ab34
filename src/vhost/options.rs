//! What a server is told of the disk that it serves.

use std::sync::Arc;

use crate::volume::{DiskId, Lifecycle, Peers};

#[derive(Clone)]
pub struct Options {
    pub disk: DiskId,
    pub peers: Arc<Peers>,
    /// For the log.
    pub name: String,
    pub serial: String,
    /// The most threads that the guest's queues are spread over.
    pub workers: usize,
    /// Whether the guest may migrate or be saved. QEMU refuses both without a dirty-page log.
    pub migratable: bool,
    /// Present if the volume follows its guest between hosts.
    pub lifecycle: Option<Arc<Lifecycle>>,
}
