//! Makes a saved state of a stopped VM's volume and memory.

use std::fs::File;
use std::sync::Arc;

use futures::FutureExt;

use super::pipeline::{self, CHUNK_BYTES, Sink};
use super::raw::{find_data, read_range, whole_sectors};
use super::{Error, Progress, Result, read_view};
use crate::catalog::{Catalog, ImageWriter, Source, View};
use crate::format::Name;
use crate::format::record::{ImageRecord, Labels};
use crate::format::saved::{SavedVm, memory_offset};

/// What is left of a VM after its QEMU has been stopped.
pub struct StoppedVm {
    pub volume: Name,
    /// The guest's memory, and then its devices.
    pub memory: File,
    pub vm: SavedVm,
}

/// Stores the VM as the image `name`, in place of any earlier state, unless `stop` ends first.
pub async fn save_state(
    catalog: &Catalog,
    name: &Name,
    stopped: StoppedVm,
    progress: Arc<dyn Progress>,
    stop: impl Future<Output = ()>,
) -> Result<ImageRecord> {
    let StoppedVm { volume, memory, vm } = stopped;
    let view = View::open(catalog, &Source::Volume(volume)).await?;
    let copy = async {
        let mut writer = ImageWriter::begin_replacing(catalog, name).await?;
        let (stop, start) = (stop.shared(), memory_offset(view.size));
        let write = async {
            let disk = async |sink| read_view(&view, sink).await;
            pipeline::feed(&mut writer, &progress, None, disk, stop.clone()).await?;
            writer.begin_memory(vm.clone()).await?;
            let length = vm.total_bytes();
            let memory = async |sink| read_memory(memory, length, start, sink).await;
            pipeline::feed(&mut writer, &progress, None, memory, stop).await
        };
        if let Err(error) = write.await {
            writer.abort().await;
            return Err(error);
        }
        // What a guest reads as it wakes is nothing like a boot, so it has no relatives.
        let labels = Labels {
            family: Some(name.to_string()),
            ..Labels::default()
        };
        let sealed = writer.seal(view.size, view.source.sector_size(), labels, view.image());
        Ok::<_, Error>(sealed.await?)
    };
    let copied = copy.await;
    view.close().await;
    copied
}

async fn read_memory(file: File, length: u64, start: u64, sink: Sink) -> Result<()> {
    let data = find_data(&file, length)?;
    sink.progress().stage("saving memory", Some(data.bytes()));
    let file = Arc::new(file);
    for range in data.split(CHUNK_BYTES as u64) {
        let (file, offset, bytes) = (Arc::clone(&file), range.start, range.end - range.start);
        let read = move || Ok(whole_sectors(read_range(&file, range)?));
        sink.submit(start + offset, read).await?;
        sink.progress().advance(bytes);
    }
    Ok(())
}
