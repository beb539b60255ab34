//! Where everything is in the store. Numbers are fixed-width hex, so keys sort as numbers do.

use crate::format::object::Object;
use crate::format::record::StreamKind;
pub use crate::format::record::{GUARD_KEYS as GUARDS, STORE_KEY as STORE};
use crate::format::{Epoch, Name, Position, Revision, Seq, StreamId, Token};

pub const PROBE: &str = "probe";
pub const NAMES: &str = "names/";
pub const STREAMS: &str = "streams/";
pub const INTENTS: &str = "work/";
const MIRROR_SUFFIX: &str = ".mirror";

/// Says that a name belongs to a stream as of one of its revisions. The key is all there is to it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pointer {
    pub kind: StreamKind,
    pub name: Name,
    pub stream: StreamId,
    pub revision: Revision,
}

impl Pointer {
    pub fn key(&self) -> String {
        let folder = pointers(self.kind, &self.name);
        format!("{folder}{}-{:016x}", self.stream, self.revision.0)
    }

    pub fn parse(key: &str) -> Option<Self> {
        let kinds = [StreamKind::Image, StreamKind::Volume];
        let (kind, rest) =
            (kinds.into_iter()).find_map(|kind| Some((kind, key.strip_prefix(&names(kind))?)))?;
        let (name, last) = rest.split_once('/')?;
        let (stream, revision) = last.split_once('-')?;
        Some(Self {
            kind,
            name: name.parse().ok()?,
            stream: id(stream)?,
            revision: Revision(number(revision)?),
        })
    }
}

pub fn names(kind: StreamKind) -> String {
    format!("{NAMES}{}s/", kind.noun())
}

pub fn pointers(kind: StreamKind, name: &Name) -> String {
    format!("{}{name}/", names(kind))
}

/// For an image, a copy of its record, which saves a clone one round trip. A volume has this key
/// only if it was converted: it then keeps earlier releases from taking the volume for a removed one.
pub fn hint(kind: StreamKind, name: &Name) -> String {
    format!("{}s/{name}", kind.noun())
}

pub fn intents(stream: StreamId) -> String {
    format!("{INTENTS}{stream}/")
}

pub fn intent(stream: StreamId, token: Token) -> String {
    format!("{}{token}", intents(stream))
}

/// All that is under this prefix goes when the stream is removed.
pub fn stream(stream: StreamId) -> String {
    format!("{STREAMS}{stream}/")
}

/// The stream that a key lies in, or that an intent is about.
pub fn stream_of(key: &str) -> Option<StreamId> {
    let rest = key.strip_prefix(STREAMS).or(key.strip_prefix(INTENTS))?;
    id(rest.split('/').next()?)
}

fn folder(id: StreamId, folder: &str) -> String {
    format!("{}{folder}/", stream(id))
}

/// What has been learned about a stream: traces, plans and packs. Losing it costs only time.
pub fn learned(stream: StreamId) -> String {
    folder(stream, "learned")
}

pub fn objects(stream: StreamId) -> String {
    folder(stream, "objects")
}

pub fn checkpoints(stream: StreamId) -> String {
    folder(stream, "checkpoints")
}

pub fn manifests(stream: StreamId) -> String {
    folder(stream, "manifests")
}

pub fn holds(stream: StreamId) -> String {
    folder(stream, "holds")
}

/// A request that the volume be handed over to a migrating guest.
pub fn handover(stream: StreamId) -> String {
    format!("{}request", folder(stream, "migration"))
}

pub fn working_set(stream: StreamId) -> String {
    format!("{}working-set", folder(stream, "migration"))
}

fn positioned(prefix: String, at: Position) -> String {
    format!("{prefix}{:016x}-{:016x}", at.epoch.0, at.seq.0)
}

pub fn object(object: &Object) -> String {
    object_at(object.stream, object.position)
}

pub fn object_at(stream: StreamId, at: Position) -> String {
    positioned(objects(stream), at)
}

pub fn checkpoint(stream: StreamId, at: Position) -> String {
    positioned(checkpoints(stream), at)
}

pub fn manifest(stream: StreamId, revision: Revision) -> String {
    format!("{}{:016x}", manifests(stream), revision.0)
}

/// A clone's hold is named by the clone's stream, and a reader's by a random token.
pub fn hold(stream: StreamId, holder: u128) -> String {
    format!("{}{holder:032x}", holds(stream))
}

/// A mirror lies beside its original, so that one list finds both.
pub fn mirror(key: &str) -> String {
    format!("{key}{MIRROR_SUFFIX}")
}

/// The key itself, or the original if the key is a mirror's.
pub fn original(key: &str) -> &str {
    key.strip_suffix(MIRROR_SUFFIX).unwrap_or(key)
}

pub fn with_mirror(key: String) -> [String; 2] {
    [mirror(&key), key]
}

/// Where `repair` keeps what it replaces. Nothing reads or deletes it.
pub fn set_aside(repair: Token, key: &str) -> String {
    format!("set-aside/{repair}/{key}")
}

/// Whether a key in one of foreblk's folders is one that foreblk never writes. A new kind of key
/// must be added here, or it is neither listed nor removed with its stream.
pub fn is_stray(key: &str) -> bool {
    let in_stream = |parts: &[&str]| match *parts {
        ["objects", last] => last == original(last) && position(last).is_some(),
        ["checkpoints", last] => position(last).is_some(),
        ["manifests", last] => revision(last).is_some(),
        ["holds", last] => holder(last).is_some(),
        ["learned", "plan" | "last-boot"] | ["migration", "request" | "working-set"] => true,
        ["learned", _, last] => last.len() >= 32 && last.split('-').all(is_hex),
        _ => false,
    };
    match key.split('/').collect::<Vec<_>>()[..] {
        ["streams", stream, ref rest @ ..] => id(stream).is_none() || !in_stream(rest),
        ["work", stream, token] => id(stream).and(id(token)).is_none(),
        ["work", ..] => true,
        ["names", ..] => Pointer::parse(key).is_none(),
        _ => false,
    }
}

/// Whether a key belongs to an image or a volume.
pub fn is_of_catalog(key: &str) -> bool {
    [NAMES, STREAMS, INTENTS]
        .iter()
        .any(|it| key.starts_with(it))
}

pub fn is_object(key: &str) -> bool {
    stream_of(key).is_some_and(|stream| key.starts_with(&objects(stream)))
}

pub fn last_part(key: &str) -> &str {
    key.rsplit('/').next().unwrap_or(key)
}

fn is_hex(text: &str) -> bool {
    text.chars().all(|c| matches!(c, '0'..='9' | 'a'..='f'))
}

/// A number as keys have it: exactly 16 lower-case hex digits.
pub fn number(text: &str) -> Option<u64> {
    (u64::from_str_radix(text, 16).ok()).filter(|_| text.len() == 16 && is_hex(text))
}

fn id(text: &str) -> Option<StreamId> {
    (text.parse().ok()).filter(|_| text.len() == 32 && is_hex(text))
}

/// The position in the key of an object, a checkpoint or a checkpoint's mirror.
pub fn position(key: &str) -> Option<Position> {
    let (epoch, seq) = original(last_part(key)).split_once('-')?;
    Some(Position {
        epoch: Epoch(number(epoch)?),
        seq: Seq(number(seq)?),
    })
}

/// The revision in the key of a manifest or its mirror.
pub fn revision(key: &str) -> Option<Revision> {
    number(original(last_part(key))).map(Revision)
}

/// The clone's stream or the reader's token in the key of a hold or its mirror.
pub fn holder(key: &str) -> Option<StreamId> {
    id(original(last_part(key)))
}
