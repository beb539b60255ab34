//! Gives a stream a new manifest, when its own is lost or a volume's run of objects has a hole.
//!
//! A volume restarts from the longest whole prefix. Every other state that can still be read
//! becomes a snapshot, so that the collector deletes none of it.

use super::finding::{needs_force, point_ahead, set_aside};
use super::mended::Mended;
use super::rebuild::{History, apply_across_gaps};
use super::remains::{newest_named, used_size};
use super::step::{Outcome, RepairOptions, Step};
use super::survey::Target;
use crate::catalog::error::{Error, Result, if_intact};
use crate::catalog::handle::Catalog;
use crate::catalog::keys;
use crate::catalog::owner::Owner;
use crate::catalog::publish::put_image_hint;
use crate::catalog::recover::{UPLOAD_WINDOW, lacks_history};
use crate::catalog::source::{Resolved, Source};
use crate::catalog::view::View;
use crate::format::checkpoint::Checkpoint;
use crate::format::record::{
    Claim, ImageRecord, Keeps, Manifest, Origin, Phase, Snapshot, Subject, VolumeRecord,
};
use crate::format::{Epoch, Name, Position, Revision, Seq, Token};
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
    manifest_lost: bool,
}

/// What is left of a stream's manifests.
struct Basis {
    in_force: Option<Manifest>,
    /// The manifest in force, or else the newest that can be read.
    known: Option<Manifest>,
    /// The highest revision that there is any sign of.
    last: Revision,
    /// The keys of the manifests that are newer than `known`.
    damaged: Vec<String>,
}

impl Basis {
    async fn of(mended: &Mended<'_>, target: &Target) -> Result<Self> {
        let manifests = mended.catalog.manifests(target.stream);
        // In this order, so that a manifest that is written meanwhile makes the repair's write fail.
        let listed = manifests.list().await?;
        let in_force = mended.manifest(target.stream).await?;
        let known = match &in_force {
            Some(manifest) => Some(manifest.clone()),
            None => newest_named(mended.catalog, target.stream).await?,
        };
        let known_revision = known.as_ref().map(|it| it.revision).unwrap_or_default();
        let damaged = listed.iter().copied().filter(|it| *it > known_revision);
        Ok(Self {
            damaged: manifests.keys(damaged),
            last: (listed.into_iter().chain([known_revision])).fold(target.reached, Revision::max),
            in_force,
            known,
        })
    }
}

/// `None` if the target opens, or will once its checkpoints are mended.
pub async fn repair(
    mended: &Mended<'_>,
    target: &Target,
    options: &RepairOptions,
    run: Token,
) -> Result<Option<Step>> {
    let basis = match Basis::of(mended, target).await {
        // The audit has reported what a newer foreblk wrote.
        Err(error) if error.is_damage() => return Ok(None),
        basis => basis?,
    };
    let step = match &target.subject {
        _ if basis.in_force.as_ref().is_some_and(Manifest::is_tombstone) => None,
        Subject::Volume(volume) => restart_volume(mended, volume, &basis, options, run).await?,
        Subject::Image(image) if basis.in_force.is_none() => {
            rewrite_image(mended, image, &basis, options, run).await?
        }
        _ => None,
    };
    Ok(step.map(|step| {
        let lost = Vec::from_iter(step.lost.as_deref().into_iter().chain(target.lost));
        let lost = Some(lost.join("; ")).filter(|lost| !lost.is_empty());
        Step { lost, ..step }
    }))
}

async fn set_all_aside(catalog: &Catalog, run: Token, keys: &[String]) -> Result<()> {
    for key in keys {
        if let Some(bytes) = catalog.load(key, |bytes| Ok(bytes.clone())).await? {
            set_aside(catalog, run, key, bytes).await?;
        }
    }
    Ok(())
}

