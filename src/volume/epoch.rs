//! Beginning an epoch: the manifest that says where the earlier ones ended, and which log feeds it.
//!
//! Each try has a random *opening*, which goes into the log's marks before it goes into the
//! manifest. A manifest with an opening that the marks lack was written from another state directory.

use std::io;

use super::host::Host;
use super::local_logs::LocalLog;
use super::upload::Head;
use crate::catalog::{self, Owner, Recovered};
use crate::format::record::{Manifest, Phase, VolumeRecord};
use crate::format::{LogSeq, Position, Token};

/// A lineage keeps at least this many epochs, by which `replicate` tells a restored source.
const KEPT_EPOCHS: usize = 64;

/// How many tries that may yet land are remembered.
const MAX_OPENINGS: usize = 32;

/// One try at an epoch.
#[derive(Clone)]
pub struct Opening {
    pub log: LocalLog,
    /// Absent if the marks could not be written.
    token: Option<Token>,
}

impl Opening {
    /// `manifest` is the one in force, and has been found to agree with the log. It blocks.
    pub fn announce(log: LocalLog, manifest: &Manifest) -> io::Result<Self> {
        let (token, current) = (Token::random(), log.marks_under(manifest).is_some());
        let marked = log.marks.commit(|marks| {
            if !current {
                marks.durable = LogSeq(0);
            }
            let openings = &mut marks.openings;
            openings.drain(..openings.len().saturating_sub(MAX_OPENINGS));
            openings.extend(manifest.opening.filter(|known| !openings.contains(known)));
            openings.push(token);
        })?;
        let token = marked.then_some(token);
        Ok(Self { log, token })
    }

    /// Ends the earlier epochs at `head`. Until this returns, a late upload could lengthen the
    /// stream, and a late manifest could shorten it.
    pub async fn commit(&self, owner: &Owner, from: Position, head: Head) -> catalog::Result<()> {
        let begun = owner.commit(|manifest| {
            self.begin(manifest, from, head);
            Ok(())
        });
        begun.await
    }

    /// Makes a manifest the first of this epoch.
    pub fn begin(&self, manifest: &mut Manifest, from: Position, head: Head) {
        let (head, stored) = (head.position, head.log_seq);
        let unchanged = manifest.last_write.filter(|&(_, last)| last == stored);
        manifest.last_write = unchanged.or(Some((head.epoch, stored)));
        let lineage = &mut manifest.lineage;
        lineage.retain(|start| start.seq <= head.seq);
        // No recovery starts before the checkpoint that this one started from.
        let needed = lineage.iter().rposition(|start| start.seq <= from.seq);
        let spare = lineage.len().saturating_sub(KEPT_EPOCHS);
        lineage.drain(..needed.unwrap_or(0).min(spare));
        lineage.push(Position {
            epoch: manifest.epoch,
            seq: head.seq.next(),
        });
        (manifest.phase, manifest.floor) = (Phase::Held, head.seq);
        (manifest.log, manifest.opening) = (Some(self.log.token), self.token);
        manifest.handed_over = false;
    }

    /// Notes in the marks that `manifest` is in force. The store has the log's records up to
    /// `stored`, and the log goes on from `last`. It blocks.
    pub fn confirm(
        &self,
        host: &Host,
        manifest: &Manifest,
        stored: LogSeq,
        last: LogSeq,
    ) -> io::Result<()> {
        let confirmed = self.log.marks.commit(|marks| {
            marks.store = host.catalog.store().describe();
            (marks.epoch, marks.size) = (manifest.epoch, manifest.size);
            marks.openings = self.token.into_iter().collect();
            (marks.stored, marks.durable) = (stored, marks.durable.min(last));
            marks.sent = stored;
        });
        confirmed.map(drop)
    }
}

/// Reads the volume that `owner` has just claimed.
pub async fn recover(
    host: &Host,
    owner: &Owner,
    manifest: &Manifest,
) -> catalog::Result<Recovered> {
    let volume = owner.volume();
    let checkpoints = host.catalog.objects().checkpoints(volume.id).await?;
    catalog::recover(&host.catalog, volume, manifest, &checkpoints).await
}

/// Claims a volume that has been released, and reads it meanwhile if that gives the very state that
/// was released. `None` if it has not been, or another host comes first.
pub async fn claim_released(
    host: &Host,
    volume: &VolumeRecord,
) -> catalog::Result<Option<(Owner, Option<Recovered>)>> {
    let catalog = &host.catalog;
    // This probes the store meanwhile. Making the claim reports a probe that failed.
    let (info, checkpoints, _) = futures::join!(
        catalog.names().volume_info(volume.clone()),
        catalog.objects().checkpoints(volume.id),
        catalog.create_only_works()
    );
    let (info, checkpoints) = (info?, checkpoints?);
    if !info.is_released() {
        return Ok(None);
    }
    let (owner, recovered) = futures::join!(
        Owner::claim_released(catalog, &info, host.id()),
        catalog::recover(catalog, volume, &info.manifest, &checkpoints)
    );
    let is_whole = |found: &Recovered| found.head.position.seq == info.manifest.floor;
    Ok(owner?.map(|owner| (owner, recovered.ok().filter(is_whole))))
}
