//! Gives a volume a new manifest, when its own is lost or its run of objects has a hole.
//!
//! The volume restarts from the longest whole prefix. Every other state that can still be read
//! becomes a snapshot, so that the collector deletes none of it.

use super::audit::Auditor;
use super::rebuild::{History, apply_across_gaps};
use super::{Outcome, RepairOptions, Step};
use crate::catalog::create::first_manifest;
use crate::catalog::manifests::decode_at;
use crate::catalog::recover::lacks_history;
use crate::catalog::{
    Catalog, Error, Owner, Resolved, Result, Source, UPLOAD_WINDOW, View, keys, mirror,
};
use crate::format::checkpoint::Checkpoint;
use crate::format::record::{Claim, Keeps, Manifest, Origin, Phase, Snapshot, VolumeRecord};
use crate::format::{Epoch, Layout, Name, Position, Seq, Token};
use crate::util::size::Size;

/// A size that has to be guessed is rounded up to this.
const SIZE_STEP: u64 = 1 << 20;

struct Plan {
    step: Step,
    manifest: Manifest,
    head: Checkpoint,
    /// The state with the objects beyond the hole, if there are any.
    beyond: Option<Checkpoint>,
    /// Damaged keys that the next prune deletes.
    damaged: Vec<String>,
    /// The highest epoch in any key.
    epoch: Epoch,
}

/// `None` if the volume opens, or will once its checkpoints are mended.
pub async fn repair(
    auditor: &Auditor<'_>,
    volume: &VolumeRecord,
    options: &RepairOptions,
    run: Token,
) -> Result<Option<Step>> {
    let catalog = auditor.catalog;
    // This tells damage from what a writer and its collector do meanwhile.
    match View::open(catalog, &Source::Volume(volume.name.clone())).await {
        Ok(view) => {
            view.close().await;
            return Ok(None);
        }
        Err(error) if error.is_repairable() || matches!(error, Error::Unknown { .. }) => {}
        Err(error) if error.is_damage() => return Ok(None),
        Err(error) => return Err(error),
    }
    let claim = catalog.names().newest_claim(volume.id).await?;
    let (claimed, claim) = claim.map_or((Epoch(0), None), |(epoch, claim)| (epoch, Some(claim)));
    let replica = claim.as_ref().is_some_and(|claim| claim.replicating);
    let Some(mut planned) = plan(auditor, volume, replica).await? else {
        return Ok(None);
    };
    if auditor.is_gone(volume).await? {
        return Ok(None);
    }

    let is_free = |m: &Manifest| m.phase != Phase::Held && m.epoch >= claimed;
    let free = replica
        || auditor
            .manifest(volume.id)
            .await?
            .as_ref()
            .is_some_and(is_free);
    let is_other = |claim: &Claim| claim.host.id != options.host.id;
    let server = claim.filter(|c| !free && (is_other(c) || options.served.contains(&volume.name)));
    if let Some(Claim { host, .. }) = server.filter(|_| !options.force) {
        planned.step.outcome = Outcome::Unrepaired;
        planned.step.action = format!(
            "{} may be serving the volume; detach it there, or pass --force to take it and {}",
            host.name, planned.step.action
        );
    }
    if options.dry_run || planned.step.outcome == Outcome::Unrepaired {
        return Ok(Some(planned.step));
    }

    let epoch = planned.epoch.max(claimed).next();
    let owner = Owner::seize(catalog, volume, &options.host, epoch, planned.manifest).await?;
    // Only what is read after the claim has all that an earlier owner reported as stored.
    let Some(plan) = plan(auditor, volume, replica).await? else {
        return Err(Error::Invalid(format!(
            "volume {} changed during its repair; run the command again",
            volume.name
        )));
    };
    carry_out(catalog, &owner, plan, run).await.map(Some)
}

async fn carry_out(catalog: &Catalog, owner: &Owner, plan: Plan, run: Token) -> Result<Step> {
    for key in &plan.damaged {
        if let Some(bytes) = catalog.load(key, |bytes| Ok(bytes.clone())).await? {
            super::finding::set_aside(catalog, run, key, bytes).await?;
        }
    }
    let head = plan.head.position;
    if head.seq > Seq(0) {
        catalog.objects().put_checkpoint(&plan.head).await?;
    }
    let next = Position {
        epoch: owner.epoch(),
        seq: head.seq.next(),
    };
    let restarted = owner.commit(|manifest| {
        *manifest = Manifest {
            epoch: manifest.epoch,
            revision: manifest.revision,
            lineage: Vec::from_iter([head, next].into_iter().filter(|at| at.seq > Seq(0))),
            floor: head.seq,
            ..plan.manifest
        };
        Ok(())
    });
    restarted.await?;
    // Under the old manifest, recovery would start from this. While its snapshot lacks it, nothing
    // is pruned, and another repair rebuilds it.
    if let Some(beyond) = &plan.beyond {
        catalog.objects().put_checkpoint(beyond).await?;
    }
    Ok(Step {
        outcome: Outcome::Done,
        ..plan.step
    })
}

