//! Finds the images and volumes to examine, and gives a name back to each that has lost its pointer
//! or its record.

use std::collections::BTreeSet;

use super::finding::{Finding, Remedy, Stored};
use super::remains::{self, Streams};
use crate::catalog::error::{Error, Result, if_intact};
use crate::catalog::handle::Catalog;
use crate::catalog::inventory::{Stock, take_stock};
use crate::catalog::keys::{self, Pointer};
use crate::catalog::naming::made_up_name;
use crate::catalog::source::Source;
use crate::format::record::{Manifest, StreamKind, Subject};
use crate::format::{Name, Revision, StreamId};

/// An image or a volume, as it is once the survey's findings have been carried out.
pub struct Target {
    pub stream: StreamId,
    pub source: Source,
    pub subject: Subject,
    /// A pointer shows that the stream has reached this revision.
    pub reached: Revision,
    /// What the subject lacks, if it had to be made up.
    pub lost: Option<&'static str>,
}

impl Target {
    fn new(stream: StreamId, subject: Subject) -> Option<Self> {
        let (kind, name) = subject.name()?;
        Some(Self {
            stream,
            source: Source::of(kind, name),
            subject,
            reached: Revision::default(),
            lost: None,
        })
    }

    fn of(manifest: Manifest) -> Option<Self> {
        Self::new(manifest.subject.stream()?, manifest.subject)
    }
}

/// What is wrong with the names, and the images and volumes to examine, each after its ancestors.
pub async fn survey(
    catalog: &Catalog,
    only: Option<&Source>,
) -> Result<(Vec<Finding>, Vec<Target>)> {
    catalog.require_store().await?;
    if let Some(only) = only
        && let Some(target) = intact(catalog, only).await?
    {
        return Ok((Vec::new(), vec![target]));
    }
    let mut survey = Survey {
        catalog,
        streams: &take_stock(catalog).await?,
        given: BTreeSet::new(),
        findings: Vec::new(),
    };
    let mut targets = Vec::new();
    for (&stream, stock) in survey.streams {
        match survey.examine(stream, stock).await {
            Ok(target) => targets.extend(target),
            Err(error) => {
                let source = survey.source_of(stream, stock);
                survey.findings.push(Finding::too_new(&source, error)?);
            }
        }
    }
    let depth = |target: &Target| match &target.subject {
        Subject::Volume(volume) => 1 + volume.ancestry.len(),
        _ => 0,
    };
    targets.sort_by_key(|target| (depth(target), target.source.clone()));

    let wanted = |source: &Source| match (only, source) {
        (Some(Source::Either(name)), Source::Image(other) | Source::Volume(other))
        | (Some(Source::Snapshot(name, _)), Source::Volume(other)) => name == other,
        _ => only.is_none_or(|only| only == source),
    };
    let mut findings = survey.findings;
    findings.retain(|finding| wanted(&finding.source));
    targets.retain(|target| wanted(&target.source));
    if let Some(only) = only.filter(|_| findings.is_empty() && targets.is_empty()) {
        catalog.names().resolve(only).await?;
    }
    Ok((findings, targets))
}

/// A source whose own name leads to its manifest, which spares a list of the whole store.
async fn intact(catalog: &Catalog, source: &Source) -> Result<Option<Target>> {
    let names = catalog.names();
    let found = match source {
        Source::Image(name) => names.find(StreamKind::Image, name).await,
        Source::Volume(name) | Source::Snapshot(name, _) => {
            names.find(StreamKind::Volume, name).await
        }
        Source::Either(name) => futures::try_join!(
            names.find(StreamKind::Image, name),
            names.find(StreamKind::Volume, name)
        )
        .map(|(image, volume)| image.xor(volume)),
    };
    Ok(if_intact(found)?.flatten().and_then(Target::of))
}

struct Survey<'a> {
    catalog: &'a Catalog,
    streams: &'a Streams,
    /// The names that this survey has given out.
    given: BTreeSet<Source>,
    findings: Vec<Finding>,
}

