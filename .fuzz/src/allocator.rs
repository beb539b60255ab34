//! Makes a finding of any huge allocation. libFuzzer sees those only through a sanitizer.

use std::alloc::{GlobalAlloc, Layout, System};

const MAX_BYTES: usize = 64 << 20;

struct Limited;

#[global_allocator]
static ALLOCATOR: Limited = Limited;

// SAFETY: it either fails, as any allocator may, or leaves the work to the system's.
unsafe impl GlobalAlloc for Limited {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match layout.size() {
            // SAFETY: the caller's promises are the ones that this needs.
            ..=MAX_BYTES => unsafe { System.alloc(layout) },
            _ => std::ptr::null_mut(),
        }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the system's allocator gave this pointer, for this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}