async fn rewrite_image(
    mended: &Mended<'_>,
    image: &ImageRecord,
    basis: &Basis,
    options: &RepairOptions,
    run: Token,
) -> Result<Option<Step>> {
    if mended.is_gone(image.id).await? {
        return Ok(None);
    }
    let mut step = Step {
        source: Source::Image(image.name.clone()),
        key: keys::manifests(image.id),
        problem: "has lost the newest manifest".into(),
        action: "write a new manifest for the image".into(),
        lost: None,
        outcome: Outcome::Planned,
    };
    if options.dry_run {
        return Ok(Some(step));
    }
    let catalog = mended.catalog;
    let manifest = Manifest {
        revision: basis.last.next(),
        ..Manifest::new(Subject::Image(image.clone()), image.size)
    };
    set_all_aside(catalog, run, &basis.damaged).await?;
    point_ahead(catalog, image.id, &manifest).await?;
    if !catalog.manifests(image.id).append(&manifest).await? {
        return Err(Error::Contended(format!("image {}", image.name)));
    }
    put_image_hint(catalog, Some(image)).await;
    step.outcome = Outcome::Done;
    Ok(Some(step))
}

async fn restart_volume(
    mended: &Mended<'_>,
    volume: &VolumeRecord,
    basis: &Basis,
    options: &RepairOptions,
    run: Token,
) -> Result<Option<Step>> {
    let catalog = mended.catalog;
    // This tells damage from what a writer and its collector do meanwhile.
    let (source, resolved) = (
        Source::Volume(volume.name.clone()),
        Resolved::Volume(volume.clone()),
    );
    match View::open_resolved(catalog, &source, resolved).await {
        Ok(view) => {
            view.close().await;
            if basis.in_force.is_some() {
                return Ok(None);
            }
        }
        Err(error) if error.is_repairable() || matches!(error, Error::Unknown { .. }) => {}
        Err(error) if error.is_damage() => return Ok(None),
        Err(error) => return Err(error),
    }
    let Some(mut planned) = plan(mended, volume, basis).await? else {
        return Ok(None);
    };
    if mended.is_gone(volume.id).await? {
        return Ok(None);
    }

    let server = possible_server(catalog, &planned, basis, options);
    if let Some(claim) = server.as_ref().filter(|_| !options.force) {
        planned.step.outcome = Outcome::Unrepaired;
        planned.step.action = needs_force(&claim.host.name, &planned.step.action);
    }
    if options.dry_run || planned.step.outcome == Outcome::Unrepaired {
        return Ok(Some(planned.step));
    }

    let mut taken = Manifest {
        revision: basis.last.next(),
        is_first: true,
        writer: Token::random(),
        epoch: planned.epoch.next(),
        ..planned.manifest
    };
    if taken.phase != Phase::Replica {
        // If the repair is interrupted, the next must be forced too.
        taken.phase = Phase::Held;
        taken.displaced = server;
        taken.claim = Some(Claim {
            host: options.host.clone(),
            since: catalog.clock().wall(),
        });
    }
    set_all_aside(catalog, run, &basis.damaged).await?;
    point_ahead(catalog, volume.id, &taken).await?;
    let changed = || Error::Contended(format!("volume {}", volume.name));
    let owner = Owner::take(catalog, volume, taken).await?;
    let owner = owner.ok_or_else(changed)?;
    // Only what is read after the take has all that an earlier owner reported as stored.
    let plan = plan(mended, volume, basis).await?.ok_or_else(changed)?;
    carry_out(catalog, &owner, plan, run).await.map(Some)
}

/// The host that may be serving a volume, and that a repair would fence.
fn possible_server(
    catalog: &Catalog,
    planned: &Plan,
    basis: &Basis,
    options: &RepairOptions,
) -> Option<Claim> {
    if planned.manifest.phase == Phase::Replica {
        return None;
    }
    // Any host may have written the manifest that is lost.
    let Some(manifest) = basis.in_force.as_ref().filter(|_| !planned.manifest_lost) else {
        return Some(Claim::by_unknown_host(catalog.clock().wall()));
    };
    let is_served_here = (manifest.volume()).is_some_and(|it| options.served.contains(&it.name));
    let mut claims = manifest.claim.iter().chain(&manifest.displaced);
    (claims.find(|claim| claim.host.id != options.host.id || is_served_here)).cloned()
}

