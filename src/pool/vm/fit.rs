//! Whether a VM can be saved, and whether a saved state can run here.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::qmp::Monitor;
use crate::daemon::qemu::MEMORY_ID;
use crate::format::checksum;
use crate::format::record::ImageRecord;
use crate::format::saved::Machine;
use crate::pool::config::ImageConfig;
use crate::util::size::Size;

/// The store has answered, and holds no state for an image and its settings.
#[derive(Debug, thiserror::Error)]
#[error("{reason}; run `foreblk pool save {image}`")]
pub struct NoUsableState {
    image: String,
    reason: String,
}

/// All that can be told without running QEMU.
pub fn require_usable(
    image: &ImageRecord,
    state: Option<ImageRecord>,
    config: &ImageConfig,
) -> Result<ImageRecord, NoUsableState> {
    let refuse = |reason: &str| NoUsableState {
        image: image.name.to_string(),
        reason: reason.into(),
    };
    let state = state.ok_or_else(|| refuse("it has no saved state"))?;
    let saved = state.saved.as_ref().filter(|_| state.is_saved_from(image));
    let saved = saved.ok_or_else(|| refuse("it was saved from an earlier image of that name"))?;
    if saved.vm.memory_bytes != config.memory_bytes() {
        let memory = Size(saved.vm.memory_bytes);
        return Err(refuse(&format!("it was saved with a `memory` of {memory}")));
    }
    if saved.vm.args != config.args {
        let args = json!(saved.vm.args);
        return Err(refuse(&format!("it was saved with other `args`: {args}")));
    }
    Ok(state)
}

/// Asks a QEMU whose guest has not run yet.
pub async fn machine(monitor: &mut Monitor) -> Result<Machine> {
    let version = monitor.execute("query-version").await?;
    let number = |part: &str| (version["qemu"][part].as_u64()).context("QEMU gave no version");
    let cpus = monitor.execute("query-cpus-fast").await?;
    let cpu = cpus[0]["qom-path"].as_str().context("QEMU has no CPU")?;
    let mut identity = Vec::new();
    for name in ["vendor", "family", "model"] {
        identity.push(format!("{name} {}", property(monitor, cpu, name).await?));
    }
    // Each version of QEMU knows of more words, in an order of its own.
    let words = property(monitor, cpu, "feature-words").await?;
    let used = (words.as_array().into_iter().flatten()).filter(|word| word["features"] != 0);
    let fields = [
        "cpuid-input-eax",
        "cpuid-input-ecx",
        "cpuid-register",
        "features",
    ];
    let mut features: Vec<String> =
        (used.map(|word| json!(fields.map(|field| &word[field])).to_string())).collect();
    features.sort();
    let machine_type = property(monitor, "/machine", "type").await?;
    let machine_type = machine_type.as_str().unwrap_or_default();
    Ok(Machine {
        qemu: (number("major")?, number("minor")?),
        machine_type: machine_type.trim_end_matches("-machine").into(),
        kvm: monitor.execute("query-kvm").await?["enabled"] == true,
        cpu: identity.join(", ").replace('"', ""),
        cpu_features: checksum(&[features.concat().as_bytes()]),
    })
}

async fn property(monitor: &mut Monitor, path: &str, name: &str) -> Result<Value> {
    (monitor.call("qom-get", json!({"path": path, "property": name}))).await
}

/// QEMU loads a state into a CPU that lacks some of its features, and the guest crashes later.
pub fn require_same(saved: &Machine, here: &Machine) -> Result<()> {
    let (major, minor) = saved.qemu;
    ensure!(
        saved.qemu <= here.qemu,
        "it was saved by QEMU {major}.{minor}, which is newer than this host's"
    );
    ensure!(
        saved.machine_type == here.machine_type,
        "it was saved on the machine type {}, and this host has {}; name one in `args`, and save again",
        saved.machine_type,
        here.machine_type
    );
    ensure!(
        saved.kvm == here.kvm,
        "it was saved {} KVM, unlike this host's guests",
        if saved.kvm { "under" } else { "without" }
    );
    ensure!(
        (&saved.cpu, saved.cpu_features) == (&here.cpu, here.cpu_features),
        "it was saved on a CPU with another model or other features ({}); name a -cpu in `args` \
         that every host has, and save again",
        saved.cpu
    );
    Ok(())
}

/// Refuses a VM that keeps state where the save would not find it.
pub async fn require_saveable(monitor: &mut Monitor) -> Result<()> {
    let backends = monitor.execute("query-memdev").await?;
    for backend in backends.as_array().into_iter().flatten() {
        ensure!(
            backend["share"] != true || backend["id"] == MEMORY_ID,
            "the shared memory {} would not be saved; remove it from `args`",
            backend["id"]
        );
    }
    // Flash memory is part of the migration stream.
    let drives = monitor.execute("query-block").await?;
    for drive in drives.as_array().into_iter().flatten() {
        ensure!(
            drive["inserted"]["ro"] != false || drive["qdev"].to_string().contains("flash"),
            "the writable drive {} would not be saved; give it readonly=on in `args`",
            drive["inserted"]["file"]
        );
    }
    Ok(())
}
