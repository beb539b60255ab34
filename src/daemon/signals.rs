//! The signals that ask a long-running command to stop.

use std::io;

use tokio::signal::unix::{SignalKind, signal};

/// Takes over SIGTERM and SIGINT at once. The future ends when the next one comes.
pub fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Fails if a signal comes before `work` ends.
pub async fn unless_stopped<T, E>(work: impl Future<Output = Result<T, E>>) -> anyhow::Result<T>
where
    E: Into<anyhow::Error>,
{
    let stopped = stop_requested()?;
    tokio::select! {
        done = work => done.map_err(Into::into),
        () = stopped => anyhow::bail!("interrupted"),
    }
}
