//! Moves an image's recorded boots between the store and CSV files.

use std::fs::{self, File};
use std::io::BufWriter;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;

use super::csv;
use crate::catalog::Catalog;
use crate::format::record::ImageRecord;
use crate::format::trace::{About, Recording};
use crate::prefetch::boot::{BootStore, KEPT_BOOTS, train};
use crate::util::size::Size;

/// Checks every file, and then stores the last [`KEPT_BOOTS`] of them.
pub async fn add(catalog: &Catalog, image: &ImageRecord, files: &[PathBuf]) -> Result<()> {
    let (name, size, mut recordings) = (&image.name, Size(image.size), Vec::new());
    for (index, read) in csv::read_files(files).enumerate() {
        let (path, trace) = read?;
        ensure!(
            trace.reads().any(|read| read.offset < image.size),
            "{}: none of its requests reads image {name}, which is {size}",
            path.display(),
        );
        if files.len() - index <= KEPT_BOOTS {
            let source = path.file_name().unwrap_or_default().display().to_string();
            recordings.push(Recording {
                about: About {
                    source,
                    started: Timestamp::now(),
                    preload: None,
                    latency_us: None,
                },
                missed: vec![false; trace.events.len()],
                stalls: Vec::new(),
                trace,
            });
        }
    }
    let store = BootStore::of(catalog, image.id);
    store.add_boots(&recordings).await?;
    Ok(train::require_alive(catalog, image).await?)
}

/// Writes each boot to a file in `dir`, without the time that it waited, and returns the paths.
pub async fn export(catalog: &Catalog, image: &ImageRecord, dir: &Path) -> Result<Vec<PathBuf>> {
    let (name, store) = (&image.name, BootStore::of(catalog, image.id));
    let traces = store.boots(KEPT_BOOTS, |boot| boot.unstalled()).await?;
    ensure!(!traces.is_empty(), "image {name} has no recorded boots");
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let write = |(number, trace): (u32, _)| {
        let path = dir.join(format!("{name}-{number:03}.csv"));
        (File::create(&path).and_then(|file| csv::write_csv(trace, BufWriter::new(file))))
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    };
    (1..).zip(&traces).map(write).collect()
}
