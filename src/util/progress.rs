//! How a long job reports to whoever shows its progress.

/// Told how far a long job has come.
pub trait Progress: Send + Sync {
    /// A stage begins, which will handle `total` bytes if that is known.
    fn stage(&self, name: &'static str, total: Option<u64>);
    fn advance(&self, bytes: u64);
    /// A stage begins that counts nothing.
    fn wait(&self, _name: &'static str) {}
}
