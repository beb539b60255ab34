//! Writes an image's stream: frames in disk order, one checkpoint, and the manifest last. Until the
//! manifest is written there is no image, only an intent by which the sweep finds the leftovers.

use jiff::SignedDuration;
use tokio::task::JoinSet;

use super::create::require_valid_size;
use super::error::{Error, Result};
use super::handle::Catalog;
use super::intents::announce;
use super::keys;
use super::lease::{Lease, Moment};
use super::publish::publish;
use super::purge::discard;
use super::saved::{remove_replaced, reserve_image_name};
use crate::format::checkpoint::Checkpoint;
use crate::format::device::SectorSize;
use crate::format::frame::{self, Effort};
use crate::format::object::{Change, Extent, Header, ObjectBuilder};
use crate::format::record::{ImageRecord, ImageRef, Labels, Links, Manifest, Subject};
use crate::format::saved::{SavedState, SavedVm};
use crate::format::{
    FRAME_SECTORS, FrameId, Layout, LogSeq, Name, Position, Revision, SECTOR_BYTES, Sector,
    StreamId,
};

const OBJECT_BYTES: usize = 16 << 20;
const OBJECT_FRAMES: usize = 2048;
const PARALLEL_UPLOADS: usize = 4;

/// One aligned frame of an image, compressed. Any thread may make one.
#[derive(Clone)]
pub struct EncodedFrame {
    start: Sector,
    sectors: u64,
    stored: Vec<u8>,
}

impl EncodedFrame {
    /// `data` is the disk's frame `number`: 64 KiB, or whole sectors if it is the disk's last.
    pub fn new(number: u64, data: &[u8]) -> Self {
        assert!((data.len() as u64).is_multiple_of(SECTOR_BYTES));
        let mut stored = Vec::new();
        frame::encode(FrameId(0), data, Effort::Thorough, &mut stored);
        Self {
            start: Sector(number * FRAME_SECTORS),
            sectors: data.len() as u64 / SECTOR_BYTES,
            stored,
        }
    }
}

/// It holds at most six objects' worth of memory, about 100 MiB.
pub struct ImageWriter {
    catalog: Catalog,
    name: Name,
    lease: Lease,
    written: Checkpoint,
    batch: Vec<EncodedFrame>,
    batch_bytes: usize,
    uploads: JoinSet<Result<()>>,
    end: Sector,
    data_bytes: u64,
    stored_bytes: u64,
    /// Set once a saved state's disk is complete.
    disk: Option<(Totals, SavedVm)>,
}

/// How far the stream has come.
#[derive(Clone, Copy)]
struct Totals {
    position: Position,
    end: Sector,
    data_bytes: u64,
    stored_bytes: u64,
}

impl ImageWriter {
    pub async fn begin(catalog: &Catalog, name: &Name) -> Result<Self> {
        if catalog.names().find_image(name).await?.is_some() {
            return Err(Error::taken("image", name));
        }
        Self::begin_replacing(catalog, name).await
    }

    /// For a saved state, whose name may be taken until it is sealed.
    pub async fn begin_replacing(catalog: &Catalog, name: &Name) -> Result<Self> {
        let stream = StreamId::random();
        let began = Moment::now(catalog).await?;
        Ok(Self {
            catalog: catalog.clone(),
            lease: announce(catalog, began, stream, Links::of_image(name), false).await?,
            name: name.clone(),
            written: Checkpoint {
                stream,
                position: Position::default(),
                log_seq: LogSeq(0),
                layout: Layout::default(),
            },
            batch: Vec::new(),
            batch_bytes: 0,
            uploads: JoinSet::new(),
            end: Sector(0),
            data_bytes: 0,
            stored_bytes: 0,
            disk: None,
        })
    }

    /// Adds the next frame that is not all zeros.
    pub async fn push(&mut self, frame: EncodedFrame) -> Result<()> {
        assert!(frame.start >= self.end, "frames come in disk order");
        self.end = frame.start + frame.sectors;
        require_valid_size(self.end.byte_offset())?;
        self.data_bytes += frame.sectors * SECTOR_BYTES;
        self.batch_bytes += frame.stored.len();
        self.batch.push(frame);
        if self.batch_bytes >= OBJECT_BYTES || self.batch.len() == OBJECT_FRAMES {
            self.upload_batch().await?;
        }
        Ok(())
    }

