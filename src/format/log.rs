//! The write log's segments and records.
//!
//! A segment is one page of header, then records. A record is one page that lists its writes,
//! then their data, padded to a page: no two records share a page, so a torn write cannot harm an
//! earlier one. Checksums are seeded with the segment's secret nonce, which is new each time the
//! file is reused. Neither old records nor guest data that imitates one can pass for a record.

use super::cast::{narrow, to_usize};
use super::envelope::{self, Magic, Reader, VERSION};
pub use super::page::PAGE_BYTES;
use super::{FormatError, LogSeq, SECTOR_BYTES, Sector, checksum, ensure};

const SEGMENT_MAGIC: Magic = *b"FBLKLOGS";
const RECORD_MAGIC: Magic = *b"FBLKLOGR";
const ERASED_MAGIC: Magic = *b"FBLKLOGX";
/// Magic and header checksum; version, flags and count; two sequence numbers; data checksum.
const FIXED_BYTES: usize = 16 + 8 + 16 + 8;
const ENTRY_BYTES: usize = 16;
/// The most writes in one record.
pub const MAX_ENTRIES: usize = (PAGE_BYTES - FIXED_BYTES) / ENTRY_BYTES;
const ZERO_FLAG: u64 = 1 << 63;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Nonce(pub u128);

impl Nonce {
    /// The first page of a segment.
    pub fn encode(self) -> Vec<u8> {
        let mut page = envelope::seal(&SEGMENT_MAGIC, &self.0.to_le_bytes());
        page.resize(PAGE_BYTES, 0);
        page
    }

    pub fn decode(page: &[u8]) -> Result<Self, FormatError> {
        let mut reader = Reader::new(envelope::open(&SEGMENT_MAGIC, page)?);
        reader.u128().map(Self)
    }

    /// Finds a nonce that verifies the same records as a lost one, from the first record of its
    /// segment. No other page will do: any other may be guest data.
    ///
    /// A CRC is linear, so the checksum of the record's page gives 64 equations for 64 bits of a
    /// nonce. The checksum of its data then confirms the solution.
    pub fn from_record(record: &[u8]) -> Option<Self> {
        let page = record
            .get(..PAGE_BYTES)
            .filter(|p| starts_like_a_record(p))?;
        let effect = |bits: u64| Self(bits.into()).sum(&page[16..]) ^ Self(0).sum(&page[16..]);
        // Gaussian elimination. Each row is a change of the checksum, and the bits that cause it.
        let mut rows: Vec<(u64, u64)> = Vec::new();
        let reduce = |rows: &[(u64, u64)], start| {
            rows.iter().fold(start, |(change, bits): (u64, u64), row| {
                (change, bits).min((change ^ row.0, bits ^ row.1))
            })
        };
        for bit in (0..64).map(|shift| 1 << shift) {
            rows.push(reduce(&rows, (effect(bit), bit)));
        }
        let wanted = Reader::new(&page[8..]).u64().ok()? ^ Self(0).sum(&page[16..]);
        let nonce = Self(reduce(&rows, (wanted, 0)).1.into());
        RecordHeader::open(nonce, record).is_ok().then_some(nonce)
    }

    fn sum(self, bytes: &[u8]) -> u64 {
        checksum(&[&self.0.to_le_bytes(), bytes])
    }
}

/// One write, discard or zero write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    pub start: Sector,
    pub sectors: u64,
    pub zero: bool,
}

impl Entry {
    pub fn data_sectors(&self) -> u64 {
        if self.zero { 0 } else { self.sectors }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RecordHeader {
    pub seq: LogSeq,
    /// The last record known to be durable when this one was written. Recovery uses it to tell a
    /// torn tail, which is normal, from a hole in flushed data, which is damage.
    pub durable: LogSeq,
    /// In the order of the writes.
    pub entries: Vec<Entry>,
}

/// Whether a page begins as a record does, whatever else it holds.
pub fn starts_like_a_record(page: &[u8]) -> bool {
    page.starts_with(&RECORD_MAGIC)
}

/// What replaces the first page of a record that must never be replayed.
pub fn erased_page() -> Vec<u8> {
    let mut page = vec![0; PAGE_BYTES];
    page[..ERASED_MAGIC.len()].copy_from_slice(&ERASED_MAGIC);
    page
}

pub fn is_erased(page: &[u8]) -> bool {
    page.starts_with(&ERASED_MAGIC)
}

/// The size of a record that holds this much data.
pub fn record_len(data_bytes: usize) -> usize {
    PAGE_BYTES + data_bytes.next_multiple_of(PAGE_BYTES)
}

impl RecordHeader {
    pub fn data_bytes(&self) -> usize {
        to_usize(self.entries.iter().map(Entry::data_sectors).sum::<u64>() * SECTOR_BYTES)
    }

    /// Fills in the first page of `record`, whose data already follows that page.
    pub fn seal(&self, nonce: Nonce, record: &mut [u8]) {
        assert!(self.entries.len() <= MAX_ENTRIES, "a record is too full");
        let (page, data) = record.split_at_mut(PAGE_BYTES);
        let mut end = 16;
        let mut put = |bytes: &[u8]| {
            page[end..end + bytes.len()].copy_from_slice(bytes);
            end += bytes.len();
        };
        put(&VERSION.to_le_bytes());
        put(&0u16.to_le_bytes());
        put(&narrow::<_, u32>(self.entries.len()).to_le_bytes());
        put(&self.seq.0.to_le_bytes());
        put(&self.durable.0.to_le_bytes());
        put(&nonce.sum(&data[..self.data_bytes()]).to_le_bytes());
        for entry in &self.entries {
            let flag = if entry.zero { ZERO_FLAG } else { 0 };
            put(&entry.start.0.to_le_bytes());
            put(&(entry.sectors | flag).to_le_bytes());
        }
        page[end..].fill(0);
        let sum = nonce.sum(&page[16..]);
        page[..8].copy_from_slice(&RECORD_MAGIC);
        page[8..16].copy_from_slice(&sum.to_le_bytes());
    }

    /// Verifies the record at the start of `bytes`, data included. Bytes after it are ignored.
    pub fn open(nonce: Nonce, bytes: &[u8]) -> Result<Self, FormatError> {
        let mut record = Reader::new(bytes);
        let page = record.take(PAGE_BYTES)?;
        let mut reader = Reader::new(page);
        if reader.array()? != RECORD_MAGIC {
            return Err(FormatError::Magic);
        }
        if reader.u64()? != nonce.sum(&page[16..]) {
            return Err(FormatError::Checksum);
        }
        envelope::require_known(reader.u16()?, reader.u16()?)?;
        let count = reader.u32()?;
        let (seq, durable) = (LogSeq(reader.u64()?), LogSeq(reader.u64()?));
        let data_sum = reader.u64()?;
        let entries = (0..count).map(|_| {
            let (start, len) = (Sector(reader.u64()?), reader.u64()?);
            let sectors = len & !ZERO_FLAG;
            ensure(
                start <= Sector::LIMIT && sectors <= Sector::LIMIT - start,
                "a write is beyond 16 TiB",
            )?;
            Ok(Entry {
                start,
                sectors,
                zero: len & ZERO_FLAG != 0,
            })
        });
        let header = Self {
            seq,
            durable,
            entries: entries.collect::<Result<_, FormatError>>()?,
        };
        if nonce.sum(record.take(header.data_bytes())?) != data_sum {
            return Err(FormatError::Checksum);
        }
        Ok(header)
    }
}
