//! The TOML configuration file. Every key is optional, and an unknown one is an error.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Deserialize;

use super::context::{user_dir, variable};
use super::lenient_toml;
use super::logging::{LogFormat, LogLevel};
use crate::cache::evict::Policy;
use crate::daemon::SocketMode;
use crate::format::attachment::Fill;
use crate::prefetch::{boot, runtime};
use crate::store::{Link, Location};
use crate::util::size::Size;
use crate::util::text;

const SYSTEM_FILE: &str = "/etc/foreblk/config.toml";

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    pub store: Option<String>,
    pub state_dir: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub key_command: Option<Vec<String>>,
    pub assume_single_writer: bool,
    pub emulate_link: Option<Link>,
    pub hedge_reads: Option<bool>,
    pub log_level: Option<LogLevel>,
    pub log_format: Option<LogFormat>,
    pub cache_size: Option<Size>,
    pub log_size: Option<Size>,
    pub upload_seconds: Option<u32>,
    pub map_size_per_gib: Option<Size>,
    pub eviction: Policy,
    pub workers: Option<NonZeroUsize>,
    pub direct_io: bool,
    pub trace_seconds: Option<u32>,
    pub auto_train: Option<bool>,
    pub fill: Option<Fill>,
    pub predict: runtime::Config,
    pub metrics: Option<SocketAddr>,
    pub socket_dir: Option<PathBuf>,
    pub socket_owner: Option<String>,
    pub socket_group: Option<String>,
    pub socket_mode: Option<SocketMode>,
    pub pool: Option<crate::pool::Config>,
}

impl Config {
    /// Reads the file that was asked for, or else the user's, or else the system's, if any.
    pub fn load(asked: Option<&Path>) -> Result<Self> {
        let usual = || {
            let user = user_dir("XDG_CONFIG_HOME", ".config").map(|dir| dir.join("config.toml"));
            let mut files = user.into_iter().chain([SYSTEM_FILE.into()]);
            files.find(|file| file.exists())
        };
        let path = asked
            .map(Path::to_owned)
            .or_else(|| variable("FOREBLK_CONFIG").map(PathBuf::from))
            .or_else(usual);
        path.map_or_else(|| Ok(Self::default()), |path| Self::read(&path))
    }

    pub fn preload(&self) -> boot::Config {
        let (usual, seconds) = (boot::Config::default(), self.trace_seconds.map(u64::from));
        boot::Config {
            trace_time: seconds.map_or(usual.trace_time, Duration::from_secs),
            auto_train: self.auto_train.unwrap_or(usual.auto_train),
            fill: self.fill.unwrap_or(usual.fill),
        }
    }

    fn read(path: &Path) -> Result<Self> {
        let text = text::read_file(path)
            .with_context(|| format!("cannot read the configuration file {}", path.display()))?;
        let mut config: Self =
            lenient_toml::parse(&text).with_context(|| path.display().to_string())?;
        config.anchor(std::path::absolute(path)?.parent().unwrap_or(path));
        Ok(config)
    }

    /// Makes paths mean the same to every command, wherever it is run from.
    fn anchor(&mut self, folder: &Path) {
        let anchored = |path: &Path| match (path.strip_prefix("~"), std::env::home_dir()) {
            (Ok(rest), Some(home)) => home.join(rest),
            _ => folder.join(path),
        };
        for path in [
            &mut self.state_dir,
            &mut self.socket_dir,
            &mut self.key_file,
        ] {
            *path = path.as_deref().map(anchored);
        }
        let program = self.key_command.iter_mut().flatten().next();
        if let Some(program) = program.filter(|program| program.contains('/')) {
            *program = anchored(Path::new(program)).display().to_string();
        }
        let is_path = |store: &str| {
            matches!(store.parse(), Ok(Location::Directory(_))) && !store.contains("://")
        };
        if let Some(store) = self.store.as_mut().filter(|store| is_path(store)) {
            *store = anchored(Path::new(store)).display().to_string();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = "# café\nstore = \"s3://b/p\"\ncache-size = \"1.5t\"\nlog_size = 4096\n";

    impl Config {
        fn parse(bytes: &[u8]) -> Result<Self> {
            lenient_toml::parse(&text::decode(bytes)?)
        }
    }

    #[test]
    fn the_file_reads_the_same_however_an_editor_saved_it() {
        let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [SAMPLE.as_bytes(), windows.as_bytes(), &utf16] {
            let config = Config::parse(bytes).unwrap();
            assert_eq!(config.store.as_deref(), Some("s3://b/p"));
            assert_eq!(config.cache_size, Some(Size(3 << 39)));
            assert_eq!(config.log_size, Some(Size(4096)));
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (line, message) in [
            ("cahce_size = 1", "line 5: unknown key `cahce_size`"),
            ("state-dir = 7", "line 5: invalid type"),
            ("socket-mode = \"999\"", "line 5: invalid mode"),
            ("store = \"again\"", "line 5: duplicate key"),
            ("log-size = 1", "`log-size` is set twice"),
        ] {
            let error = Config::parse(format!("{SAMPLE}{line}\r\n").as_bytes()).unwrap_err();
            assert!(error.to_string().contains(message), "{error}");
        }
    }

    #[test]
    fn a_value_of_the_wrong_type_is_not_repeated() {
        for value in ["'echo 7654'", "7654", "['echo', 7654]"] {
            let error = Config::parse(format!("key-command = {value}").as_bytes()).unwrap_err();
            let message = format!("{error:#}");
            assert!(message.starts_with("line 1: invalid type"), "{message}");
            assert!(!message.contains("7654"), "{message}");
        }
    }

    #[test]
    fn relative_paths_start_from_the_files_folder() {
        let mut config = Config::parse(b"store = 'data'\nstate-dir = '/state'").unwrap();
        config.anchor(Path::new("/etc/foreblk"));
        assert_eq!(config.store.as_deref(), Some("/etc/foreblk/data"));
        assert_eq!(config.state_dir, Some("/state".into()));
    }
}
