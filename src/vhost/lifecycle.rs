//! What the owner of a volume hears of its guest, and how it holds the guest back.

/// Whether a guest's queues may run.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Start {
    Now,
    /// The question is asked again shortly.
    Later,
    Never(String),
}

/// The server's thread calls these, so none may block.
pub trait Lifecycle: Send + Sync {
    fn connected(&self, connected: bool);
    /// The front end has begun or ceased to track the guest pages that we write.
    fn logging(&self, logging: bool);
    /// The first queue is about to run. After [`Start::Now`], the volume must stay usable until
    /// the queues stop or the connection ends.
    fn starting(&self) -> Start;
    /// The queues will not run after all, until the guest starts them again.
    fn refused(&self, reason: String);
    /// The last queue has stopped, and nothing reaches the volume any more.
    fn stopped(&self);
}
