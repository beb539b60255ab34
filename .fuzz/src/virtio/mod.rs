//! The daemon's side of a virtqueue, run against a guest that the fuzzer steers. Whatever request
//! it accepts must be safe to serve.

#![expect(
    dead_code,
    reason = "the rest of the server is not here to use all of these"
)]

#[path = "../../../src/vhost/chain.rs"]
mod chain;
#[path = "../../../src/vhost/config.rs"]
mod config;
#[path = "../../../src/vhost/dirty_log.rs"]
mod dirty_log;
mod guest;
#[path = "../../../src/vhost/journal.rs"]
mod journal;
#[path = "../../../src/vhost/memory.rs"]
mod memory;
#[path = "../../../src/vhost/queue.rs"]
mod queue;
#[path = "../../../src/vhost/request/mod.rs"]
mod request;

mod problem {
    pub const UNSHARED_MEMORY: &str = "unshared memory";
}

use arbitrary::{Result, Unstructured};
use vm_memory::{GuestMemoryBackend, GuestMemoryMmap};

use crate::format::{MAX_DISK_BYTES, SECTOR_BYTES, Sector};
use crate::uring::IoVec;
use chain::{Chain, total_bytes};
use config::{Features, MAX_QUEUE_SIZE};
use guest::Guest;
use journal::Journal;
use queue::Queue;
use request::{Command, Limits};

/// The first bytes choose the disk and the queue. The rest are steps of the guest and the daemon.
pub fn run(bytes: &[u8]) -> Result<()> {
    let input = &mut Unstructured::new(bytes);
    let limits = Limits {
        end: Sector(*input.choose(&[2048, 1, MAX_DISK_BYTES / SECTOR_BYTES])?),
        read_only: input.arbitrary()?,
    };
    let features = match input.arbitrary()? {
        true => Features::offered(limits.read_only),
        false => Features::default(),
    };
    let mut guest = Guest::new(input)?;
    let memory = &guest.memory.mapped().clone();
    let mut settings = guest.settings.clone();
    let journal = Journal::private(settings.size).expect("memory for a journal");
    let (mut chain, mut log) = (Chain::default(), None);
    // Each round is a worker, which starts from the journal that the last one left.
    while let Ok(mut queue) = Queue::resume(
        0,
        settings.clone(),
        journal.clone(),
        features,
        &guest.memory,
        log,
    ) {
        let mut in_flight = Vec::new();
        loop {
            if input.is_empty() {
                return Ok(());
            }
            match input.int_in_range(0..=7)? {
                0..=2 => guest.offer(input, limits.end)?,
                3 => guest.corrupt(input)?,
                4 if !in_flight.is_empty() => {
                    let head = in_flight.swap_remove(input.choose_index(in_flight.len())?);
                    queue.answer(memory, head, 1);
                    queue.tell_guest(memory);
                }
                5 => _ = queue.want_kicks(memory),
                6 => break,
                _ => queue.spare_kicks(memory),
            }
            // Not after every step, so that the guest can damage a request that it has offered.
            while !input.arbitrary::<bool>()?
                && let Some(head) = queue.take(memory)
            {
                assert!(head < settings.size && !in_flight.contains(&head));
                in_flight.push(head);
                let parsed = request::parse(&mut chain, memory, queue.table(), head, limits);
                check_buffers(&chain, memory);
                if let Ok(command) = parsed {
                    check_command(command, &chain, limits);
                }
                write_answer(&chain, parsed.ok());
            }
        }
        settings.base = queue.base();
        log = input.arbitrary::<bool>()?.then(|| guest.dirty_log());
    }
    Ok(())
}

/// This must hold even for a refused request, whose status byte is written.
fn check_buffers(chain: &Chain, memory: &GuestMemoryMmap) {
    let is_inside = |buffer: &IoVec| {
        memory.iter().any(|region| {
            let offset = buffer.base.addr().wrapping_sub(region.as_ptr().addr());
            offset < region.size() && (1..=region.size() - offset).contains(&buffer.len)
        })
    };
    for list in [
        &chain.readable[..],
        &chain.writable,
        chain.status.as_slice(),
    ] {
        assert!(list.iter().all(is_inside));
        assert!(list.len() <= 2 * usize::from(MAX_QUEUE_SIZE));
    }
}

fn check_command(command: Command, chain: &Chain, limits: Limits) {
    assert_eq!(chain.status.map(|status| status.len), Some(1));
    let transfer = |data: &[IoVec], opposite: &[IoVec]| {
        let bytes = total_bytes(data);
        // The used ring has 32 bits for this and the status byte.
        assert!(bytes < u32::MAX.into() && bytes.is_multiple_of(SECTOR_BYTES));
        assert!(opposite.is_empty());
        bytes / SECTOR_BYTES
    };
    let (start, sectors) = match command {
        Command::Read { start } => (start, transfer(&chain.writable, &chain.readable)),
        Command::Write { start } => (start, transfer(&chain.readable, &chain.writable)),
        Command::Zero { start, sectors } => {
            assert!(chain.readable.is_empty(), "a second range was ignored");
            (start, sectors)
        }
        Command::Flush | Command::GetId => return,
    };
    assert!(start <= limits.end && sectors <= limits.end.0 - start.0);
    assert!(!limits.read_only || matches!(command, Command::Read { .. }));
}

/// The guest may have aimed these writes at its own rings.
fn write_answer(chain: &Chain, command: Option<Command>) {
    if command == Some(Command::GetId) {
        // SAFETY: the buffers were checked to lie in guest memory, which is still mapped.
        let written = unsafe { chain::write_to(&chain.writable, &[b'x'; 20]) };
        assert_eq!(written as u64, total_bytes(&chain.writable).min(20));
    }
    // SAFETY: as above.
    unsafe { chain::write_to(chain.status.as_slice(), &[command.is_none().into()]) };
}
