//! Feeds arbitrary bytes to each decoder, and checks that whatever it accepts is safe to use. The
//! property tests and the fuzz targets both run these.

use crate::format::attachment::{AttachmentRecord, Unclaimed};
use crate::format::cache::{HotSlots, Label, check_header};
use crate::format::checkpoint::Checkpoint;
use crate::format::cipher::Cipher;
use crate::format::envelope::{self, Magic, Record};
use crate::format::key::{self, KeyRecord};
use crate::format::launches::Launches;
use crate::format::local::{LocalMap, MapLabel, Marks};
use crate::format::log::{Nonce, PAGE_BYTES, RecordHeader};
use crate::format::migration::{HandoverRequest, WorkingSet};
use crate::format::object::{FrameTable, Header, Object, damaged_frames};
use crate::format::peer::PeerRecord;
use crate::format::plan::{Landmarks, Plan};
use crate::format::pool::{HistoryLine, VmRecord};
use crate::format::record::{Hold, HostId, ImageRecord, Intent, Manifest, StoreRecord};
use crate::format::trace::Recording;
use crate::format::{FormatError, FrameId, Layout, Position, StreamId, checksum, frame};

/// Decodes the bytes as they are, and as the body of an intact envelope: random bytes alone would
/// never get past the checksum.
fn decoded<T>(
    magic: &Magic,
    bytes: &[u8],
    decode: impl Fn(&[u8]) -> Result<T, FormatError>,
) -> impl Iterator<Item = T> {
    [decode(bytes), decode(&envelope::seal(magic, bytes))]
        .into_iter()
        .flatten()
}

fn use_layout(layout: &Layout) {
    for piece in layout
        .all_pieces()
        .flat_map(|piece| piece.by_frame())
        .take(10_000)
    {
        assert!(piece.frame_offset() + piece.byte_len() <= piece.frame().data_len());
    }
}

pub fn frame(bytes: &[u8]) {
    let (id, mut stored) = (FrameId(7), [&[0; 8], bytes].concat());
    frame::relabel(id, &mut stored);
    for len in [0, 512, 4096, bytes.len().saturating_sub(1)] {
        if frame::decode(id, &stored, &mut vec![0; len]).is_ok() {
            assert!(frame::verify(FrameId(8), &stored).is_err());
        }
    }
}

pub fn object(bytes: &[u8]) {
    for header in decoded(b"FBLKOBJH", bytes, Header::decode).chain(Header::decode_last(bytes)) {
        assert_eq!(Header::decode(&header.encode()).as_ref(), Ok(&header));
        let mut layout = Layout::default();
        layout.apply(&header);
        layout.apply(&header);
        use_layout(&layout);
    }
    let object = Object {
        stream: StreamId(0),
        position: Position::default(),
        tag: 0,
        sectors: 200,
    };
    let whole = |bytes: &[u8]| {
        let _ = (Header::decode_first(bytes), damaged_frames(&object, bytes));
        FrameTable::decode(&object, bytes)
    };
    for table in decoded(b"FBLKOBJT", &[&[0; 16], bytes].concat(), whole) {
        let span = table.span(0..2);
        assert!(span.end - span.start <= 2 * frame::MAX_STORED_BYTES as u64);
    }
}

pub fn checkpoint(bytes: &[u8]) {
    for checkpoint in decoded(b"FBLKCKPT", bytes, Checkpoint::decode) {
        use_layout(&checkpoint.layout);
        let again = Checkpoint::decode(&checkpoint.encode()).map(|again| again.layout.extents());
        assert_eq!(again, Ok(checkpoint.layout.extents()));
    }
}

pub fn log(bytes: &[u8]) {
    for nonce in decoded(b"FBLKLOGS", bytes, Nonce::decode) {
        assert_eq!(Nonce::decode(&nonce.encode()), Ok(nonce));
    }
    let (nonce, mut record) = (Nonce(7), [b"FBLKLOGR".as_slice(), &[0; 8], bytes].concat());
    record.resize(record.len().max(PAGE_BYTES), 0);
    let sum = checksum(&[&nonce.0.to_le_bytes(), &record[16..PAGE_BYTES]]);
    record[8..16].copy_from_slice(&sum.to_le_bytes());
    let _ = Nonce::from_record(bytes);
    if let Ok(header) = RecordHeader::open(nonce, &record) {
        assert!(Nonce::from_record(&record).is_some());
        assert!(PAGE_BYTES + header.data_bytes() <= record.len());
    }
}

pub fn records(bytes: &[u8]) {
    fn one<R: Record + PartialEq>(bytes: &[u8]) {
        for record in decoded(&R::MAGIC, bytes, R::decode) {
            assert!(R::decode(&record.encode()) == Ok(record));
        }
    }
    one::<ImageRecord>(bytes);
    one::<StoreRecord>(bytes);
    one::<HostId>(bytes);
    one::<Manifest>(bytes);
    one::<Hold>(bytes);
    one::<Intent>(bytes);
    one::<AttachmentRecord>(bytes);
    one::<PeerRecord>(bytes);
    one::<VmRecord>(bytes);
    one::<MapLabel>(bytes);
    one::<Unclaimed>(bytes);
    one::<HandoverRequest>(bytes);
    for set in decoded(&WorkingSet::MAGIC, bytes, WorkingSet::decode) {
        assert_eq!(WorkingSet::decode(&set.encode()), Ok(set));
    }
    for record in decoded(&key::MAGIC, bytes, KeyRecord::decode) {
        assert_eq!(KeyRecord::decode(&record.encode()), Ok(record));
    }
    assert_eq!(Cipher::new(&[1; 32]).decrypt("volumes/a", bytes), None);
    for marks in decoded(&Marks::MAGIC, bytes, Marks::decode) {
        assert_eq!(Marks::decode_file(&marks.encode_file()), Ok(marks));
    }
    if let Ok(map) = LocalMap::decode(bytes) {
        use_layout(&map.head.layout);
    }
    assert!(HistoryLine::decode_all(bytes).len() <= bytes.len());
}

pub fn cache(bytes: &[u8]) {
    decoded(b"FBLKLABL", bytes, check_header).for_each(drop);
    for hot in decoded(b"FBLKHOTS", bytes, HotSlots::decode) {
        assert_eq!(HotSlots::decode(&hot.encode()), Ok(hot));
    }
    if let Some(label) = Label::decode(bytes) {
        assert_eq!(label.encode(), bytes[..label.encode().len()]);
    }
}

pub fn plan(bytes: &[u8]) {
    for plan in decoded(b"FBLKPLAN", bytes, Plan::decode) {
        assert!(Plan::decode(&plan.encode()).is_ok());
    }
    for landmarks in decoded(b"FBLKLAND", bytes, Landmarks::decode) {
        assert_eq!(Landmarks::decode(&landmarks.encode()), Ok(landmarks));
    }
}

pub fn trace(bytes: &[u8]) {
    for recording in decoded(b"FBLKBOOT", bytes, Recording::decode) {
        let _ = (recording.stall_us(), recording.unstalled());
        assert!(Recording::decode(&recording.encode()).is_ok());
    }
}

pub fn launches(bytes: &[u8]) {
    for launches in decoded(b"FBLKLNCH", bytes, Launches::decode) {
        assert_eq!(Launches::decode(&launches.encode()), Ok(launches));
    }
}
