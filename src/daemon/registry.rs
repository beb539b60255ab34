//! The running daemon, and how a command finds an attachment in it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::attachment::{Attachment, Table};
use super::capacity::Capacity;
use super::protocol::Refusal;
use super::services::Services;
use crate::format::attachment::DiskName;
use crate::util::keyed_mutex::KeyedMutex;

pub struct Daemon {
    pub services: Arc<Services>,
    pub attachments: Arc<Table>,
    /// Commands that name the same disk take turns.
    pub locks: KeyedMutex<DiskName>,
    pub ready: AtomicBool,
    pub capacity: Capacity,
}

impl Daemon {
    pub fn new(services: Services, capacity: Capacity) -> Arc<Self> {
        Arc::new(Self {
            services: Arc::new(services),
            attachments: Arc::default(),
            locks: KeyedMutex::default(),
            ready: false.into(),
            capacity,
        })
    }

    pub fn attachment(&self, disk: &DiskName) -> Option<Arc<Attachment>> {
        self.attachments.lock().get(disk).cloned()
    }

    pub fn require(&self, disk: &DiskName) -> Result<Arc<Attachment>, Refusal> {
        self.attachment(disk)
            .ok_or_else(|| Refusal::NotAttached(disk.clone()))
    }

    pub fn all_attachments(&self) -> Vec<Arc<Attachment>> {
        self.attachments.lock().values().cloned().collect()
    }
}
