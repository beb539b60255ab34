//! One client, from its handshake until it leaves.
//!
//! Each round takes a batch of requests, lets the I/O channel work, and sends the replies that are
//! ready, in any order. A client that sends too much, or takes no replies, is no longer read from.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{setsockopt, sockopt};

use super::block_status::{BlockStatus, Source};
use super::inbox::{Inbox, Received};
use super::outbox::Outbox;
use super::server::{Options, Shared};
use super::transfer::Transfers;
use super::wire::handshake::negotiate;
use super::wire::request::Command;
use super::wire::{Export, MetaContext, Session};
use crate::format::cast::narrow;
use crate::format::record::Snapshot;
use crate::util::spin::Spin;
use crate::util::wakeup::{Wakeup, readable};

/// How long either the client or the store may be silent during the handshake.
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(30);
const MAX_IN_FLIGHT: usize = 256;
const BATCH: usize = 32;
/// Lets a long reply go out in few system calls. The kernel's `wmem_max` caps it.
const SEND_BUFFER_BYTES: usize = 1 << 20;
/// Spare buffers are given back to the system after this long without work.
const KEEP_BUFFERS_FOR: Duration = Duration::from_secs(1);

pub fn serve(shared: &Shared, socket: &UnixStream) -> io::Result<()> {
    let volume = &shared.volume;
    let export = Export {
        name: shared.options.name.clone(),
        size: volume.size(),
        read_only: volume.read_only(),
        sector_bytes: narrow(volume.sector_size().bytes()),
    };
    // Declared before the channel, so that the guest's visit ends after its last write.
    let mut _guest = None;
    // Made first, so that a client is not told of a disk that cannot then be served.
    let (io, wakeup) = (volume.io_channel()?, Arc::new(Wakeup::new()?));
    let admit = |name: &[u8]| {
        let Options { disk, peers, .. } = &shared.options;
        let admitted = shared.seat.admit(volume, *disk, peers, socket, name);
        _guest = admitted.map_err(|refusal| {
            shared.refusal.report(&refusal);
            refusal.to_string()
        })?;
        shared.refusal.clear();
        Ok(())
    };
    let Some((session, sources)) = handshake(shared, socket, &export, admit)? else {
        return Ok(());
    };
    socket.set_nonblocking(true)?;
    setsockopt(socket, sockopt::SndBuf, &SEND_BUFFER_BYTES)?;
    let runtime = shared.runtime.clone();
    let outbox = Outbox::new(session.structured_replies);
    let connection = Connection {
        socket,
        inbox: Inbox::new(socket, &export, &session),
        transfers: Transfers::new(io, &shared.locks, Arc::clone(&wakeup), outbox),
        status: BlockStatus::new(Arc::clone(volume), sources, runtime, Arc::clone(&wakeup)),
        wakeup,
    };
    connection.run()
}

fn handshake(
    shared: &Shared,
    socket: &UnixStream,
    export: &Export,
    admit: impl FnMut(&[u8]) -> Result<(), String>,
) -> io::Result<Option<(Session, Vec<Source>)>> {
    socket.set_read_timeout(Some(HANDSHAKE_PATIENCE))?;
    socket.set_write_timeout(Some(HANDSHAKE_PATIENCE))?;
    // Listed once, so that a name means the same snapshot for as long as the connection lasts.
    let mut earlier: Option<Vec<Snapshot>> = None;
    let bitmaps = || {
        let snapshots = earlier.take().map_or_else(|| list_earlier(shared), Ok)?;
        let snapshots = earlier.insert(snapshots).iter();
        Ok(snapshots.map(|known| known.name.to_string()).collect())
    };
    let Some(session) = negotiate(socket, socket, export, bitmaps, admit)? else {
        return Ok(None);
    };
    let source = |context: &MetaContext| {
        let MetaContext::DirtyBitmap(name) = context else {
            return Some(Source::Allocation);
        };
        let since = (earlier.iter().flatten()).find(|known| known.name.to_string() == *name)?;
        let changes = shared.options.history.as_ref()?.changes_since(since);
        Some(Source::DirtyBitmap(Box::new(changes)))
    };
    let sources: Option<_> = session.contexts.iter().map(source).collect();
    Ok(sources.map(|sources| (session, sources)))
}