    async fn upload_batch(&mut self) -> Result<()> {
        self.wait_for_uploads(PARALLEL_UPLOADS - 1).await?;
        let mut extents: Vec<Extent> = Vec::new();
        for frame in &self.batch {
            match extents.last_mut() {
                Some(last) if last.start + last.sectors == frame.start => {
                    last.sectors += frame.sectors;
                }
                _ => extents.push(Extent {
                    start: frame.start,
                    sectors: frame.sectors,
                    change: Change::Write,
                }),
            }
        }
        let written = &mut self.written;
        written.position.seq = written.position.seq.next();
        let header = Header::new(written.stream, written.position, LogSeq(0), extents);
        written.layout.apply(&header);
        let mut builder = ObjectBuilder::new(&header, std::mem::take(&mut self.batch_bytes));
        for frame in self.batch.drain(..) {
            builder.push_encoded(&frame.stored);
        }
        let (key, bytes) = (keys::object(&header.object), builder.finish());
        self.stored_bytes += bytes.len() as u64;
        let store = self.catalog.store.clone();
        self.uploads
            .spawn(async move { Ok(store.put(&key, bytes.into()).await?) });
        Ok(())
    }

    async fn wait_for_uploads(&mut self, leave: usize) -> Result<()> {
        while self.uploads.len() > leave
            && let Some(outcome) = self.uploads.join_next().await
        {
            outcome.map_err(|error| Error::Invalid(format!("an upload stopped: {error}")))??;
        }
        Ok(())
    }

    /// Stores all that has been pushed, and a checkpoint of it.
    async fn checkpoint(&mut self) -> Result<()> {
        if !self.batch.is_empty() {
            self.upload_batch().await?;
        }
        self.wait_for_uploads(0).await?;
        self.catalog.objects().put_checkpoint(&self.written).await?;
        Ok(())
    }

    fn totals(&self) -> Totals {
        Totals {
            position: self.written.position,
            end: self.end,
            data_bytes: self.data_bytes,
            stored_bytes: self.stored_bytes,
        }
    }

    /// Ends the disk of a saved state. The frames that follow are this VM's memory and devices.
    pub async fn begin_memory(&mut self, vm: SavedVm) -> Result<()> {
        self.checkpoint().await?;
        self.disk = Some((self.totals(), vm));
        Ok(())
    }

    /// Makes the image exist, padded with zeros to whole sectors. If that fails, what was written is removed.
    pub async fn seal(
        mut self,
        size: u64,
        sector_size: SectorSize,
        labels: Labels,
        parent: Option<ImageRef>,
    ) -> Result<ImageRecord> {
        let size = size.next_multiple_of(sector_size.bytes());
        let prepare = async {
            require_valid_size(size)?;
            self.checkpoint().await?;
            self.catalog.objects().require_whole(&self.written).await
        };
        let prepared = prepare.await;
        let all = self.totals();
        let disk = self.disk.as_ref().map_or(all, |(disk, _)| *disk);
        assert!(size >= disk.end.byte_offset(), "a frame is beyond the disk");
        let saved = self.disk.map(|(_, vm)| SavedState {
            position: all.position,
            stored_bytes: all.stored_bytes - disk.stored_bytes,
            vm,
        });
        let mut record = ImageRecord {
            name: self.name.clone(),
            id: self.written.stream,
            created: self.catalog.clock().wall(),
            size,
            data_bytes: disk.data_bytes,
            stored_bytes: all.stored_bytes,
            position: disk.position,
            labels,
            parent,
            sector_size,
            saved: saved.map(Box::new),
        };
        let catalog = &self.catalog;
        let named = match prepared {
            Ok(()) => reserve_image_name(catalog, &record, Revision::FIRST).await,
            Err(error) => Err(error),
        };
        if let Ok(Some(replaced)) = &named {
            // Of two saved states with one name, the later one counts, and clocks may disagree.
            let later = replaced.created + SignedDuration::from_nanos(1);
            record.created = record.created.max(later);
        }
        let manifest = Manifest::new(Subject::Image(record.clone()), size);
        let prepared = named.map(drop);
        publish(catalog, record.id, &manifest, self.lease, prepared, || ()).await?;
        remove_replaced(catalog, &record).await;
        Ok(record)
    }

    /// Removes what was written. Dropping the writer leaves that to the sweep.
    pub async fn abort(mut self) {
        // An upload that was cancelled could land after the clean-up.
        while self.uploads.join_next().await.is_some() {}
        let links = Links::of_image(&self.name);
        discard(&self.catalog, self.written.stream, &links, self.lease).await;
    }
}
