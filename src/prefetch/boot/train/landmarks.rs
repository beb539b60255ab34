//! Recognises boot loaders, kernels and file system metadata by their magic numbers, as an import
//! reads a disk. It follows no directory, and a false match costs only a needless download.

use std::collections::BTreeSet;
use std::ops::Range;

use parking_lot::Mutex;

use crate::format::plan::{BLOCK_BYTES, Block, Blocks, Landmarks};
use crate::format::{Layout, MAX_DISK_BYTES, StreamId};
use crate::util::bytes::has;

const SECTOR_BYTES: usize = 512;
/// The partition table, and what a BIOS boot loader keeps before and in the first partition.
const LOADER_BYTES: u64 = 2 << 20;
/// Of each kind, the first so many blocks on the disk are kept: 64 MiB.
const MAX_BLOCKS_A_KIND: usize = 1024;

#[derive(Clone, Copy)]
enum Kind {
    Loader,
    Kernel,
    /// A boot loader for UEFI, or a kernel that is not for x86.
    EfiProgram,
    Metadata,
    /// What is new since the image that this one was committed from.
    Changed,
}

#[derive(Default)]
pub struct LandmarkFinder(Mutex<[BTreeSet<Block>; 5]>);

impl LandmarkFinder {
    /// Looks at one block. Any thread may, in any order.
    pub fn inspect(&self, offset: u64, data: &[u8]) {
        if offset == 0 && has(data, 510, &[0x55, 0xaa]) {
            self.note(Kind::Loader, 0..LOADER_BYTES);
        }
        // On FAT, a file may start at any sector.
        for at in (0..data.len()).step_by(SECTOR_BYTES) {
            if let Some((kind, bytes)) = program(&data[at..]) {
                let start = offset + at as u64;
                self.note(kind, start..start + bytes);
            }
        }
        if data.chunks(4096).any(is_metadata) {
            self.note(Kind::Metadata, offset..offset + 1);
        }
    }

    /// Marks what a volume of the image `parent` has written. A plan from that image cannot know it.
    pub fn note_changes(&self, volume: &Layout, parent: StreamId) {
        let changes = volume.all_pieces().filter(|p| p.at.object.stream != parent);
        for piece in changes {
            self.note(
                Kind::Changed,
                piece.start.byte_offset()..piece.end().byte_offset(),
            );
            if self.0.lock()[Kind::Changed as usize].len() == MAX_BLOCKS_A_KIND {
                break;
            }
        }
    }

    fn note(&self, kind: Kind, bytes: Range<u64>) {
        let blocks = Blocks::covering(bytes.start..bytes.end.min(MAX_DISK_BYTES), BLOCK_BYTES);
        let found = &mut self.0.lock()[kind as usize];
        found.extend(blocks.take(MAX_BLOCKS_A_KIND));
        while found.len() > MAX_BLOCKS_A_KIND {
            found.pop_last();
        }
    }

    /// `None` if there are none.
    pub fn found(&self) -> Option<Landmarks> {
        let [boot @ .., metadata, changed] = &*self.0.lock();
        let landmarks = Landmarks {
            boot: boot.iter().flatten().copied().collect(),
            others: metadata.iter().chain(changed).copied().collect(),
        };
        (landmarks != Landmarks::default()).then_some(landmarks)
    }
}

fn le32(data: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*data.get(at..)?.first_chunk()?))
}

/// The program that starts here, and its length.
fn program(data: &[u8]) -> Option<(Kind, u64)> {
    // Linux on x86 gives the sectors of its setup code, and the rest in units of 16 bytes.
    if has(data, 0x202, b"HdrS") && has(data, 0x1fe, &[0x55, 0xaa]) {
        let setup = (u64::from(data[0x1f1]) + 1) * SECTOR_BYTES as u64;
        return Some((Kind::Kernel, setup + 16 * u64::from(le32(data, 0x1f4)?)));
    }
    // A PE file gives its size 80 bytes into its header, and at 92 its subsystem, 10 for UEFI.
    let header = has(data, 0, b"MZ").then(|| le32(data, 0x3c))??;
    let header = data.get(header as usize..)?;
    let is_efi = has(header, 0, b"PE\0\0") && has(header, 92, &[10, 0]);
    is_efi.then_some((Kind::EfiProgram, le32(header, 80)?.into()))
}

fn is_metadata(page: &[u8]) -> bool {
    // The magic number, and a state of "clean".
    let ext4_superblock = has(page, 1080, &[0x53, 0xef, 1, 0]);
    // An inode holds the root of its extent tree, with room for 4 entries.
    let ext4_inode = |at: usize| has(page, at + 40, &[0x0a, 0xf3]) && has(page, at + 44, &[4, 0]);
    let xfs_inode = |at: usize| has(page, at, b"IN") && has(page, at + 4, &[3]);
    ext4_superblock
        || ext4_inode(0)
        || ext4_inode(256)
        || has(page, 0, b"XFSB")
        || (xfs_inode(0) && xfs_inode(512))
        || has(page, 0, b"FILE0\0")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::object::{Change, Extent, Header};
    use crate::format::{LogSeq, Position, Sector};

    fn find(block: u32, fields: &[(usize, &[u8])]) -> Option<Landmarks> {
        let (finder, mut data) = (LandmarkFinder::default(), vec![0; BLOCK_BYTES as usize]);
        for &(at, bytes) in fields {
            data[at..][..bytes.len()].copy_from_slice(bytes);
        }
        finder.inspect(Block(block).bytes().start, &data);
        finder.found()
    }

    #[test]
    fn what_a_volume_has_written_over_its_image_is_marked() {
        let mut layout = Layout::default();
        for (stream, start, sectors) in [(1, 0, 12_800), (2, 1280, 129)] {
            let extent = Extent {
                start: Sector(start),
                sectors,
                change: Change::Write,
            };
            let stream = StreamId(stream);
            layout.apply(&Header::new(
                stream,
                Position::default(),
                LogSeq(0),
                vec![extent],
            ));
        }
        let finder = LandmarkFinder::default();
        finder.note_changes(&layout, StreamId(1));
        assert_eq!(finder.found().unwrap().others, [10, 11]);
    }

    #[test]
    fn a_program_is_marked_to_its_end_but_no_further_than_the_limit() {
        let efi = |size: &[u8]| {
            let header: [(usize, &[u8]); 5] = [
                (512, b"MZ"),
                (512 + 0x3c, &[128]),
                (640, b"PE"),
                (640 + 92, &[10]),
                (640 + 80, size),
            ];
            find(7, &header).unwrap().boot
        };
        assert_eq!(efi(&[0, 0, 2]), [7, 8, 9]);
        assert_eq!(efi(&[0xff; 4]).len(), MAX_BLOCKS_A_KIND);
        assert_eq!(find(7, &[(0, b"MZ"), (0x3c, &[0xff; 4])]), None);
        assert_eq!(find(7, &[(4096, b"XFSB")]).unwrap().others, [7]);
    }
}
