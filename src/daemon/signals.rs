//! The signals that ask a long-running command to stop.

use std::io;

use tokio::signal::unix::{SignalKind, signal};

/// Takes over SIGTERM, SIGINT and SIGHUP at once. The future ends when the next one comes.
pub fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let hangup = (!ignores_hangup()).then(|| signal(SignalKind::hangup()));
    let mut hangup = hangup.transpose()?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            Some(()) = async { hangup.as_mut()?.recv().await } => {}
        }
    })
}

/// Whether the process was started to outlive its terminal, as by `nohup`.
fn ignores_hangup() -> bool {
    // SAFETY: zeros are a valid `sigaction`. Given no new action, the call only fills that in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGHUP, std::ptr::null(), &mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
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
