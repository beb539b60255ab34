//! Checks that the numbered chunks of a file in an OVA are all there, and whole. A raw disk has no
//! structure that would show a gap, so only the chunks' sizes and the OVF descriptor can.

use percent_encoding::percent_decode_str;
use quick_xml::XmlVersion;
use quick_xml::events::{BytesStart, Event};

use super::{Error, Result, relative};
use crate::util::text;

/// How much of an OVF descriptor is read. Its list of files comes first.
pub const OVF_HEAD_BYTES: u64 = 1 << 20;

/// What an OVF descriptor says of one file.
pub struct Reference {
    /// The file's path in the archive.
    file: String,
    size: Option<u64>,
    chunk_size: Option<u64>,
}

/// The files that the descriptor at `path` lists, as far as it is XML.
pub fn references(path: &str, ovf: &[u8]) -> Vec<Reference> {
    let folder = &path[..path.rfind('/').map_or(0, |slash| slash + 1)];
    let ovf = text::decode_lossy(ovf);
    let mut reader = quick_xml::Reader::from_str(&ovf);
    let mut references = Vec::new();
    loop {
        match reader.read_event() {
            Ok(Event::Start(tag) | Event::Empty(tag)) if tag.local_name().as_ref() == "File" => {
                let number = |name| attribute(&tag, name)?.trim().parse().ok();
                references.extend(attribute(&tag, "href").map(|href| Reference {
                    file: format!("{}{}", relative(folder), relative(&href)),
                    size: number("size"),
                    chunk_size: number("chunkSize").filter(|&size| size > 0),
                }));
            }
            Ok(Event::Eof) | Err(_) => return references,
            Ok(_) => {}
        }
    }
}

fn attribute(tag: &BytesStart<'_>, name: &str) -> Option<String> {
    let mut attributes = tag.attributes().flatten();
    let found = attributes.find(|attribute| attribute.key.local_name().as_ref() == name)?;
    Some(found.normalized_value(XmlVersion::Implicit1_0).ok()?.into())
}

pub fn chunk_name(file: &str, number: u32) -> String {
    format!("{file}.{number:09}")
}

/// The sizes of the chunks of one file.
#[derive(Clone)]
pub struct Sizes {
    pub file: String,
    pub count: u32,
    total: u64,
    first: u64,
    /// The number and size of the earliest chunk that differs from the first in size.
    differing: Option<(u32, u64)>,
}

impl Sizes {
    pub fn new(file: &str, first: u64) -> Self {
        Self {
            file: relative(file).to_owned(),
            count: 1,
            total: first,
            first,
            differing: None,
        }
    }

    pub fn add(&mut self, size: u64) {
        if size != self.first {
            self.differing.get_or_insert((self.count, size));
        }
        self.count += 1;
        self.total = self.total.saturating_add(size);
    }

    pub fn check(&self, references: &[Reference]) -> Result<()> {
        // An `href` is a URL, which not every program escapes.
        let reference = references.iter().find(|reference| {
            reference.file == self.file
                || percent_decode_str(&reference.file).decode_utf8_lossy() == self.file
        });
        let chunk_size = reference.and_then(|reference| reference.chunk_size);
        let expected = chunk_size.unwrap_or(self.first);
        let mut sizes = [(0, self.first)].into_iter().chain(self.differing);
        let is_wrong = |&(number, size): &(u32, u64)| number + 1 < self.count && size != expected;
        if let Some((number, size)) = sizes.find(is_wrong) {
            return Err(Error::ChunkSize {
                chunk: chunk_name(&self.file, number),
                size,
                expected,
            });
        }
        match reference.and_then(|reference| reference.size) {
            Some(declared) if declared != self.total => Err(Error::ChunkTotal {
                last: chunk_name(&self.file, self.count - 1),
                total: self.total,
                declared,
            }),
            _ => Ok(()),
        }
    }
}
