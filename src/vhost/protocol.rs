//! The vhost-user messages, each turned into a change of the [`Device`].
//!
//! An error ends the connection, and leaves the volume as it was.

use std::fs::File;
use std::io;
use std::sync::Arc;

use vhost::VhostUserMemoryRegionBase;
use vhost::vhost_user::message::{
    VhostTransferStateDirection, VhostTransferStatePhase, VhostUserConfigFlags, VhostUserInflight,
    VhostUserLog, VhostUserMemoryRegion, VhostUserShMemConfig, VhostUserSharedMsg,
    VhostUserSingleMemoryRegion, VhostUserVringAddrFlags, VhostUserVringState,
};
use vhost::vhost_user::{
    Error, GpuBackend, Result, VhostUserBackendReqHandlerMut, VhostUserProtocolFeatures,
};

use super::config::{Features, MAX_QUEUE_SIZE, MAX_QUEUES};
use super::device::Device;
use super::dirty_log::DirtyLog;
use super::journal::{Region, Shape};
use super::memory::MAX_REGIONS;
use super::queue::{Addresses, Settings};
use crate::format::cast::narrow;

fn refusal(reason: impl Into<String>) -> Error {
    Error::ReqHandlerError(io::Error::other(reason.into()))
}

fn unsupported<T>() -> Result<T> {
    Err(Error::InvalidOperation("a feature that was not offered"))
}

fn settings(device: &mut Device, index: impl Into<u32>) -> Result<&mut Settings> {
    let settings = device.queue_to_change(index.into() as usize);
    settings.map_err(Error::ReqHandlerError)
}

fn shape(inflight: &VhostUserInflight) -> Shape {
    Shape {
        queues: inflight.num_queues,
        queue_size: inflight.queue_size,
    }
}

impl VhostUserBackendReqHandlerMut for Device {
    fn set_owner(&mut self) -> Result<()> {
        self.begin_session();
        Ok(())
    }

    fn reset_owner(&mut self) -> Result<()> {
        self.reset_device()
    }

    fn reset_device(&mut self) -> Result<()> {
        self.reset();
        Ok(())
    }

    fn get_features(&mut self) -> Result<u64> {
        Ok(self.offered_features().0)
    }

    fn set_features(&mut self, features: u64) -> Result<()> {
        // QEMU passes on bits of its own transport, which are not ours to refuse.
        self.accept_features(Features(features & self.offered_features().0));
        Ok(())
    }

    fn get_protocol_features(&mut self) -> Result<VhostUserProtocolFeatures> {
        let mut log = VhostUserProtocolFeatures::empty();
        log.set(VhostUserProtocolFeatures::LOG_SHMFD, self.is_migratable());
        Ok(VhostUserProtocolFeatures::MQ
            | log
            | VhostUserProtocolFeatures::CONFIG
            | VhostUserProtocolFeatures::BACKEND_REQ
            | VhostUserProtocolFeatures::INFLIGHT_SHMFD
            | VhostUserProtocolFeatures::CONFIGURE_MEM_SLOTS)
    }

    fn set_protocol_features(&mut self, _features: u64) -> Result<()> {
        Ok(())
    }

    fn get_queue_num(&mut self) -> Result<u64> {
        Ok(MAX_QUEUES.into())
    }

    fn get_config(&mut self, offset: u32, size: u32, _: VhostUserConfigFlags) -> Result<Vec<u8>> {
        Ok(self.read_config(offset as usize, size as usize))
    }

    /// No field is writable. QEMU passes on a guest's attempt, which must not cost it its disk.
    fn set_config(&mut self, _offset: u32, _bytes: &[u8], _: VhostUserConfigFlags) -> Result<()> {
        Ok(())
    }

    fn get_max_mem_slots(&mut self) -> Result<u64> {
        Ok(MAX_REGIONS as u64)
    }

    fn set_mem_table(
        &mut self,
        regions: &[VhostUserMemoryRegion],
        files: Vec<File>,
        _postcopy: Option<bool>,
    ) -> Result<Option<Vec<VhostUserMemoryRegionBase>>> {
        let memory = self.memory_to_grow();
        memory.clear();
        for (region, file) in regions.iter().zip(files) {
            memory.add(region, file).map_err(Error::ReqHandlerError)?;
        }
        Ok(None)
    }

