//! The cache on disk: `frames` has a slot for each frame, `labels` says what is in each, and `hot`
//! which of them are protected from scans.
//!
//! Nothing is ever synced, and nothing needs to be: each page of a frame is checked against its
//! label whenever it is read. Whatever cannot be read or understood counts as empty.

use std::io;
use std::ops::Range;
use std::os::fd::RawFd;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::index::{MAX_SLOTS, data_offset};
use crate::format::FRAME_BYTES;
use crate::format::cache::{self, HotSlots, LABEL_BYTES, Label, label_offset};
use crate::format::envelope::OVERHEAD_BYTES;
use crate::uring::{Disk, IoMode, LocalFile};

const LABELS_A_READ: u32 = 8192;
/// The bounds on how much of its file system the cache leaves free.
const LEAST_HEADROOM: u64 = 64 << 20;
const MOST_HEADROOM: u64 = 1 << 30;

pub struct Files {
    pub frames: Arc<dyn LocalFile>,
    labels: Arc<dyn LocalFile>,
    hot: Arc<dyn LocalFile>,
    saved_hot: Mutex<HotSlots>,
    /// The kernel takes one write to a file at a time. Writers that wait there spin; here they sleep.
    writing: Mutex<()>,
}

impl Files {
    /// Opens the files, and cuts off what lies beyond `capacity` slots.
    pub fn open(disk: &dyn Disk, folder: &Path, capacity: u32, mode: IoMode) -> io::Result<Self> {
        disk.create_folder(folder)?;
        let files = Self {
            frames: disk.open(&folder.join("frames"), mode)?,
            labels: disk.open(&folder.join("labels"), IoMode::Buffered)?,
            hot: disk.open(&folder.join("hot"), IoMode::Buffered)?,
            saved_hot: Mutex::default(),
            writing: Mutex::default(),
        };
        let mut header = [0; LABEL_BYTES];
        let understood =
            files.labels.read_at(&mut header, 0).is_ok() && cache::check_header(&header).is_ok();
        let kept = if understood { capacity } else { 0 };
        shorten(&*files.labels, label_offset(kept))?;
        shorten(&*files.frames, data_offset(kept))?;
        if !understood {
            let started = files.labels.write_at(&cache::header(), 0);
            if let Err(error) = started.and_then(|()| disk.sync_folder(folder)) {
                tracing::warn!(%error, "the cache will not survive a restart");
            }
        }
        Ok(files)
    }

    pub fn absent() -> Self {
        Self {
            frames: Arc::new(NoFile),
            labels: Arc::new(NoFile),
            hot: Arc::new(NoFile),
            saved_hot: Mutex::default(),
            writing: Mutex::default(),
        }
    }

    /// How many slots the file of frames reaches into.
    pub fn used_slots(&self) -> u32 {
        let bytes = self.frames.size().unwrap_or(0);
        bytes.div_ceil(FRAME_BYTES as u64).min(MAX_SLOTS.into()) as u32
    }

    /// Visits every slot in order, with what it claims to hold.
    pub fn scan(&self, capacity: u32, mut visit: impl FnMut(u32, Option<Label>)) {
        let hot = self.read_hot().unwrap_or_default();
        let labelled = (self.labels.size().unwrap_or(0) / LABEL_BYTES as u64).saturating_sub(1);
        let labelled = labelled.min(capacity.into()) as u32;
        let mut bytes = Vec::new();
        for first in (0..labelled).step_by(LABELS_A_READ as usize) {
            bytes.resize(
                (labelled - first).min(LABELS_A_READ) as usize * LABEL_BYTES,
                0,
            );
            if self
                .labels
                .read_at(&mut bytes, label_offset(first))
                .is_err()
            {
                bytes.fill(0);
            }
            for (slot, label) in (first..).zip(bytes.chunks_exact(LABEL_BYTES)) {
                let mut label = Label::decode(label);
                if let Some(label) = &mut label {
                    label.protected |= hot.contains(slot);
                }
                visit(slot, label);
            }
        }
        (labelled..capacity).for_each(|slot| visit(slot, None));
    }