impl Survey<'_> {
    fn source_of(&self, stream: StreamId, stock: &Stock) -> Source {
        match stock.pointers.last() {
            Some(pointer) => Source::of(pointer.kind, &pointer.name),
            None => Source::Either(made_up_name(stream)),
        }
    }

    /// `None` for a stream that is being made or removed, or is only late writes.
    async fn examine(&mut self, stream: StreamId, stock: &Stock) -> Result<Option<Target>> {
        let newest = if_intact(self.catalog.manifests(stream).newest().await)?;
        if (newest.as_ref())
            .is_some_and(|newest| stock.is_only_late_writes(stream, newest.as_ref()))
        {
            return Ok(None);
        }
        let mut target = match newest {
            Some(Some(manifest)) => {
                let revision = manifest.revision;
                let Some(target) = Target::of(manifest) else {
                    return Ok(None);
                };
                self.require_pointer(target, revision).await?
            }
            Some(None) if stock.has_intent || self.is_gone(stream, stock).await? => None,
            _ => self.reconstruct(stream, stock).await?,
        };
        if let Some(target) = &mut target {
            let own = stock
                .pointers
                .iter()
                .filter(|it| is_for(it, &target.subject));
            target.reached = own.map(|it| it.revision).max().unwrap_or_default();
        }
        Ok(target)
    }

    /// Whether a stream with no manifest has been purged since it was listed, or never existed.
    async fn is_gone(&self, stream: StreamId, stock: &Stock) -> Result<bool> {
        for pointer in &stock.pointers {
            if if_intact(self.catalog.names().judge(pointer).await)?.is_none() {
                return Ok(false);
            }
        }
        let folders = [keys::objects(stream), keys::checkpoints(stream)];
        let stored = self.catalog.list_keys(&keys::stream(stream)).await?;
        Ok(!(stored.iter()).any(|key| folders.iter().any(|folder| key.starts_with(folder))))
    }

    async fn require_pointer(
        &mut self,
        mut target: Target,
        revision: Revision,
    ) -> Result<Option<Target>> {
        let Some((kind, name)) = target.subject.name() else {
            return Ok(None);
        };
        let (stream, name) = (target.stream, name.clone());
        let listed = &self.streams[&stream].pointers;
        if listed.iter().any(|it| is_for(it, &target.subject)) {
            return Ok(Some(target));
        }
        // The stream may have been renamed or removed since the pointers were listed.
        let pointers = self.catalog.names().pointers(kind, &name).await?;
        let now = if_intact(self.catalog.manifests(stream).newest().await)?.flatten();
        if pointers.iter().any(|it| it.stream == stream) {
            return Ok(Some(target));
        }
        if now.is_none_or(|now| now.subject != target.subject) {
            return Ok(None);
        }
        let pointer = Pointer {
            kind,
            name: name.clone(),
            stream,
            revision,
        };
        let (key, absent) = (pointer.key(), Stored::<()>::Absent);
        let (remedy, action) = if self.give(kind, &name).await? {
            (Remedy::Point(pointer), "write it again".to_owned())
        } else {
            let name = made_up_name(stream);
            target.source = Source::of(kind, &name);
            target.subject = target.subject.renamed(name.clone());
            let action = format!("name it {name}, since its own name has been used again");
            (Remedy::Rename(stream, name), action)
        };
        let finding = Finding::new(&target.source, &key, &absent, remedy, action);
        self.findings.push(finding.blocking(true));
        Ok(Some(target))
    }

    /// Whether a name is free. From now on it is not.
    async fn give(&mut self, kind: StreamKind, name: &Name) -> Result<bool> {
        let is_free = matches!(
            if_intact(self.catalog.names().find(kind, name).await)?,
            Some(None)
        );
        Ok(is_free && self.given.insert(Source::of(kind, name)))
    }

    /// For a stream whose newest manifest is lost. The audit or the restart writes a new one.
    async fn reconstruct(&mut self, stream: StreamId, stock: &Stock) -> Result<Option<Target>> {
        let newest_pointer = stock.pointers.iter().max_by_key(|it| it.revision);
        let found = remains::subject_of(self.catalog, self.streams, stream, newest_pointer).await?;
        let Some((mut subject, lost)) = found.filter(|_| !stock.stored.is_empty()) else {
            if !stock.pointers.is_empty() {
                let action = "its data is lost too; restore it from a backup, or remove it";
                let (key, absent) = (keys::manifests(stream), Stored::<()>::Absent);
                let source = self.source_of(stream, stock);
                let finding = Finding::new(&source, &key, &absent, Remedy::None, action);
                self.findings.push(finding.blocking(true));
            }
            return Ok(None);
        };
        let (kind, name) = subject
            .name()
            .ok_or_else(|| Error::missing(&keys::manifests(stream)))?;
        let is_pointed_at = stock.pointers.iter().any(|it| is_for(it, &subject));
        if !is_pointed_at && !self.give(kind, name).await? {
            subject = subject.renamed(made_up_name(stream));
        }
        Ok(Target::new(stream, subject).map(|target| Target { lost, ..target }))
    }
}

fn is_for(pointer: &Pointer, subject: &Subject) -> bool {
    subject.name() == Some((pointer.kind, &pointer.name))
}
