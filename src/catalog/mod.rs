//! Images, volumes and snapshots in the store: their names, their owners and their lifetimes.
//!
//! Hosts share nothing but the store, and any of them may pause or die at any step. A write that
//! failed may still land. docs/catalog.md states the invariants that keep data safe under those
//! conditions, each with the failure that it prevents.
//!
//! The modules are declared from the bottom up: each uses only those above it in this list.

// Reading and writing keys.
mod error;
mod hedge;
pub mod keys;
mod recent;
mod source;

mod identity;

mod handle;

mod mirror;

// The stored records.
mod lease;
mod manifests;
mod objects;

mod holds;
mod intents;
mod names;

// Changing an image or a volume.
mod inventory;
mod naming;

mod owner;
mod purge;

mod ephemeral;
mod publish;
mod remove;

mod create;

mod saved;

mod image_writer;
mod sweep;

// A volume's data.
mod recover;
mod roots;

mod migration;
mod prune;
mod view;

// Whole images, volumes and stores.
mod check;
mod descent;
mod export;
mod upgrade;

mod open;
mod repair;
mod replicate;

pub use check::{CheckReport, Fault, Problem};
pub use create::{
    Base, DeviceOptions, Draft, create_volume, create_volume_with, require_valid_size,
    require_whole_sectors,
};
pub use ephemeral::SourceHold;
pub use error::{Error, Result};
pub use handle::Catalog;
pub use hedge::Hedger;
pub use image_writer::{EncodedFrame, ImageWriter};
pub use lease::hostname;
pub use names::VolumeInfo;
pub use open::{KnownStore, LocalHost};
pub use owner::{Owner, Takeover};
pub use prune::{Pruned, Pruner};
pub use recover::{Recovered, UPLOAD_WINDOW, recover};
#[cfg(test)]
pub use remove::remove_image;
pub use remove::remove_volume;
pub use repair::{Outcome, RepairOptions, Step, check, repair};
pub use replicate::{Replicated, Replicator};
pub use roots::{Kept, Reading};
pub use saved::remove_image_and_state;
pub use source::{Resolved, Source};
pub use sweep::{sweep, sweep_thoroughly};
pub use upgrade::{Upgrade, upgrade_ephemeral};
pub use view::View;