    fn add_mem_region(
        &mut self,
        region: &VhostUserSingleMemoryRegion,
        file: File,
        _postcopy: Option<bool>,
    ) -> Result<Option<VhostUserMemoryRegionBase>> {
        let added = self.memory_to_grow().add(region, file);
        added.map(|()| None).map_err(Error::ReqHandlerError)
    }

    fn remove_mem_region(&mut self, region: &VhostUserSingleMemoryRegion) -> Result<()> {
        let removed = self.memory_to_shrink().remove(region);
        removed.map_err(Error::ReqHandlerError)
    }

    fn get_inflight_fd(&mut self, asked: &VhostUserInflight) -> Result<(VhostUserInflight, File)> {
        let shape = shape(asked);
        let file = shape.create_file().map_err(Error::ReqHandlerError)?;
        let layout = VhostUserInflight::new(shape.bytes(), 0, shape.queues, shape.queue_size);
        self.set_inflight_fd(&layout, file.try_clone().map_err(Error::ReqHandlerError)?)?;
        Ok((layout, file))
    }

    fn set_inflight_fd(&mut self, layout: &VhostUserInflight, file: File) -> Result<()> {
        let region = Region::map(file, layout.mmap_offset, shape(layout), self.faults());
        self.set_shared_journals(region.map_err(Error::ReqHandlerError)?);
        Ok(())
    }

    fn set_vring_num(&mut self, index: u32, size: u32) -> Result<()> {
        if !size.is_power_of_two() || size > MAX_QUEUE_SIZE.into() {
            return Err(refusal(format!(
                "a queue's size must be a power of two up to {MAX_QUEUE_SIZE}, not {size}"
            )));
        }
        settings(self, index)?.size = narrow(size);
        Ok(())
    }

    fn set_vring_addr(
        &mut self,
        index: u32,
        _flags: VhostUserVringAddrFlags,
        descriptors: u64,
        used: u64,
        available: u64,
        _log: u64,
    ) -> Result<()> {
        settings(self, index)?.addresses = Addresses {
            descriptors,
            available,
            used,
        };
        Ok(())
    }

    fn set_vring_base(&mut self, index: u32, base: u32) -> Result<()> {
        settings(self, index)?.base = u16::try_from(base).map_err(|_| Error::InvalidParam)?;
        Ok(())
    }

    fn get_vring_base(&mut self, index: u32) -> Result<VhostUserVringState> {
        let base = self
            .stop_queue(index as usize)
            .map_err(Error::ReqHandlerError)?;
        Ok(VhostUserVringState::new(index, base.into()))
    }

    fn set_vring_kick(&mut self, index: u8, event: Option<File>) -> Result<()> {
        let event = event.ok_or_else(|| refusal("a queue needs a kick descriptor"))?;
        let enable = self.enables_on_kick();
        let settings = settings(self, index)?;
        settings.kick = Some(Arc::new(event));
        settings.enabled |= enable;
        Ok(())
    }

    fn set_vring_call(&mut self, index: u8, event: Option<File>) -> Result<()> {
        settings(self, index)?.call = event.map(Arc::new);
        Ok(())
    }

    fn set_vring_err(&mut self, index: u8, event: Option<File>) -> Result<()> {
        settings(self, index)?.error = event.map(Arc::new);
        Ok(())
    }

    fn set_vring_enable(&mut self, index: u32, enable: bool) -> Result<()> {
        (self.set_enabled(index as usize, enable)).map_err(Error::ReqHandlerError)
    }

    fn set_gpu_socket(&mut self, _: GpuBackend) -> Result<()> {
        unsupported()
    }

    fn get_shared_object(&mut self, _: VhostUserSharedMsg) -> Result<File> {
        unsupported()
    }

    fn set_device_state_fd(
        &mut self,
        _: VhostTransferStateDirection,
        _: VhostTransferStatePhase,
        _: File,
    ) -> Result<Option<File>> {
        unsupported()
    }

    fn check_device_state(&mut self) -> Result<()> {
        unsupported()
    }

    fn get_shmem_config(&mut self) -> Result<VhostUserShMemConfig> {
        unsupported()
    }

    fn set_log_base(&mut self, layout: &VhostUserLog, file: File) -> Result<()> {
        let log = DirtyLog::map(file, layout.mmap_offset, layout.mmap_size, self.faults());
        self.set_dirty_log(log.map_err(Error::ReqHandlerError)?);
        Ok(())
    }
}
