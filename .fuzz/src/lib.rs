//! The stored formats and the parsers of image files, compiled here on their own so that foreblk
//! need not make them public.

#[path = "../../src/format/tests/decoders.rs"]
pub mod decoders;
#[path = "../../src/format/mod.rs"]
pub mod format;
pub mod import;
#[path = "../../src/util"]
pub mod util {
    pub mod size;
}

/// Import's errors include the catalog's, and there is no catalog here.
mod catalog {
    pub type Error = std::convert::Infallible;
}
