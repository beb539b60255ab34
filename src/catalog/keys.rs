//! Where everything is in the store. Numbers are fixed-width hex, so keys sort as numbers do.

use crate::format::object::Object;
use crate::format::record::StreamKind;
use crate::format::{Epoch, Name, Position, Seq, StreamId, Token};

pub const PROBE: &str = "probe";
pub const IMAGES: &str = "images/";
pub const VOLUMES: &str = "volumes/";
pub const STREAMS: &str = "streams/";
pub const INTENTS: &str = "intents/";
const MIRROR_SUFFIX: &str = ".mirror";

pub fn names(kind: StreamKind) -> &'static str {
    match kind {
        StreamKind::Image => IMAGES,
        StreamKind::Volume => VOLUMES,
    }
}

pub fn name(kind: StreamKind, name: &Name) -> String {
    format!("{}{name}", names(kind))
}

pub fn intent(stream: StreamId) -> String {
    format!("{INTENTS}{stream}")
}

/// All that is under this prefix goes when the stream is removed.
pub fn stream(stream: StreamId) -> String {
    format!("{STREAMS}{stream}/")
}

pub fn stream_of(key: &str) -> Option<StreamId> {
    key.strip_prefix(STREAMS)?.split('/').next()?.parse().ok()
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

pub fn claims(stream: StreamId) -> String {
    folder(stream, "epochs")
}

pub fn manifests(stream: StreamId) -> String {
    folder(stream, "manifests")
}

pub fn holds(stream: StreamId) -> String {
    folder(stream, "holds")
}

/// Has a key for each rename that has not finished, named by a random token.
pub fn renames(stream: StreamId) -> String {
    folder(stream, "renames")
}

/// A request that the volume be handed over to a migrating guest.
pub fn handover(stream: StreamId) -> String {
    format!("{}request", folder(stream, "migration"))
}

pub fn working_set(stream: StreamId) -> String {
    format!("{}working-set", folder(stream, "migration"))
}

fn numbered(prefix: String, epoch: Epoch, number: u64) -> String {
    format!("{prefix}{:016x}-{number:016x}", epoch.0)
}

pub fn object(object: &Object) -> String {
    object_at(object.stream, object.position)
}

pub fn object_at(stream: StreamId, at: Position) -> String {
    numbered(objects(stream), at.epoch, at.seq.0)
}

pub fn checkpoint(stream: StreamId, at: Position) -> String {
    numbered(checkpoints(stream), at.epoch, at.seq.0)
}

pub fn manifest(stream: StreamId, epoch: Epoch, revision: u64) -> String {
    numbered(manifests(stream), epoch, revision)
}

pub fn claim(stream: StreamId, epoch: Epoch) -> String {
    format!("{}{:016x}", claims(stream), epoch.0)
}

/// A clone's hold is named by the clone's stream, and a reader's by a random token.
pub fn hold(stream: StreamId, holder: u128) -> String {
    format!("{}{holder:032x}", holds(stream))
}

/// Where the mirror of a manifest, a checkpoint, a claim or a hold is. The first two lie beside
/// their originals, so that one list finds both. Release 0.1 would misread a hold's there.
pub fn mirror(key: &str) -> String {
    match key.splitn(3, '/').collect::<Vec<_>>()[..] {
        [_, stream, rest] if rest.starts_with("epochs/") || rest.starts_with("holds/") => {
            format!("{STREAMS}{stream}/mirror/{rest}")
        }
        _ => format!("{key}{MIRROR_SUFFIX}"),
    }
}

/// For a key among the manifests or the checkpoints.
pub fn is_mirror(key: &str) -> bool {
    key.ends_with(MIRROR_SUFFIX)
}

pub fn claim_mirrors(stream: StreamId) -> String {
    mirror(&claims(stream))
}

pub fn hold_mirrors(stream: StreamId) -> String {
    mirror(&holds(stream))
}

pub fn name_mirror(stream: StreamId) -> String {
    format!("{}name", folder(stream, "mirror"))
}

/// What a stream is, going by which prefixes have keys. `None` if it is neither a whole image nor a
/// volume: an import under way, or what a fenced host wrote after a removal.
pub fn kind_of(stream: StreamId, has: impl Fn(&str) -> bool) -> Option<StreamKind> {
    let first_epoch = format!("{:016x}", 0);
    let witnesses = [
        has(&manifests(stream)),
        has(&(manifests(stream) + &first_epoch)),
        has(&claims(stream)),
        has(&name_mirror(stream)),
    ];
    if has(&(checkpoints(stream) + &first_epoch)) && !witnesses[0] && !witnesses[2] {
        return Some(StreamKind::Image);
    }
    (witnesses.into_iter().filter(|found| *found).count() > 1).then_some(StreamKind::Volume)
}

/// Where `repair` keeps what it replaces. Nothing reads or deletes it.
pub fn set_aside(repair: Token, key: &str) -> String {
    format!("set-aside/{repair}/{key}")
}

/// Whether a key in one of foreblk's folders is one that foreblk never writes. A new kind of key
/// must be added here, or it is neither listed nor removed with its stream.
pub fn is_stray(key: &str) -> bool {
    let is_digit = |c: char| matches!(c, '0'..='9' | 'a'..='f');
    let hex = |text: &str, len: usize| text.len() == len && text.chars().all(is_digit);
    let numbered =
        |text: &str| (text.split_once('-')).is_some_and(|(a, b)| hex(a, 16) && hex(b, 16));
    let in_stream = |parts: &[&str]| match *parts {
        ["objects", last] => numbered(last),
        ["checkpoints" | "manifests", last] => numbered(without_mirror_suffix(last)),
        ["epochs", last] | ["mirror", "epochs", last] => hex(last, 16),
        ["holds" | "renames", last] | ["mirror", "holds", last] => hex(last, 32),
        ["mirror", "name"] | ["learned", "plan" | "last-boot"] => true,
        ["migration", "request" | "working-set"] => true,
        ["learned", _, last] => last.len() >= 32 && last.chars().all(|c| is_digit(c) || c == '-'),
        _ => false,
    };
    match key.split('/').collect::<Vec<_>>()[..] {
        ["images" | "volumes", name] => name.parse::<Name>().is_err(),
        ["intents", stream] => !hex(stream, 32),
        ["streams", stream, ref rest @ ..] => !(hex(stream, 32) && in_stream(rest)),
        ["images" | "volumes" | "intents", ..] => true,
        _ => false,
    }
}

fn without_mirror_suffix(key: &str) -> &str {
    key.strip_suffix(MIRROR_SUFFIX).unwrap_or(key)
}

pub fn last_part(key: &str) -> &str {
    key.rsplit('/').next().unwrap_or(key)
}

fn number(hex: &str) -> Option<u64> {
    u64::from_str_radix(hex, 16)
        .ok()
        .filter(|_| hex.len() == 16)
}

/// The epoch and number in the key of an object, a checkpoint, a manifest or a mirror of one.
pub fn position(key: &str) -> Option<Position> {
    let (epoch, seq) = without_mirror_suffix(last_part(key)).split_once('-')?;
    Some(Position {
        epoch: Epoch(number(epoch)?),
        seq: Seq(number(seq)?),
    })
}

pub fn claim_epoch(key: &str) -> Option<Epoch> {
    number(last_part(key)).map(Epoch)
}
