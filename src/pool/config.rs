//! The `[pool]` table of the configuration file.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Deserializer, de};

use super::policy::{Capacity, Policy, Tuning};
use crate::format::Name;
use crate::format::pool::Recipe;
use crate::format::saved::state_name;
use crate::util::size::Size;

/// QEMU options that would undo what the pool sets up, and what to do instead.
const RESERVED_OPTIONS: [(&str, &str); 3] = [
    ("m", "set `memory` instead"),
    ("daemonize", "the pool runs QEMU in the background itself"),
    (
        "incoming",
        "set `saved-state` to have the pool restore its VMs",
    ),
];

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    /// The most standby VMs.
    pub size: Option<usize>,
    /// The most guest memory in all of them.
    pub memory: Option<Size>,
    pub policy: Policy,
    pub interval: Period,
    pub window: NonZeroUsize,
    pub decay: NonZeroUsize,
    pub burst_span: Period,
    pub max_boots: NonZeroUsize,
    /// How many images without a VM have their boot pack kept in the cache.
    pub packs: usize,
    pub images: BTreeMap<Name, ImageConfig>,
}

impl Default for Config {
    fn default() -> Self {
        let count = |count| NonZeroUsize::new(count).unwrap_or(NonZeroUsize::MIN);
        let tuning = Tuning::default();
        Self {
            size: None,
            memory: None,
            policy: Policy::default(),
            interval: Period(Duration::from_secs(15 * 60)),
            window: count(tuning.window),
            decay: count(tuning.decay),
            burst_span: Period(tuning.burst_span),
            max_boots: count(2),
            packs: 8,
            images: BTreeMap::new(),
        }
    }
}

impl Config {
    /// Checks what the types cannot. Only `pool run` does, so a slip here stops no other command.
    pub fn validate(&self) -> Result<()> {
        ensure!(
            self.size.is_some(),
            "[pool] needs `size`, the number of standby VMs"
        );
        ensure!(
            !self.images.is_empty(),
            "the pool has no images; add a [pool.images.NAME] table"
        );
        ensure!(
            !self.interval.0.is_zero(),
            "[pool] `interval` must not be zero"
        );
        for (name, image) in &self.images {
            image
                .validate(name, self.memory)
                .with_context(|| format!("[pool.images.{name}]"))?;
        }
        Ok(())
    }

    /// The settings of an image that is to be saved, which needs no pool.
    pub fn to_save(&self, name: &Name) -> Result<&ImageConfig> {
        let image = (self.images.get(name))
            .with_context(|| format!("the configuration has no [pool.images.{name}] table"))?;
        ensure!(
            image.saved_state,
            "restored guests share what they have in memory, so [pool.images.{name}] must opt in \
             with `saved-state = true`"
        );
        (image.validate(name, None)).with_context(|| format!("[pool.images.{name}]"))?;
        Ok(image)
    }

    pub fn capacity(&self) -> Capacity {
        Capacity {
            instances: self.size.unwrap_or(0),
            memory: self.memory.map_or(u64::MAX, |size| size.0),
        }
    }

    pub fn tuning(&self) -> Tuning {
        Tuning {
            window: self.window.get(),
            decay: self.decay.get(),
            burst_span: self.burst_span.0,
        }
    }
}

/// How to boot one image.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct ImageConfig {
    pub memory: Size,
    #[serde(default = "usual_qemu")]
    pub qemu: String,
    #[serde(default)]
    pub args: Vec<String>,
    /// The guest is ready once it has printed this on its serial console...
    pub ready_text: Option<String>,
    /// ...and this command has then succeeded on the host.
    pub ready_command: Option<Vec<String>>,
    #[serde(default = "usual_boot_timeout")]
    pub boot_timeout: Period,
    /// Its VMs' volumes are ephemeral.
    #[serde(default)]
    pub ephemeral: bool,
    /// Its VMs are restored from what `pool save` stored, where that is possible.
    #[serde(default)]
    pub saved_state: bool,
}

fn usual_qemu() -> String {
    format!("qemu-system-{}", std::env::consts::ARCH)
}

fn usual_boot_timeout() -> Period {
    Period(Duration::from_secs(5 * 60))
}