    fn read_hot(&self) -> Option<HotSlots> {
        let longest = u64::from(MAX_SLOTS.div_ceil(8)) + OVERHEAD_BYTES as u64;
        let mut bytes = vec![0; self.hot.size().ok()?.min(longest) as usize];
        self.hot.read_at(&mut bytes, 0).ok()?;
        HotSlots::decode(&bytes).ok()
    }

    /// Writes the set if it has changed.
    pub fn save_hot(&self, hot: HotSlots) -> io::Result<()> {
        let mut saved = self.saved_hot.lock();
        if *saved != hot {
            self.hot.write_at(&hot.encode(), 0)?;
            *saved = hot;
        }
        Ok(())
    }

    /// Fails if growing would take the last of the disk. That is left to the write logs, for which
    /// the cache would otherwise have to evict.
    pub fn require_headroom(&self) -> io::Result<()> {
        let headroom = |total: u64| {
            (total / 20)
                .clamp(LEAST_HEADROOM, MOST_HEADROOM)
                .min(total / 2)
        };
        match self.frames.free_and_total() {
            Some((free, total)) if free < headroom(total) => Err(io::Error::other(
                "the disk is nearly full, and the rest is left to the write logs",
            )),
            _ => Ok(()),
        }
    }

    /// Fills consecutive slots.
    pub fn write<'a>(
        &self,
        first: u32,
        labels: impl Iterator<Item = &'a Label>,
        data: &[u8],
    ) -> io::Result<()> {
        let writing = self.writing.lock();
        self.frames.write_at(data, data_offset(first))?;
        drop(writing);
        let labels: Vec<u8> = labels.flat_map(Label::encode).collect();
        self.labels.write_at(&labels, label_offset(first))
    }

    pub fn clear_label(&self, slot: u32) -> io::Result<()> {
        self.labels.write_at(&Label::VACANT, label_offset(slot))
    }

    /// Makes a range of the frames read as zeros, and gives its blocks back to the file system if
    /// that can punch holes.
    pub fn erase(&self, range: Range<u64>) -> io::Result<()> {
        static ZEROS: [u8; FRAME_BYTES] = [0; FRAME_BYTES];
        if self.frames.punch(range.clone()).is_ok() {
            return Ok(());
        }
        range.clone().step_by(FRAME_BYTES).try_for_each(|offset| {
            let len = (range.end - offset).min(FRAME_BYTES as u64) as usize;
            self.frames.write_at(&ZEROS[..len], offset)
        })
    }

    /// Erases whole slots, which must be sorted.
    pub fn erase_slots(&self, slots: &[u32]) -> io::Result<()> {
        let mut runs = slots.chunk_by(|slot, next| slot + 1 == *next);
        runs.try_for_each(|run| {
            self.erase(data_offset(run[0])..data_offset(run[run.len() - 1] + 1))
        })
    }
}

fn shorten(file: &dyn LocalFile, size: u64) -> io::Result<()> {
    if file.size()? > size {
        file.set_size(size)?;
    }
    Ok(())
}

/// Stands in for the files of a cache that has no slots.
struct NoFile;

fn no_file<T>() -> io::Result<T> {
    Err(io::Error::other("the cache is disabled"))
}

impl LocalFile for NoFile {
    fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<()> {
        no_file()
    }
    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        no_file()
    }
    fn sync(&self) -> io::Result<()> {
        no_file()
    }
    fn size(&self) -> io::Result<u64> {
        no_file()
    }
    fn set_size(&self, _: u64) -> io::Result<()> {
        no_file()
    }
    fn allocate(&self, _: u64) -> io::Result<()> {
        no_file()
    }
    fn try_lock(&self) -> io::Result<bool> {
        no_file()
    }
    fn descriptor(&self, _: bool) -> RawFd {
        -1
    }
}
