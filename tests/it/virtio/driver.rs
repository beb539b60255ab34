//! A bare vhost-user front end and virtio driver with one queue, for what libblkio will not do:
//! send malformed requests, stop a queue, and keep its memory across a reconnection as QEMU does.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::Ordering;

use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::memfd::{MFdFlags, memfd_create};
use vhost::vhost_user::VhostUserProtocolFeatures as Protocol;
use vhost::vhost_user::message::FrontendReq as Message;
use virtio_bindings::virtio_ring::{VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, FileOffset, GuestAddress, GuestMemoryMmap};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use crate::common::host::{PATIENCE, wait_until};

pub const NEXT: u16 = VRING_DESC_F_NEXT as u16;
pub const WRITE: u16 = VRING_DESC_F_WRITE as u16;
pub const INDIRECT: u16 = VRING_DESC_F_INDIRECT as u16;

pub const QUEUE_SIZE: u16 = 64;
pub const MEMORY_BYTES: u64 = 8 << 20;
const AVAILABLE: u64 = 0x1000;
pub const USED: u64 = 0x2000;
const LOG_BYTES: u64 = MEMORY_BYTES / 4096 / 8;
const LOG_ALL: u64 = 1 << 26;
/// What a status byte holds until the device writes it.
pub const UNTOUCHED: u8 = 0xFF;
const NEEDS_REPLY: u32 = 8;
const VERSION: u32 = 1;

/// The memory that belongs to the request at a head.
#[derive(Clone, Copy)]
pub struct Slot {
    pub table: u64,
    pub header: u64,
    pub status: u64,
    /// 64 KiB long.
    pub data: u64,
}

pub fn slot(head: u16) -> Slot {
    let start = 0x4000 + u64::from(head) * 0x11000;
    Slot {
        table: start,
        header: start + 0x800,
        status: start + 0x900,
        data: start + 0x1000,
    }
}

pub struct Driver {
    socket: UnixStream,
    pub memory: GuestMemoryMmap,
    memory_file: File,
    /// The in-flight region, and the message that describes it.
    inflight: Option<(Vec<u8>, File)>,
    kick: EventFd,
    pub call: EventFd,
    pub error: EventFd,
    offered: u16,
    collected: u16,
    dirty_log: Option<File>,
    has_config: bool,
}

impl Driver {
    pub fn connect(path: &Path) -> Self {
        let mut driver = Self::new(path);
        driver.negotiate(0);
        driver
    }

    /// A copy of a stopped guest, which goes on from `base` as after a migration or a restore.
    pub fn copy_to(&self, path: &Path, base: u16) -> Self {
        let mut copy = Self::new(path);
        copy.put(0, &self.get(0, MEMORY_BYTES as usize));
        (copy.offered, copy.collected) = (self.offered, self.collected);
        copy.negotiate(base);
        copy
    }