async fn plan(auditor: &Auditor<'_>, volume: &VolumeRecord, replica: bool) -> Result<Option<Plan>> {
    let (catalog, stream) = (auditor.catalog, volume.id);
    let in_force = auditor.manifest(stream).await?;
    if (in_force.as_ref()).is_some_and(|manifest| manifest.phase == Phase::Removed) {
        return Ok(None);
    }
    let (base, mut damaged, manifest_epoch) = newest_readable(catalog, volume).await?;
    let base = in_force.clone().or(base);
    let history = History::list(auditor, stream, base.as_ref()).await?;
    let listed = history
        .objects
        .union(&history.checkpoints)
        .map(|at| at.epoch);
    let epoch = listed.fold(manifest_epoch, Epoch::max);

    // A replicator writes a checkpoint before its objects.
    let suits = |checkpoint: &Checkpoint| !replica || history.is_whole(checkpoint);
    let origin = volume.ancestry.first();
    let Some(mut head) = history.start(auditor, Seq(u64::MAX), origin, suits).await? else {
        return Ok(None);
    };
    let after = head.position.seq;
    let headers = history.headers(catalog, after, Seq(u64::MAX)).await?;
    let in_run = (after.0 + 1..).zip(&headers);
    let run = in_run.take_while(|(seq, h)| h.object.position.seq.0 == *seq);
    let (run, later) = headers.split_at(run.count());
    apply_across_gaps(&mut head, run);

    let end = head.position.seq;
    let hole = history.position_of(end.next());
    let unreadable = |at: &Position| {
        at.seq > end && (later.binary_search_by_key(at, |h| h.object.position)).is_err()
    };
    let unreadable = Vec::from_iter(
        history
            .current(&history.objects)
            .into_iter()
            .filter(unreadable),
    );
    let corrupt = hole.is_some() && unreadable.first() == hole.as_ref();
    let last = history
        .current(&history.objects)
        .pop()
        .unwrap_or_default()
        .seq;
    let floor = base.as_ref().map_or(Seq(0), |manifest| manifest.floor);
    let has_hole = corrupt || end < floor || last.0 > end.0 + UPLOAD_WINDOW;
    let manifest_lost = in_force.is_none_or(|m| lacks_history(&m, &history.objects, &head));
    if !has_hole && !manifest_lost {
        return Ok(None);
    }

    let beyond = (!later.is_empty()).then(|| {
        let mut beyond = head.clone();
        apply_across_gaps(&mut beyond, later);
        beyond
    });
    let phase = if replica {
        Phase::Replica
    } else {
        Phase::Released
    };
    let mut manifest = Manifest {
        phase,
        last_write: None,
        log: None,
        ..base.unwrap_or_else(|| first_manifest(phase, 0))
    };
    let (mut problems, mut lost) = (Vec::new(), Vec::new());
    let mut key = keys::manifests(stream);
    if manifest_lost {
        let inherited = inherited_size(catalog, origin).await?;
        let used = used_size(&beyond.as_ref().unwrap_or(&head).layout).max(used_size(&head.layout));
        manifest.size = manifest.size.max(inherited);
        if manifest.size < used.max(1) {
            manifest.size = used.max(1).next_multiple_of(SIZE_STEP);
        }
        find_snapshots(auditor, volume, &history, &mut manifest).await?;
        problems.push("has lost the newest manifest".to_owned());
        lost.push(format!(
            "any later size than {}, which `volume resize` sets again; the names of snapshots \
             that are now called recovered-*",
            Size(manifest.size)
        ));
    } else {
        key = hole.map_or_else(|| keys::objects(stream), |at| keys::object_at(stream, at));
    }
    if has_hole {
        let state = if corrupt { "is corrupt" } else { "is missing" };
        problems.push(match manifest_lost {
            true => format!("object {} {state}", end.next()),
            false => state.to_owned(),
        });
        lost.push(format!("the writes from object {} on", end.next()));
    }
    if let Some(beyond) = &beyond {
        let name = add_snapshot(catalog, &mut manifest, "after-hole", beyond.position)?;
        lost.push(format!(
            "snapshot {}@{name} keeps the later objects, though the disk never was in that state",
            volume.name
        ));
    }
    lost.push("a host's log of writes that it had not uploaded is set aside, not replayed".into());
    damaged.extend(unreadable.into_iter().map(|at| keys::object_at(stream, at)));
    // Recovery did not start from these, so they cannot be read.
    let passed_over = history.current(&history.checkpoints).into_iter();
    for at in passed_over.filter(|at| at.seq > after && !replica) {
        let key = keys::checkpoint(stream, at);
        damaged.extend([keys::mirror(&key), key]);
    }
    Ok(Some(Plan {
        step: Step {
            source: Source::Volume(volume.name.clone()),
            key,
            problem: problems.join(", and "),
            action: format!("write a new manifest for the volume as of object {end}"),
            lost: Some(lost.join("; ")),
            outcome: Outcome::Planned,
        },
        manifest,
        head,
        beyond,
        damaged,
        epoch,
    }))
}