impl ImageConfig {
    fn validate(&self, name: &Name, pool_memory: Option<Size>) -> Result<()> {
        let memory = self.memory;
        ensure!(
            memory.0 >= 1 << 20,
            "`memory` is only {memory}; give it a unit, as in \"512M\""
        );
        ensure!(
            pool_memory.is_none_or(|pool| memory <= pool),
            "`memory` is more than that of the whole pool"
        );
        ensure!(
            self.ready_text.is_some() || self.ready_command.is_some(),
            "set `ready-text` or `ready-command`, so that the pool can tell when the guest has booted"
        );
        ensure!(
            self.ready_text.as_ref().is_none_or(|text| !text.is_empty()),
            "`ready-text` is empty"
        );
        ensure!(
            self.ready_command
                .as_ref()
                .is_none_or(|words| !words.is_empty()),
            "`ready-command` is empty"
        );
        ensure!(
            !self.boot_timeout.0.is_zero(),
            "`boot-timeout` must not be zero"
        );
        if self.saved_state {
            state_name(name).context("the image's name is too long for `saved-state`")?;
            ensure!(
                !(self.args.iter()).any(|arg| arg.split(',').next() == Some("vmgenid")),
                "`args` may not hold a vmgenid device: with `saved-state` the pool adds its own"
            );
        }
        for option in self.args.iter().filter(|arg| arg.starts_with('-')) {
            ensure!(
                !option.contains(' '),
                "no shell splits `args`; write {option:?} as separate strings"
            );
            for (reserved, advice) in RESERVED_OPTIONS {
                ensure!(
                    option.trim_start_matches('-') != reserved,
                    "`args` may not hold {option}: {advice}"
                );
            }
        }
        Ok(())
    }

    /// What QEMU gives the guest.
    pub fn memory_bytes(&self) -> u64 {
        self.memory.0.div_ceil(1 << 20).saturating_mul(1 << 20)
    }

    pub fn recipe(&self) -> Recipe {
        Recipe {
            qemu: self.qemu.clone(),
            args: self.args.clone(),
            memory: self.memory.0,
            ephemeral: self.ephemeral,
        }
    }
}

/// A length of time as people write it: `90s`, `15m`, `1h 30m`, or a bare number of seconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Period(pub Duration);

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        /// Keeps every sum of times far from overflow.
        const YEAR: Duration = Duration::from_secs(366 * 86_400);
        let duration = match text.trim().parse::<f64>() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            Err(_) => text
                .trim()
                .parse::<jiff::SignedDuration>()
                .ok()
                .and_then(|signed| signed.try_into().ok()),
        };
        let period = duration.filter(|&duration| duration <= YEAR).map(Self);
        period.ok_or_else(|| {
            format!("invalid time {text:?}: write it like 90s, 15m or 2h, up to a year")
        })
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text,
            other => other.to_string(),
        };
        text.parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(pool: &str, image: &str) -> Result<Config> {
        let config: Config = toml::from_str(&format!("{pool}\n[images.web]\n{image}"))?;
        config.validate().map(|()| config)
    }

    const IMAGE: &str = "memory = '1G'\nready-text = 'login:'\n";

    #[test]
    fn times_are_read_with_or_without_a_unit() {
        for time in ["90", "90.0", "'90'", "'90s'", "'1m 30s'", "'1.5m'"] {
            let config = check(&format!("size = 1\ninterval = {time}"), IMAGE).unwrap();
            assert_eq!(config.interval.0, Duration::from_secs(90), "{time}");
        }
    }

    #[test]
    fn a_pool_that_cannot_work_is_refused_with_the_cause() {
        let with = |line: &str| format!("{IMAGE}{line}");
        for (pool, image, cause) in [
            ("", with(""), "needs `size`"),
            ("size = 1\ninterval = '0s'", with(""), "must not be zero"),
            ("size = 1\ninterval = '-5m'", with(""), "invalid time"),
            ("size = 1\nwindow = 0", with(""), "nonzero"),
            (
                "size = 1\npolicy = 'fifo'",
                with(""),
                "expected one of `lru`",
            ),
            (
                "size = 1\nmemory = '512M'",
                with(""),
                "more than that of the whole pool",
            ),
            (
                "size = 1",
                "memory = 512\nready-text = 'x'".into(),
                "give it a unit",
            ),
            ("size = 1", "memory = '1G'".into(), "set `ready-text` or"),
            ("size = 1", with("args = '-smp 2'"), "expected a sequence"),
            ("size = 1", with("args = ['-smp 2']"), "separate strings"),
            (
                "size = 1",
                with("args = ['-m', '2G']"),
                "set `memory` instead",
            ),
            (
                "size = 1",
                with("args = ['--daemonize']"),
                "may not hold --daemonize",
            ),
        ] {
            let error = format!("{:#}", check(pool, &image).unwrap_err());
            assert!(error.contains(cause), "{pool} {image}: {error}");
        }
    }
}
