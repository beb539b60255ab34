//! Beginning an epoch: the manifest that says where the earlier ones ended, and which log feeds it.
//!
//! Each try has a random *opening*, which goes into the log's marks before it goes into the
//! manifest. A manifest with an opening that the marks lack was written from another state directory.

use std::io;

use super::host::Host;
use super::local_logs::LocalLog;
use super::upload::Head;
use crate::catalog::{self, Owner, Recovered};
use crate::format::record::{KEPT_EPOCHS, Manifest, Term, VolumeRecord};
use crate::format::{LogSeq, Position, Seq, Token};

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

    /// Ends the earlier epochs at `head`. Until this returns, a late upload could lengthen the stream.
    pub async fn commit(&self, owner: &Owner, from: Position, head: Head) -> catalog::Result<()> {
        let begun = owner.commit(|manifest| {
            let unchanged = (manifest.last_write).filter(|&(_, last)| last == head.log_seq);
            manifest.last_write = unchanged.or(Some((head.position.epoch, head.log_seq)));
            self.begin(manifest, from, head.position.seq);
            Ok(())
        });
        begun.await
    }

    /// Makes a manifest begin this epoch after object `last`. Recovery starts at the checkpoint
    /// `from` or a later one.
    pub fn begin(&self, manifest: &mut Manifest, from: Position, last: Seq) {
        let lineage = &mut manifest.lineage;
        lineage.retain(|start| start.seq <= last);
        let needed = lineage.iter().rposition(|start| start.seq <= from.seq);
        let spare = lineage.len().saturating_sub(KEPT_EPOCHS);
        lineage.drain(..needed.unwrap_or(0).min(spare));
        lineage.push(Position {
            epoch: manifest.epoch,
            seq: last.next(),
        });
        let terms = &mut manifest.terms;
        terms.extend(manifest.claim.iter().map(|claim| Term {
            epoch: manifest.epoch,
            host: claim.host.id,
            writer: manifest.writer,
        }));
        terms.drain(..terms.len().saturating_sub(KEPT_EPOCHS));
        manifest.floor = last;
        manifest.log = Some(self.log.token);
        manifest.opening = self.token;
        manifest.displaced = None;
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

/// Reads a volume that no other host can change any more.
pub async fn recover(
    host: &Host,
    volume: &VolumeRecord,
    manifest: &Manifest,
) -> catalog::Result<Recovered> {
    let checkpoints = host.catalog.objects().checkpoints(volume.id).await?;
    catalog::recover(&host.catalog, volume, manifest, &checkpoints).await
}
