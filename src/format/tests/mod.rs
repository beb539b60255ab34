//! What is stored reads back, and what is damaged, newer or made up is refused.

mod decoders;
mod maps;
mod released;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::checkpoint::Checkpoint;
use super::envelope::{self, PREFIX_BYTES, Record, put_varint};
use super::frame::Effort;
use super::log::{Entry, Nonce, PAGE_BYTES, RecordHeader, record_len};
use super::object::{Change, Extent, FrameTable, Header, ObjectBuilder, damaged_frames};
use super::record::{Links, Manifest, Phase, Subject};
use super::*;

const DECODERS: [fn(&[u8]); 9] = [
    decoders::frame,
    decoders::object,
    decoders::checkpoint,
    decoders::log,
    decoders::records,
    decoders::cache,
    decoders::plan,
    decoders::trace,
    decoders::launches,
];

fn header(seq: u64, extents: &[(u64, u64, Change)]) -> Header {
    let extent = |&(start, sectors, change)| Extent {
        start: Sector(start),
        sectors,
        change,
    };
    let position = Position {
        epoch: Epoch(1),
        seq: Seq(seq),
    };
    Header::new(
        StreamId(1),
        position,
        LogSeq(seq),
        extents.iter().map(extent).collect(),
    )
}

fn headers() -> impl Strategy<Value = Header> {
    let moved = (0..4u64, 0..300u32).prop_map(|(from, offset)| Change::Move {
        from: Seq(from),
        offset,
    });
    let change = prop_oneof![Just(Change::Zero), Just(Change::Write), moved];
    vec((0..1u64 << 30, 1..100u64, change), 0..6).prop_map(|mut extents| {
        let mut end = 0;
        for (start, sectors, _) in &mut extents {
            *start += end;
            end = *start + *sectors;
        }
        header(1, &extents)
    })
}

fn checkpoint_of(header: &Header) -> Checkpoint {
    let mut layout = Layout::default();
    layout.apply(header);
    Checkpoint {
        stream: StreamId(1),
        position: header.object.position,
        log_seq: header.log_seq,
        layout,
    }
}

/// An object with its data, which compresses in part.
fn build(header: &Header) -> (Vec<u8>, Vec<u8>) {
    let mut data = vec![0; header.object.sectors as usize * 512];
    let half = data.len() / 2;
    fastrand::fill(&mut data[half..]);
    let mut builder = ObjectBuilder::new(header, 0);
    data.chunks(FRAME_BYTES)
        .for_each(|frame| builder.push(frame, Effort::Fast));
    (builder.finish(), data)
}

fn log_record(header: &Header, nonce: Nonce) -> (RecordHeader, Vec<u8>) {
    let entry = |e: &Extent| Entry {
        start: e.start,
        sectors: e.sectors,
        zero: e.change == Change::Zero,
    };
    let entries = header.extents.iter().map(entry).collect();
    let header = RecordHeader {
        seq: LogSeq(9),
        durable: LogSeq(4),
        entries,
    };
    let mut record = vec![0x5a; record_len(header.data_bytes())];
    header.seal(nonce, &mut record);
    (header, record)
}

fn manifest() -> Manifest {
    Manifest {
        epoch: Epoch(3),
        phase: Phase::Held,
        lineage: [(1, 5), (3, 9)]
            .map(|(e, s)| Position {
                epoch: Epoch(e),
                seq: Seq(s),
            })
            .into(),
        floor: Seq(8),
        log: Some(Token(5)),
        writer: Token(6),
        ..Manifest::new(Subject::Nameless(Links::default()), 1 << 30)
    }
}

fn flipped(bytes: &[u8], bit: &Index) -> Vec<u8> {
    let (mut bytes, bit) = (bytes.to_vec(), bit.index(bytes.len() * 8));
    bytes[bit / 8] ^= 1 << (bit % 8);
    bytes
}

