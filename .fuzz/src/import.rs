//! The parts of import that parse a user's file, and a run of them all over arbitrary bytes.

#![expect(
    dead_code,
    reason = "the rest of import is not here to use all of these"
)]

#[path = "../../src/import/archive/mod.rs"]
mod archive;
#[path = "../../src/import/detect.rs"]
mod detect;
#[path = "../../src/import/error.rs"]
mod error;
#[path = "../../src/import/ranges.rs"]
mod ranges;
#[path = "../../src/import/signatures.rs"]
mod signatures;
#[path = "../../src/import/stream.rs"]
mod stream;
#[path = "../../src/import/unpack.rs"]
mod unpack;
#[path = "../../src/import/vet/mod.rs"]
mod vet;

mod download {
    pub type Failure = std::io::Error;
}

use std::io::{Cursor, Write};

use archive::Member;
use detect::{Archive, Compression, Format, HEAD_BYTES, Kind};
use error::{Error, Result};
use stream::{Stream, read_up_to};

/// Enough for every format's headers, and little enough that a decompression bomb stays quick.
const MAX_UNPACKED_BYTES: usize = 4 << 20;

/// Any outcome will do but a panic, a hang or exhausted memory.
pub fn image(bytes: &[u8]) {
    let _ = input(&with_tar_checksums(bytes));
}

/// Hardly any change to a tar header would get past its checksum. One that does not end in a space,
/// as GNU tar's do, is left wrong.
fn with_tar_checksums(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for block in bytes.chunks_exact_mut(512) {
        if block[257..].starts_with(b"ustar") && block[155] == b' ' {
            block[148..156].fill(b' ');
            let sum: u32 = block.iter().copied().map(u32::from).sum();
            block[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
        }
    }
    bytes
}

fn input(bytes: &[u8]) -> Result<()> {
    let (stream, _) = unpack::open(Stream::new(bytes))?;
    let file = read_up_to(stream, MAX_UNPACKED_BYTES)?;
    let member = |member: Member<'_>| disk(&read_up_to(member.content, MAX_UNPACKED_BYTES)?);
    match detect::identify(head(&file)) {
        Kind::Archive(Archive::Tar) => archive::read_tar(Stream::new(&file[..]), None, member),
        Kind::Archive(Archive::Zip) => archive::read_zip(Cursor::new(&file), None, member),
        _ => disk(&file),
    }
}

fn disk(bytes: &[u8]) -> Result<()> {
    let format = detect::choose(head(bytes), None)?;
    if format == Format::Raw {
        let (tail, length) = (&bytes[bytes.len() - 512..], bytes.len() as u64);
        vet::partitions::least_length(head(bytes));
        assert!(vet::vhd::fixed_size(tail, length)?.is_none_or(|size| size < length));
        return detect::refuse_by_tail(tail);
    }
    let mut file = tempfile::tempfile()?;
    file.write_all(bytes)?;
    vet::vet(&file, format).map(drop)
}

fn head(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.len().min(HEAD_BYTES)]
}