/// The newest manifest that can be read, the keys of newer ones, and the highest epoch of any.
async fn newest_readable(
    catalog: &Catalog,
    volume: &VolumeRecord,
) -> Result<(Option<Manifest>, Vec<String>, Epoch)> {
    let listed = (catalog
        .objects()
        .positions(&keys::manifests(volume.id), None))
    .await?;
    let (mut damaged, epoch) = (Vec::new(), listed.last().map_or(Epoch(0), |at| at.epoch));
    for &at in listed.iter().rev() {
        let key = keys::manifest(volume.id, at.epoch, at.seq.0);
        match mirror::load(catalog, &key, decode_at(at)).await {
            Ok(Some((manifest, _))) => return Ok((Some(manifest), damaged, epoch)),
            Err(error) if !error.is_repairable() => return Err(error),
            _ => damaged.extend([keys::mirror(&key), key]),
        }
    }
    Ok((None, damaged, epoch))
}

pub fn used_size(layout: &Layout) -> u64 {
    (layout.all_pieces().last()).map_or(0, |piece| piece.end().byte_offset())
}

/// The size of what a volume was cloned from, or 0.
async fn inherited_size(catalog: &Catalog, origin: Option<&Origin>) -> Result<u64> {
    let Some(origin) = origin else {
        return Ok(0);
    };
    let source = match origin.snapshot.clone() {
        Some(snapshot) => Source::Snapshot(origin.name.clone(), snapshot),
        None => Source::Image(origin.name.clone()),
    };
    Ok(match catalog.names().resolve(&source).await {
        Ok(Resolved::Image(image)) if image.id == origin.stream => image.size,
        Ok(Resolved::Snapshot(volume, snapshot)) if volume.id == origin.stream => snapshot.size,
        Err(error @ Error::Store(_)) => return Err(error),
        _ => 0,
    })
}

/// Any checkpoint may be a snapshot's. An older manifest or a hold may have its name.
async fn find_snapshots(
    auditor: &Auditor<'_>,
    volume: &VolumeRecord,
    history: &History,
    manifest: &mut Manifest,
) -> Result<()> {
    let catalog = auditor.catalog;
    let holds = match catalog.holds().live(volume.id).await {
        Err(error) if error.is_repairable() => Vec::new(),
        other => other?,
    };
    let mut known = std::mem::take(&mut manifest.snapshots);
    for &at in &history.checkpoints {
        let checkpoint = auditor.checkpoint(volume.id, at).await?;
        // A replicator writes a checkpoint before its objects, and release 0.1 deletes those and
        // leaves its mirror. Any other that lacks an object is damaged, and keeps the rest.
        let key = keys::checkpoint(volume.id, at);
        if checkpoint.is_some_and(|checkpoint| !history.is_whole(&checkpoint))
            && (manifest.phase == Phase::Replica || catalog.load(&key, |_| Ok(())).await?.is_none())
        {
            known.retain(|snapshot| snapshot.position != at);
            continue;
        }
        let here = known.iter().filter(|snapshot| snapshot.position == at);
        manifest.snapshots.extend(here.cloned());
        let held = holds
            .iter()
            .filter(|hold| hold.keeps == Keeps::Checkpoint(at));
        for name in held.filter_map(|hold| hold.snapshot.as_ref()) {
            if manifest.snapshot(name).is_none() && known.iter().all(|s| s.name != *name) {
                manifest
                    .snapshots
                    .push(snapshot(catalog, manifest, name.clone(), at));
            }
        }
        if manifest.snapshots.iter().all(|other| other.position != at) {
            add_snapshot(catalog, manifest, "recovered", at)?;
        }
    }
    Ok(())
}

fn snapshot(catalog: &Catalog, manifest: &Manifest, name: Name, position: Position) -> Snapshot {
    Snapshot {
        name,
        created: catalog.clock.wall(),
        size: manifest.size,
        position,
    }
}

fn add_snapshot(
    catalog: &Catalog,
    manifest: &mut Manifest,
    why: &str,
    at: Position,
) -> Result<Name> {
    let name = format!("{why}-{}-{}", at.epoch, at.seq).parse::<Name>();
    let name = name.map_err(|error| Error::Invalid(error.to_string()))?;
    if manifest.snapshot(&name).is_none() {
        manifest
            .snapshots
            .push(snapshot(catalog, manifest, name.clone(), at));
    }
    Ok(name)
}
