//! Counts things that are alive.

use std::sync::Arc;

#[derive(Default)]
pub struct Counter(Arc<()>);

/// Counts as one until it is dropped.
pub struct Counted {
    _share: Arc<()>,
}

impl Counter {
    pub fn add(&self) -> Counted {
        let _share = Arc::clone(&self.0);
        Counted { _share }
    }

    pub fn get(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}