fn body(sealed: &[u8]) -> Vec<u8> {
    sealed[PREFIX_BYTES..sealed.len() - 8].to_vec()
}

proptest! {
    #[test]
    fn an_object_reads_back(header in headers()) {
        let (bytes, data) = build(&header);
        prop_assert_eq!(Header::decode_first(&bytes), Ok(header.clone()));
        prop_assert_eq!(Header::decode_last(&bytes), Ok(header.clone()));
        let object = &header.object;
        let table = FrameTable::decode(object, &bytes[..object.table_len() as usize]).unwrap();
        for (index, expected) in (0..).zip(data.chunks(FRAME_BYTES)) {
            let (span, mut out) = (table.span(index..index + 1), vec![1; object.frame_len(index)]);
            let stored = &bytes[span.start as usize..span.end as usize];
            prop_assert_eq!(frame::decode(object.frame_id(index), stored, &mut out), Ok(()));
            prop_assert!(out == expected);
            prop_assert_eq!(frame::verify(object.frame_id(index + 1), stored), Err(FormatError::Checksum));
        }
    }

    #[test]
    fn a_header_is_not_taken_from_the_middle_of_an_object(header in headers()) {
        let mut bytes = build(&header).0;
        let length = u32::from_le_bytes(*bytes.last_chunk().unwrap());
        bytes.extend((length + 4).to_le_bytes());
        prop_assert!(Header::decode_last(&bytes).is_err());
    }

    #[test]
    fn a_flipped_bit_in_an_object_is_seen_and_spares_a_header(header in headers(), bit: Index) {
        let bytes = flipped(&build(&header).0, &bit);
        let copies = [Header::decode_first(&bytes), Header::decode_last(&bytes)];
        let frames = damaged_frames(&header.object, &bytes);
        prop_assert!(frames != Ok(Vec::new()) || copies.iter().any(Result::is_err));
        prop_assert!(frames.unwrap_or_default().len() <= 1);
        prop_assert!(copies.contains(&Ok(header)));
    }

    #[test]
    fn a_checkpoint_reads_back_unless_damaged(header in headers(), bit: Index) {
        let checkpoint = checkpoint_of(&header);
        let bytes = checkpoint.encode();
        let read = Checkpoint::decode(&bytes).unwrap();
        prop_assert_eq!((read.position, read.log_seq), (checkpoint.position, checkpoint.log_seq));
        prop_assert_eq!(maps::places(&read.layout), maps::places(&checkpoint.layout));
        prop_assert!(Checkpoint::decode(&flipped(&bytes, &bit)).is_err());
    }

    #[test]
    fn a_log_record_reads_back_only_intact_and_under_its_own_nonce(header in headers(), bit: Index) {
        let (header, record) = log_record(&header, Nonce(1));
        let used = &record[..PAGE_BYTES + header.data_bytes()];
        prop_assert_eq!(RecordHeader::open(Nonce(1), used), Ok(header));
        prop_assert!(RecordHeader::open(Nonce(2), used).is_err());
        prop_assert!(RecordHeader::open(Nonce(1), &used[..used.len() - 1]).is_err());
        prop_assert!(RecordHeader::open(Nonce(1), &flipped(used, &bit)).is_err());
    }

    #[test]
    fn a_lost_nonce_is_found_from_an_intact_record(header in headers(), nonce: u128, bit: Index) {
        let (header, record) = log_record(&header, Nonce(nonce));
        let found = Nonce::from_record(&record).unwrap();
        let mut other = record.clone();
        let next = RecordHeader { seq: header.seq.next(), ..header };
        next.seal(Nonce(nonce), &mut other);
        let used = &record[..PAGE_BYTES + next.data_bytes()];
        prop_assert_eq!(Nonce::from_record(&flipped(used, &bit)), None);
        prop_assert_eq!(RecordHeader::open(found, &other), Ok(next));
    }

    #[test]
    fn a_damaged_record_is_refused_and_not_taken_for_a_newer_one(bit: Index) {
        let bytes = manifest().encode();
        prop_assert_eq!(Manifest::decode(&bytes), Ok(manifest()));
        let error = Manifest::decode(&flipped(&bytes, &bit)).unwrap_err();
        prop_assert!(!matches!(error, FormatError::Newer { .. }), "{}", error);
    }

    #[test]
    fn every_decoder_survives_altered_bodies(header in headers(), edits in vec(any::<(Index, u8)>(), 0..4)) {
        let mut frame = Vec::new();
        frame::encode(FrameId(0), &[7; 4096], Effort::Fast, &mut frame);
        let samples = [
            body(&header.encode()),
            body(&checkpoint_of(&header).encode()),
            body(&manifest().encode()),
            log_record(&header, Nonce(7)).1[16..PAGE_BYTES].to_vec(),
            frame[8..].to_vec(),
        ];
        for mut sample in samples {
            let reach = sample.len().min(200);
            edits.iter().for_each(|(at, byte)| sample[at.index(reach)] = *byte);
            for decoder in DECODERS {
                decoder(&sample);
            }
        }
    }
}