async fn carry_out(catalog: &Catalog, owner: &Owner, plan: Plan, run: Token) -> Result<Step> {
    set_all_aside(catalog, run, &plan.damaged).await?;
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
            writer: manifest.writer,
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

async fn plan(mended: &Mended<'_>, volume: &VolumeRecord, basis: &Basis) -> Result<Option<Plan>> {
    let (catalog, stream) = (mended.catalog, volume.id);
    let base = basis.known.clone();
    let history = History::list(mended, stream, base.as_ref()).await?;
    let listed = history.objects.union(&history.checkpoints);
    let known_epoch = base.as_ref().map(|it| it.epoch).unwrap_or_default();
    let data_epoch = listed.map(|at| at.epoch).max().unwrap_or_default();
    // Each lost manifest may have begun an epoch, whose owner may still be uploading.
    let lost_epochs = basis.last.0 - base.as_ref().map_or(0, |it| it.revision.0);
    let lost_epochs = lost_epochs % Revision::FIRST_OF_COPY.0;
    let epoch = Epoch(known_epoch.0 + lost_epochs).max(data_epoch);
    // Data of a later epoch shows that a lost manifest was a failover.
    let replica =
        (base.as_ref()).is_some_and(|it| it.phase == Phase::Replica && data_epoch <= it.epoch);

    // A replicator writes a checkpoint before its objects.
    let suits = |checkpoint: &Checkpoint| !replica || history.is_whole(checkpoint);
    let origin = volume.ancestry.first();
    let Some(mut head) = history.start(mended, Seq(u64::MAX), origin, suits).await? else {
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
    let manifest_lost =
        (basis.in_force.as_ref()).is_none_or(|m| lacks_history(m, &history.objects, &head));
    if !has_hole && !manifest_lost {
        return Ok(None);
    }

    let beyond = (!later.is_empty()).then(|| {
        let mut beyond = head.clone();
        apply_across_gaps(&mut beyond, later);
        beyond
    });
    let subject = Subject::Volume(volume.clone());
    let mut manifest = Manifest {
        last_write: None,
        subject: subject.clone(),
        ..base.unwrap_or_else(|| Manifest::new(subject, 0))
    };
    manifest.release(floor);
    if replica {
        manifest.phase = Phase::Replica;
    }
    let (mut problems, mut lost) = (Vec::new(), Vec::new());
    let mut key = keys::manifests(stream);
    if manifest_lost {
        let inherited = inherited_size(catalog, origin).await?;
        let used = used_size(&beyond.as_ref().unwrap_or(&head).layout).max(used_size(&head.layout));
        manifest.size = manifest.size.max(inherited);
        if manifest.size < used.max(1) {
            manifest.size = used.max(1).next_multiple_of(SIZE_STEP);
        }
        find_snapshots(mended, volume, &history, &mut manifest).await?;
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
    let mut damaged = Vec::from_iter(unreadable.into_iter().map(|at| keys::object_at(stream, at)));
    // Recovery did not start from these, so they cannot be read.
    let passed_over = history.current(&history.checkpoints).into_iter();
    for at in passed_over.filter(|at| at.seq > after && !replica) {
        damaged.extend(keys::with_mirror(keys::checkpoint(stream, at)));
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
        manifest_lost,
    }))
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
    mended: &Mended<'_>,
    volume: &VolumeRecord,
    history: &History,
    manifest: &mut Manifest,
) -> Result<()> {
    let catalog = mended.catalog;
    let holds = if_intact(catalog.holds().live(volume.id).await)?.unwrap_or_default();
    let mut known = std::mem::take(&mut manifest.snapshots);
    for &at in &history.checkpoints {
        let checkpoint = mended.checkpoint(volume.id, at).await?;
        // A replicator writes a checkpoint before its objects. Any other checkpoint that lacks an
        // object is damaged, and keeps the rest.
        let is_partial = checkpoint.is_some_and(|checkpoint| !history.is_whole(&checkpoint));
        if is_partial && manifest.phase == Phase::Replica {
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
        created: catalog.clock().wall(),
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