fn list_earlier(shared: &Shared) -> Result<Vec<Snapshot>, String> {
    let Some(history) = &shared.options.history else {
        return Ok(Vec::new());
    };
    let list = async { tokio::time::timeout(HANDSHAKE_PATIENCE, history.earlier()).await };
    match (shared.runtime).block_on(shared.stopping.run_until_cancelled(list)) {
        Some(Ok(Ok(snapshots))) => Ok(snapshots),
        // The cause may name the bucket, which is none of a client's business.
        Some(Ok(Err(error))) => {
            tracing::warn!(%error, "cannot list the earlier snapshots");
            Err("cannot list the earlier snapshots; see the daemon's log".into())
        }
        _ => Err("cannot list the earlier snapshots: the store does not answer".into()),
    }
}

struct Connection<'a> {
    socket: &'a UnixStream,
    inbox: Inbox<'a>,
    transfers: Transfers<'a>,
    status: BlockStatus,
    wakeup: Arc<Wakeup>,
}

impl Connection<'_> {
    /// A server that stops ends this by shutting the socket down.
    fn run(mut self) -> io::Result<()> {
        let mut spin = Spin::default();
        let mut idle_since: Option<Instant> = None;
        let mut slept = false;
        loop {
            let progressed = self.round()?;
            if self.inbox.has_ended() && self.unanswered() == 0 {
                return Ok(());
            }
            if progressed {
                if let Some(since) = idle_since.take()
                    && std::mem::take(&mut slept)
                {
                    spin.missed(since.elapsed());
                }
                continue;
            }
            let idle = idle_since.get_or_insert_with(Instant::now).elapsed();
            if idle < spin.window() {
                thread::yield_now();
            } else {
                self.sleep(idle)?;
                slept = true;
            }
        }
    }

    fn unanswered(&self) -> usize {
        self.transfers.unanswered() + self.status.unanswered()
    }

    fn wants_input(&self) -> bool {
        let has_room = self.unanswered() < MAX_IN_FLIGHT && self.transfers.write_buffers.has_room();
        !self.inbox.has_ended() && (has_room || self.inbox.is_mid_request())
    }

    /// False if nothing happened, and nothing will until a descriptor is ready.
    fn round(&mut self) -> io::Result<bool> {
        let mut progressed = self.take_requests()?;
        progressed |= self.transfers.poll();
        let Transfers {
            outbox,
            read_buffers,
            ..
        } = &mut self.transfers;
        self.status.poll(outbox);
        Ok(outbox.send(self.socket, read_buffers)? || progressed)
    }

    fn take_requests(&mut self) -> io::Result<bool> {
        let mut taken = 0;
        // Once all that was read has been taken, the socket is most likely empty.
        while taken < BATCH
            && (taken == 0 || self.inbox.has_read_ahead())
            && self.wants_input()
            && let Some(received) = self.inbox.receive(&mut self.transfers.write_buffers)?
        {
            taken += 1;
            let outbox = &mut self.transfers.outbox;
            match received {
                Received::Refused(cookie, failure) => outbox.fail(cookie, failure),
                Received::Valid(request, data) => match request.command {
                    Command::BlockStatus { one_extent } => {
                        self.status.start(request, one_extent, outbox);
                    }
                    _ => self.transfers.start(request, data),
                },
            }
        }
        Ok(taken > 0)
    }

    fn sleep(&mut self, idle: Duration) -> io::Result<()> {
        let mut wanted = PollFlags::empty();
        wanted.set(PollFlags::POLLIN, self.wants_input());
        wanted.set(PollFlags::POLLOUT, self.transfers.outbox.replies() > 0);
        let mut trim = None;
        for buffers in [
            &mut self.transfers.read_buffers,
            &mut self.transfers.write_buffers,
        ] {
            if idle >= KEEP_BUFFERS_FOR {
                buffers.free_spares();
            } else if buffers.has_spares() {
                trim = Some(KEEP_BUFFERS_FOR);
            }
        }
        let io = self.transfers.io_channel();
        let timeout = trim.into_iter().chain(io.timeout()).min();
        let socket = PollFd::new(self.socket.as_fd(), wanted);
        let watched = [Some(socket), io.ready_fd().and_then(readable)];
        let (_, [socket, ready]) = self.wakeup.sleep(watched, timeout)?;
        if ready.is_some() {
            io.clear_wakes();
        }
        // A write that is still waiting must not land later, over those of the client's successor.
        match socket.is_some_and(|it| it.intersects(PollFlags::POLLHUP | PollFlags::POLLERR)) {
            true => Err(io::ErrorKind::BrokenPipe.into()),
            false => Ok(()),
        }
    }
}
