use std::os::unix::fs::PermissionsExt;

use nix::poll::{PollFd, PollFlags, poll};

use super::*;

fn pattern(length: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..length).map(|_| random.u8(..)).collect()
}

fn vector(buffer: &mut [u8]) -> IoVec {
    IoVec {
        base: buffer.as_mut_ptr(),
        len: buffer.len(),
    }
}

fn file_holding(data: &[u8], mode: IoMode) -> Arc<dyn LocalFile> {
    let folder = tempfile::tempdir().unwrap();
    let file = SystemDisk.open(&folder.path().join("file"), mode).unwrap();
    file.write_at(data, 0).unwrap();
    file
}

fn is_ready(ring: &dyn Ring, within_ms: u16) -> bool {
    let mut watched = [PollFd::new(ring.ready_fd().unwrap(), PollFlags::POLLIN)];
    poll(&mut watched, within_ms) != Ok(0)
}

fn finish(ring: &mut dyn Ring, count: usize) -> Vec<Completion> {
    let mut finished = Vec::new();
    loop {
        ring.poll(&mut finished);
        if finished.len() >= count {
            return finished;
        }
        assert!(is_ready(ring, 60_000), "no completion woke the ring");
    }
}

#[test]
fn more_operations_than_the_queues_hold_each_complete_once() {
    let mut data = pattern(3000 * 16);
    let file = file_holding(&[], IoMode::Buffered);
    let mut ring = SystemDisk.ring().unwrap();
    for (tag, chunk) in (0..).zip(data.chunks_mut(16)) {
        // SAFETY: `data` and `file` outlive the ring.
        unsafe { ring.write(&*file, tag * 16, vector(chunk), tag) };
    }
    let finished = finish(&mut *ring, 3000);
    assert!(finished.iter().all(|done| done.result.is_ok()));
    let mut tags: Vec<_> = finished.iter().map(|done| done.tag).collect();
    tags.sort_unstable();
    assert!(tags.into_iter().eq(0..3000));
    let mut stored = vec![0; data.len()];
    file.read_at(&mut stored, 0).unwrap();
    assert_eq!(stored, data);
}

#[test]
fn a_read_that_one_call_cannot_finish_is_resumed() {
    let data = pattern(2500 * 7);
    let file = file_holding(&data, IoMode::Direct);
    let mut read = vec![0; data.len()];
    let buffers: Vec<_> = read.chunks_mut(7).map(vector).collect();
    let mut ring = SystemDisk.ring().unwrap();
    // SAFETY: `read` and `file` outlive the ring.
    unsafe { ring.read(&*file, 0, &buffers, 0) };
    assert!(finish(&mut *ring, 1)[0].result.is_ok());
    assert_eq!(read, data);
}

#[test]
fn a_read_past_the_end_is_an_error() {
    let file = file_holding(&pattern(100), IoMode::Buffered);
    let mut read = [0; 101];
    let mut ring = SystemDisk.ring().unwrap();
    // SAFETY: `read` and `file` outlive the ring.
    unsafe { ring.read(&*file, 0, &[vector(&mut read)], 0) };
    let error = finish(&mut *ring, 1).remove(0).result.unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::UnexpectedEof);
}

#[test]
fn direct_and_buffered_transfers_see_each_other() {
    let data = pattern(8192);
    let file = file_holding(&data, IoMode::Direct);
    let mut page = memmap2::MmapMut::map_anon(4096).unwrap();
    let mut ring = SystemDisk.ring().unwrap();
    // SAFETY: `page` and `file` outlive the ring.
    unsafe { ring.read(&*file, 4096, &[vector(&mut page)], 0) };
    assert!(finish(&mut *ring, 1)[0].result.is_ok());
    // SAFETY: as above.
    unsafe { ring.write(&*file, 0, vector(&mut page), 1) };
    assert!(finish(&mut *ring, 1)[0].result.is_ok());
    ring.sync(&*file, 2);
    assert!(finish(&mut *ring, 1)[0].result.is_ok());
    let mut first = [0; 4096];
    file.read_at(&mut first, 0).unwrap();
    assert_eq!(first, data[4096..]);
}

#[test]
fn a_wake_outlasts_polling_until_it_is_cleared() {
    let mut ring = SystemDisk.ring().unwrap();
    for _ in 0..2 {
        assert!(!is_ready(&*ring, 0));
        let waker = ring.waker();
        std::thread::spawn(move || waker.wake()).join().unwrap();
        ring.poll(&mut Vec::new());
        assert!(is_ready(&*ring, 0));
        ring.clear_wakes();
    }
}

#[test]
fn a_refusal_of_io_uring_names_the_setting() {
    let error = kernel::explain_setup_failure(io::Error::from_raw_os_error(libc::EPERM));
    assert!(error.to_string().contains("kernel.io_uring_disabled"));
}

#[test]
fn files_are_private_and_locked_by_one_opener() {
    let root = tempfile::tempdir().unwrap();
    let folder = root.path().join("a/b");
    SystemDisk.create_folder(&folder).unwrap();
    let open = || {
        SystemDisk
            .open(&folder.join("f"), IoMode::Buffered)
            .unwrap()
    };
    let (first, second) = (open(), open());
    assert!(first.try_lock().unwrap());
    assert!(!second.try_lock().unwrap());
    for path in [root.path().join("a"), folder.join("f")] {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0);
    }
    assert_eq!(SystemDisk.list(&folder).unwrap(), ["f"]);
    for _ in 0..2 {
        SystemDisk.remove(&folder).unwrap();
        assert!(SystemDisk.list(&folder).unwrap().is_empty());
    }
}

#[test]
fn a_file_system_that_has_no_size_is_not_taken_for_a_full_one() {
    use std::os::fd::AsRawFd;
    // It is on a tmpfs without a limit, which reports no blocks at all, as ramfs does.
    let memory = nix::sys::memfd::memfd_create("log", nix::sys::memfd::MFdFlags::empty()).unwrap();
    let path = format!("/proc/self/fd/{}", memory.as_raw_fd());
    let file = SystemDisk.open(path.as_ref(), IoMode::Buffered).unwrap();
    assert_eq!(file.free_and_total(), None);
}