    fn new(path: &Path) -> Self {
        let memory_file = File::from(memfd_create(c"guest", MFdFlags::MFD_CLOEXEC).unwrap());
        memory_file.set_len(MEMORY_BYTES).unwrap();
        let backing = Some(FileOffset::new(memory_file.try_clone().unwrap(), 0));
        let range = (GuestAddress(0), MEMORY_BYTES as usize, backing);
        let event = || EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).unwrap();
        Self {
            socket: UnixStream::connect(path).unwrap(),
            memory: GuestMemoryMmap::from_ranges_with_files([range]).unwrap(),
            memory_file,
            inflight: None,
            kick: event(),
            call: event(),
            error: event(),
            offered: 0,
            collected: 0,
            dirty_log: None,
            has_config: false,
        }
    }

    /// Connects again. Like QEMU it rewinds to the used index, and it does not kick.
    pub fn reconnect(&mut self, path: &Path) {
        self.socket = UnixStream::connect(path).unwrap();
        self.negotiate(self.used_index());
    }

    /// Resets a guest that is cut off. Like QEMU it drops its in-flight region, and keeps the
    /// configuration that it has read.
    pub fn reset(&mut self) {
        self.put(0, &[0; 0x4000]);
        (self.inflight, self.offered, self.collected) = (None, 0, 0);
    }

    /// Ends the connection, and keeps the memory.
    pub fn hang_up(&self) {
        self.socket.shutdown(std::net::Shutdown::Both).unwrap();
    }

    fn negotiate(&mut self, base: u16) {
        self.socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let protocol = Protocol::REPLY_ACK
            | Protocol::INFLIGHT_SHMFD
            | Protocol::LOG_SHMFD
            | Protocol::CONFIG
            | Protocol::BACKEND_REQ;
        self.ask(Message::GET_FEATURES, &[]);
        self.tell(Message::SET_PROTOCOL_FEATURES, &[protocol.bits()], &[]);
        self.set_logging(self.dirty_log.is_some());
        self.share_memory();
        if !std::mem::replace(&mut self.has_config, true) {
            self.read_config(0, 8);
        }
        if self.inflight.is_none() {
            let shape = [0, 0, 1 | u64::from(QUEUE_SIZE) << 16];
            self.send(Message::GET_INFLIGHT_FD, VERSION, &bytes(&shape), &[]);
            let mut reply = [0; 12 + 24];
            let (_, file) = self.socket.recv_with_fd(&mut reply).unwrap();
            self.inflight = Some((reply[12..].to_vec(), file.unwrap()));
        }
        self.start_queue(base);
    }

    /// Begins a migration with a new, empty log of dirty pages, or ends it.
    pub fn set_logging(&mut self, on: bool) {
        self.dirty_log = on.then(|| {
            let file = File::from(memfd_create(c"log", MFdFlags::MFD_CLOEXEC).unwrap());
            file.set_len(LOG_BYTES).unwrap();
            let layout = bytes(&[LOG_BYTES, 0]);
            self.send(Message::SET_LOG_BASE, VERSION, &layout, &[file.as_raw_fd()]);
            self.receive();
            file
        });
        let offered = u64::from_ne_bytes(self.ask(Message::GET_FEATURES, &[]).try_into().unwrap());
        let event_index = 1 << virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;
        let unwanted = event_index | if on { 0 } else { LOG_ALL };
        self.tell(Message::SET_FEATURES, &[offered & !unwanted], &[]);
    }

    /// The addresses of the pages that the log marks.
    pub fn dirty_pages(&self) -> Vec<u64> {
        let mut log = [0; LOG_BYTES as usize];
        (self.dirty_log.as_ref().unwrap().read_exact_at(&mut log, 0)).unwrap();
        let is_dirty = |page: &u64| log[*page as usize / 8] >> (page % 8) & 1 == 1;
        (0..LOG_BYTES * 8)
            .filter(is_dirty)
            .map(|page| page * 4096)
            .collect()
    }

    pub fn read_config(&self, offset: u32, length: u32) -> Vec<u8> {
        let mut body = [offset, length, 0].map(u32::to_ne_bytes).concat();
        body.resize(body.len() + length as usize, 0);
        self.send(Message::GET_CONFIG, VERSION, &body, &[]);
        self.receive().split_off(12)
    }

    /// Passes the socket on which the daemon may send messages of its own.
    pub fn offer_channel(&self, channel: &UnixStream) {
        self.tell(Message::SET_BACKEND_REQ_FD, &[], &[channel.as_raw_fd()]);
    }

    /// Offers the first 4 KiB of a huge page as the log of dirty pages.
    pub fn offer_part_of_a_huge_page(&self) {
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_HUGETLB;
        let file = File::from(memfd_create(c"huge", flags).unwrap());
        file.set_len(2 << 20).unwrap();
        let layout = bytes(&[4096, 0]);
        self.send(Message::SET_LOG_BASE, VERSION, &layout, &[file.as_raw_fd()]);
    }

    /// Pages past the end cannot be backed, as when a pool of huge pages is empty.
    pub fn resize_memory(&self, bytes: u64) {
        self.memory_file.set_len(bytes).unwrap();
    }

    /// Sends the memory map. Addresses in our process are taken to be the guest's.
    pub fn share_memory(&self) {
        let table = [1, 0, MEMORY_BYTES, 0, 0];
        self.tell(
            Message::SET_MEM_TABLE,
            &table,
            &[self.memory_file.as_raw_fd()],
        );
    }

    pub fn start_queue(&self, base: u16) {
        let (layout, file) = self.inflight.as_ref().unwrap();
        self.send(
            Message::SET_INFLIGHT_FD,
            VERSION,
            layout,
            &[file.as_raw_fd()],
        );
        self.tell(Message::SET_VRING_NUM, &[u64::from(QUEUE_SIZE) << 32], &[]);
        self.tell(Message::SET_VRING_BASE, &[u64::from(base) << 32], &[]);
        self.tell(Message::SET_VRING_ADDR, &[0, 0, USED, AVAILABLE, 0], &[]);
        self.tell(Message::SET_VRING_KICK, &[0], &[self.kick.as_raw_fd()]);
        self.tell(Message::SET_VRING_CALL, &[0], &[self.call.as_raw_fd()]);
        self.tell(Message::SET_VRING_ERR, &[0], &[self.error.as_raw_fd()]);
        self.tell(Message::SET_VRING_ENABLE, &[1 << 32], &[]);
    }

    /// Stops the queue as a pause does, and gives the index to continue from.
    pub fn stop_queue(&self) -> u16 {
        self.tell(Message::SET_VRING_ENABLE, &[0], &[]);
        let state = self.ask(Message::GET_VRING_BASE, &[0]);
        u16::from_le_bytes([state[4], state[5]])
    }

    /// Pauses or resumes the queue as Cloud Hypervisor does.
    pub fn set_enabled(&self, enabled: bool) {
        self.tell(Message::SET_VRING_ENABLE, &[u64::from(enabled) << 32], &[]);
    }

    /// The index that Cloud Hypervisor restores a queue from.
    pub fn available_index(&self) -> u16 {
        self.offered
    }

    /// Resets the device of a guest that stays connected, and starts it again.
    pub fn reset_connected(&mut self) {
        self.stop_queue();
        self.reset();
        self.negotiate(0);
    }

    pub fn wait_for_hangup(&self) {
        assert_eq!((&self.socket).read(&mut [0]).unwrap(), 0);
    }

    fn send(&self, message: Message, flags: u32, body: &[u8], descriptors: &[RawFd]) {
        let header = [message.into(), flags, body.len() as u32].map(u32::to_ne_bytes);
        let parts = [header.as_flattened(), body];
        self.socket.send_with_fds(&parts, descriptors).unwrap();
    }

    fn receive(&self) -> Vec<u8> {
        let mut header = [0; 12];
        (&self.socket).read_exact(&mut header).unwrap();
        let mut body = vec![0; u32::from_ne_bytes(header[8..].try_into().unwrap()) as usize];
        (&self.socket).read_exact(&mut body).unwrap();
        body
    }

    fn ask(&self, message: Message, words: &[u64]) -> Vec<u8> {
        self.send(message, VERSION, &bytes(words), &[]);
        self.receive()
    }

    fn tell(&self, message: Message, words: &[u64], descriptors: &[RawFd]) {
        self.send(message, VERSION | NEEDS_REPLY, &bytes(words), descriptors);
        assert_eq!(self.receive(), [0; 8], "{message:?} was refused");
    }

    pub fn put(&self, address: u64, data: &[u8]) {
        self.memory
            .write_slice(data, GuestAddress(address))
            .unwrap();
    }

    pub fn get(&self, address: u64, length: usize) -> Vec<u8> {
        let mut data = vec![0; length];
        self.memory
            .read_slice(&mut data, GuestAddress(address))
            .unwrap();
        data
    }

    pub fn status(&self, head: u16) -> u8 {
        self.get(slot(head).status, 1)[0]
    }

    /// Offers a well-formed request whose data, if it has any, is in the head's slot.
    pub fn request(&mut self, head: u16, kind: u32, sector: u64, length: u32, direction: u16) {
        let slot = slot(head);
        let chain = [
            (slot.header, 16, NEXT, 1),
            (slot.data, length, direction | NEXT, 2),
            (slot.status, 1, WRITE, 0),
        ];
        self.request_chain(head, kind, sector, &chain);
    }

    /// Offers any chain, as an indirect table of address, length, flags and next.
    pub fn request_chain(
        &mut self,
        head: u16,
        kind: u32,
        sector: u64,
        chain: &[(u64, u32, u16, u16)],
    ) {
        let slot = slot(head);
        self.put(slot.header, &bytes(&[kind.into(), sector]));
        self.put(slot.status, &[UNTOUCHED]);
        let write = |at, (address, length, flags, next)| {
            let descriptor = Descriptor::new(address, length, flags, next);
            self.memory.write_obj(descriptor, GuestAddress(at)).unwrap();
        };
        for (at, &descriptor) in (slot.table..).step_by(16).zip(chain) {
            write(at, descriptor);
        }
        write(
            16 * u64::from(head),
            (slot.table, 16 * chain.len() as u32, INDIRECT, 0),
        );
        self.offer(head);
    }

    pub fn offer(&mut self, head: u16) {
        let entry = AVAILABLE + 4 + 2 * u64::from(self.offered % QUEUE_SIZE);
        self.put(entry, &head.to_le_bytes());
        self.offered = self.offered.wrapping_add(1);
        let index = GuestAddress(AVAILABLE + 2);
        self.memory
            .store(self.offered, index, Ordering::Release)
            .unwrap();
        self.kick.write(1).unwrap();
    }

    fn used_index(&self) -> u16 {
        self.memory
            .load(GuestAddress(USED + 2), Ordering::Acquire)
            .unwrap()
    }

    /// The head of the next answer, and how many bytes it says were written.
    pub fn try_answer(&mut self) -> Option<(u16, u32)> {
        (self.collected != self.used_index()).then(|| {
            let entry = USED + 4 + 8 * u64::from(self.collected % QUEUE_SIZE);
            self.collected = self.collected.wrapping_add(1);
            let [head, written]: [u32; 2] = self.memory.read_obj(GuestAddress(entry)).unwrap();
            (head as u16, written)
        })
    }

    #[track_caller]
    pub fn answer(&mut self) -> (u16, u32) {
        wait_until("an answer", || self.collected != self.used_index());
        self.try_answer().unwrap()
    }

    /// Waits for the next answer, which must be to `head`, and gives its status.
    #[track_caller]
    pub fn outcome(&mut self, head: u16) -> u32 {
        assert_eq!(self.answer().0, head);
        self.status(head).into()
    }
}

pub fn bytes(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}
