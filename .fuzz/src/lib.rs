//! The stored formats and the parsers of image files and of NBD, compiled here on their own so that
//! foreblk need not make them public.

#[path = "../../src/format/tests/decoders.rs"]
pub mod decoders;
#[path = "../../src/format/mod.rs"]
pub mod format;
pub mod import;
#[path = "../../src/nbd/fuzz.rs"]
pub mod nbd;
#[path = "../../src/nbd/wire/mod.rs"]
pub mod wire;
#[path = "../../src/util"]
pub mod util {
    pub mod bytes;
    pub mod size;
}

/// Import's errors include the catalog's, and there is no catalog here.
mod catalog {
    pub type Error = std::convert::Infallible;
}
