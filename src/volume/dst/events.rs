//! What the runs count. A hundred seeds that do not reach each kind test less than they claim to.

use std::collections::BTreeMap;

/// How often each kind of event happened.
pub type Events = BTreeMap<&'static str, u64>;

pub const EXPECTED_EVENTS: &[&str] = &[
    "after a daemon crash",
    "after a power cut",
    "after the loss of the host",
    "after a takeover",
    "after a move",
    "after a migration",
    "after a failed migration",
    "crash in a hand-over",
    "crash while opening",
    "store outage",
    "full disk",
    "failed sync",
    "503",
    "cut-off body",
    "flipped bit",
    "write landed late",
    "write overtaken",
    "write landed and timed out",
    "create-only write retried",
    "stale writer fenced",
    "bytes collected",
    "objects merged",
    "bytes rewritten",
    "objects deleted",
    "snapshot",
    "clone",
    "resize",
    "outside read",
    "replica opened",
    "skewed clock",
    "every lease lapsed",
    "sweep",
    "failed blocking sync",
    "failed sync of a folder",
    "failed read",
    "failed read of the cache",
    "after a restart in an outage",
    "written offline",
    "reconnected after an offline resume",
    "damaged local map",
    "after writes that were epochs late",
    "late manifest disowned a late object",
    "after damage to a segment header",
    "after damage to a record",
    "after damage to the marks",
    "forced past a damaged record",
    "forced past a lost log",
    "forced past a damaged host-id",
    "after a restore of the store",
    "replica refused a restored source",
    "from a copied state directory",
    "after a visit to a second store",
];

pub const EXPECTED_ON_A_SMALL_DISK: &[&str] = &[
    "volume waited its turn for room",
    "volume stopped while it waited",
    "cache gave space back",
];

pub const EXPECTED_BESIDE_SWEEPS: &[&str] = &[
    "skewed clock",
    "import",
    "clone",
    "read for two hours",
    "removal",
    "removal refused",
    "stream swept",
    "command killed",
    "command found its lease lapsed",
];