#[test]
fn a_newer_version_or_an_unknown_flag_gets_a_clear_refusal() {
    for (at, value) in [(8, envelope::VERSION + 1), (10, 1)] {
        let mut bytes = manifest().encode();
        bytes.truncate(bytes.len() - 8);
        bytes[at..][..2].copy_from_slice(&value.to_le_bytes());
        bytes.extend(checksum(&[&bytes]).to_le_bytes());
        let message = Manifest::decode(&bytes).unwrap_err().to_string();
        assert!(message.contains("upgrade foreblk"), "{message}");
    }
}

#[test]
fn a_huge_count_is_refused_before_anything_is_allocated_for_it() {
    let refusal = Some(FormatError::Malformed(
        "a count exceeds the bytes that follow it",
    ));
    let with_huge_count = |sealed: Vec<u8>| {
        let mut body = body(&sealed);
        body.pop();
        put_varint(&mut body, 1 << 50);
        envelope::seal(sealed.first_chunk().unwrap(), &body)
    };
    let empty = header(1, &[]);
    assert_eq!(
        Header::decode(&with_huge_count(empty.encode())).err(),
        refusal
    );
    let checkpoint = with_huge_count(checkpoint_of(&empty).encode());
    assert_eq!(Checkpoint::decode(&checkpoint).err(), refusal);
}

#[test]
fn the_lineage_says_which_epoch_wrote_each_object() {
    let epoch = |seq| manifest().position_of(Seq(seq)).map(|at| at.epoch.0);
    assert_eq!(
        [4, 5, 8, 9, 99].map(epoch),
        [None, Some(1), Some(1), Some(3), Some(3)]
    );
}

#[test]
fn text_is_compressed_and_noise_is_stored_raw() {
    let stored_len = |data: &[u8]| {
        let mut out = Vec::new();
        frame::encode(FrameId(0), data, Effort::Fast, &mut out);
        out.len()
    };
    let mut noise = vec![0; FRAME_BYTES];
    fastrand::fill(&mut noise);
    assert_eq!(stored_len(&noise), frame::MAX_STORED_BYTES);
    let text = include_bytes!("mod.rs");
    assert!(stored_len(text) < text.len() / 2);
}

#[test]
fn the_checksum_is_crc_64_nvme_however_the_bytes_are_split() {
    let bytes: Vec<u8> = (0..70_000).map(|_| fastrand::u8(..)).collect();
    for len in (0..600).chain([4096, 65_536, 70_000]) {
        let (first, second) = bytes[..len].split_at(fastrand::usize(..=len));
        let expected = crc_fast::crc64_nvme(&bytes[..len]);
        assert_eq!(checksum(&[first, &[], second]), expected, "{len}");
    }
}
