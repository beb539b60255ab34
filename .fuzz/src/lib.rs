//! The stored formats and the parsers of image files, NBD and virtio, compiled here on their own so
//! that foreblk need not make them public.

mod allocator;
#[path = "../../src/format/tests/decoders.rs"]
pub mod decoders;
#[path = "../../src/format/mod.rs"]
pub mod format;
pub mod import;
#[path = "../../src/nbd/fuzz.rs"]
pub mod nbd;
pub mod virtio;
#[path = "../../src/nbd/wire/mod.rs"]
pub mod wire;
#[path = "../../src/util"]
pub mod util {
    pub mod bytes;
    pub mod size;
    pub mod text;
}

/// Import's errors include the catalog's, and there is no catalog here.
mod catalog {
    pub type Error = std::convert::Infallible;
}

#[path = "../../src/uring"]
mod uring {
    #[expect(dead_code, reason = "no request is served here")]
    pub mod sigbus;

    #[derive(Clone, Copy)]
    pub struct IoVec {
        pub base: *mut u8,
        pub len: usize,
    }
}

/// A queue's journal has room for a bookmark, and there is no volume here to keep one.
mod volume {
    pub struct Bookmark;
    pub type SharedBookmark = std::sync::Arc<dyn AsRef<Bookmark>>;
}
