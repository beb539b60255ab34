//! Copying to and from a request's buffers. The guest may touch that memory at any time, so no Rust
//! reference to it is ever made.

use std::ops::Range;

use crate::uring::IoVec;

/// The parts of `buffers` that hold this range of their concatenation.
fn slice(buffers: &[IoVec], range: Range<usize>) -> impl Iterator<Item = IoVec> + '_ {
    let mut position = 0;
    buffers.iter().filter_map(move |buffer| {
        let (start, end) = (position, position + buffer.len);
        position = end;
        let (from, to) = (range.start.max(start), range.end.min(end));
        (from < to).then(|| IoVec {
            base: buffer.base.wrapping_add(from - start),
            len: to - from,
        })
    })
}

/// # Safety
/// The buffers must be mapped and writable.
pub unsafe fn zero(buffers: &[IoVec], range: Range<usize>) {
    for part in slice(buffers, range) {
        // SAFETY: the part lies within one of the buffers.
        unsafe { part.base.write_bytes(0, part.len) };
    }
}

/// Copies into a request's buffers from front to back, and so passes each buffer once.
pub struct Scatter<'a> {
    /// The buffers that are not wholly behind the last copy, and where they start in the request.
    rest: &'a [IoVec],
    start: usize,
}

impl<'a> Scatter<'a> {
    pub fn new(buffers: &'a [IoVec]) -> Self {
        Self {
            rest: buffers,
            start: 0,
        }
    }

    /// Copies `data` to byte `at` of the request, which must not be before the end of the last copy.
    ///
    /// # Safety
    /// The buffers must be mapped and writable, and must not overlap `data`.
    pub unsafe fn copy(&mut self, mut at: usize, mut data: &[u8]) {
        while !data.is_empty()
            && let [buffer, later @ ..] = self.rest
        {
            let skipped = at - self.start;
            if skipped >= buffer.len {
                self.start += buffer.len;
                self.rest = later;
                continue;
            }
            let (head, tail) = data.split_at(data.len().min(buffer.len - skipped));
            let to = buffer.base.wrapping_add(skipped);
            // SAFETY: the buffer has room for `head` after the skipped bytes.
            unsafe { to.copy_from_nonoverlapping(head.as_ptr(), head.len()) };
            at += head.len();
            data = tail;
        }
    }
}

/// Fills `out` from the start of the buffers.
///
/// # Safety
/// The buffers must be mapped, and must not overlap `out`.
pub unsafe fn gather(buffers: &[IoVec], mut out: &mut [u8]) {
    for part in slice(buffers, 0..out.len()) {
        let (head, rest) = out.split_at_mut(part.len);
        // SAFETY: the part lies within one of the buffers, and `head` has its length.
        unsafe {
            part.base
                .copy_to_nonoverlapping(head.as_mut_ptr(), part.len)
        };
        out = rest;
    }
}
