//! A thread that serves some of a guest's queues.
//!
//! It takes a batch from each queue in turn, so none starves another, and interrupts the guest at
//! most once a batch. A request that waits holds up nothing behind it.

use std::io;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::PollTimeout;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};
use vm_memory::GuestMemoryMmap;

use super::problem::UNBACKED_MEMORY;
use super::queue::Queue;
use super::transfer::{Context, Transfers};
use crate::uring::sigbus::Faults;
use crate::util::spin::Spin;

/// Small enough that the guest refills a deep queue while we work on the rest of it.
const BATCH: usize = 16;

/// Marks the I/O channel's events. Other events need nothing but the wake.
const IO_CHANNEL: u64 = 1;

struct Halt {
    deadline: OnceLock<Instant>,
    event: EventFd,
}

pub struct Worker {
    halt: Arc<Halt>,
    thread: JoinHandle<Vec<Queue>>,
}

impl Worker {
    /// Should the worker fail, it closes `socket`, so that QEMU reconnects and nothing is lost.
    pub fn start(
        context: Context,
        queues: Vec<Queue>,
        socket: Arc<UnixStream>,
    ) -> io::Result<Self> {
        let halt = Arc::new(Halt {
            deadline: OnceLock::new(),
            event: EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?,
        });
        let span = tracing::Span::current();
        let thread = thread::Builder::new().name("vhost-queues".into()).spawn({
            let halt = Arc::clone(&halt);
            move || {
                let _entered = span.enter();
                let problem = Arc::clone(&context.problem);
                let serve = || EventLoop::new(context, queues, halt)?.run();
                match catch_unwind(AssertUnwindSafe(serve)) {
                    Ok(Ok(queues)) => return queues,
                    Ok(Err(error)) => {
                        problem.report(format_args!("cannot serve the guest: {error}"))
                    }
                    Err(_) => tracing::error!("a worker panicked"),
                }
                let _ = socket.shutdown(Shutdown::Both);
                Vec::new()
            }
        })?;
        Ok(Self { halt, thread })
    }

    /// Makes the worker take nothing new, and end when it is idle or at the deadline.
    pub fn halt_by(&self, deadline: Instant) {
        self.halt.deadline.get_or_init(|| deadline);
        // An eventfd refuses a write only when it is already signalled.
        let _ = self.halt.event.write(1);
    }

    /// Waits for the worker to end. It no longer touches guest memory after that.
    pub fn join(self) -> Vec<Queue> {
        self.thread.join().unwrap_or_default()
    }
}

struct EventLoop {
    transfers: Transfers,
    memory: GuestMemoryMmap,
    faults: Faults,
    queues: Vec<Queue>,
    /// The queue after the last one served. It goes first, which matters once there is no room for
    /// all requests.
    first: usize,
    halt: Arc<Halt>,
    events: Epoll,
}

impl EventLoop {
    fn new(context: Context, queues: Vec<Queue>, halt: Arc<Halt>) -> io::Result<Self> {
        let (memory, faults) = (context.memory.clone(), context.faults.clone());
        let mut transfers = Transfers::new(context)?;
        let events = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        // An eventfd gives an edge at every write, so a kick never has to be read.
        let edge = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0);
        events.add(&halt.event, edge)?;
        for kick in queues.iter().filter_map(Queue::kick) {
            events.add(kick, edge)?;
        }
        if let Some(ready) = transfers.io_channel().ready_fd() {
            events.add(ready, EpollEvent::new(EpollFlags::EPOLLIN, IO_CHANNEL))?;
        }
        Ok(Self {
            transfers,
            memory,
            faults,
            queues,
            first: 0,
            halt,
            events,
        })
    }

    fn run(mut self) -> io::Result<Vec<Queue>> {
        let mut spin = Spin::default();
        let mut idle_since: Option<Instant> = None;
        let mut slept = false;
        loop {
            if let Some(&deadline) = self.halt.deadline.get() {
                self.queues.iter_mut().for_each(Queue::disable);
                self.transfers.io_channel().waive_limits();
                if self.queues.iter().all(Queue::is_drained) || Instant::now() >= deadline {
                    return Ok(self.queues);
                }
            }
            let progressed = self.step();
            if self.faults.any() {
                return Err(io::Error::other(UNBACKED_MEMORY));
            }
            if progressed {
                if let Some(since) = idle_since.take()
                    && std::mem::take(&mut slept)
                {
                    spin.missed(since.elapsed());
                }
            } else if idle_since.get_or_insert_with(Instant::now).elapsed() < spin.window() {
                // On a crowded host, whoever we are waiting for may need this very core.
                thread::yield_now();
            } else {
                self.sleep()?;
                slept = true;
            }
        }
    }

    /// One round over the queues and the I/O channel. True if anything happened.
    fn step(&mut self) -> bool {
        let (memory, count) = (&self.memory, self.queues.len());
        let mut progressed = false;
        for position in (self.first..count).chain(0..self.first) {
            let queue = &mut self.queues[position];
            for _ in 0..BATCH {
                let head = self.transfers.has_room().then(|| queue.take(memory));
                let Some(head) = head.flatten() else { break };
                (progressed, self.first) = (true, (position + 1) % count);
                if let Some(answer) = self.transfers.start(position, queue.table(), head) {
                    queue.answer(memory, answer.head, answer.written);
                }
            }
        }
        progressed |= self.transfers.poll(|answer| {
            self.queues[answer.queue].answer(memory, answer.head, answer.written);
        });
        self.queues
            .iter_mut()
            .for_each(|queue| queue.tell_guest(memory));
        progressed
    }

    fn sleep(&mut self) -> io::Result<()> {
        let memory = &self.memory;
        let offered = self.transfers.has_room()
            && self.queues.iter_mut().any(|queue| queue.want_kicks(memory));
        if !offered {
            let halting = self.halt.deadline.get();
            let halting = halting.map(|due| due.saturating_duration_since(Instant::now()));
            let timeout = halting
                .into_iter()
                .chain(self.transfers.io_channel().timeout())
                .min();
            let mut events = [EpollEvent::empty(); 8];
            let count = match self.events.wait(&mut events, whole_milliseconds(timeout)) {
                Err(Errno::EINTR) => 0,
                count => count?,
            };
            if events[..count]
                .iter()
                .any(|event| event.data() == IO_CHANNEL)
            {
                self.transfers.io_channel().clear_wakes();
            }
        }
        self.queues
            .iter_mut()
            .for_each(|queue| queue.spare_kicks(memory));
        Ok(())
    }
}

/// Rounds up, so that a short timeout does not become a busy loop.
fn whole_milliseconds(timeout: Option<Duration>) -> PollTimeout {
    timeout.map_or(PollTimeout::NONE, |timeout| {
        PollTimeout::try_from(timeout.as_nanos().div_ceil(1_000_000)).unwrap_or(PollTimeout::MAX)
    })
}
