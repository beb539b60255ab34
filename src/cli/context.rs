//! What every command starts from. A flag beats the environment, which beats the file.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::{Context as _, Result, anyhow, ensure};

use super::{Config, GlobalArgs};
use crate::catalog::{Catalog, KnownStore, LocalHost, Resolved, Source, VolumeInfo};
use crate::daemon::{Client, DEFAULT_LOG_BYTES, Job, Offline, StateDir, require_own};
use crate::format::Name;
use crate::format::record::Claim;
use crate::store::encryption::{KeySource, Keyed};
use crate::store::{self, Link, Location, Store};
use crate::uring::IoMode;
use crate::util::size::Size;
use crate::volume::{Collected, Tuning};

/// Rewriting can bring any map well under this.
const MIN_MAP_BYTES_PER_GIB: u64 = 1 << 20;

pub struct Context {
    /// `s3://BUCKET/PREFIX`, or a directory.
    pub store_location: String,
    /// False if nothing was set, and the store is the default directory.
    store_chosen: bool,
    /// Absolute. It may not exist yet.
    pub state_dir: PathBuf,
    pub assume_single_writer: bool,
    pub emulate_link: Option<Link>,
    pub key: Option<Arc<KeySource>>,
    pub config: Config,
    opened: OnceLock<Arc<dyn Store>>,
}

impl Context {
    pub(super) fn new(flags: GlobalArgs, config: Config) -> Result<Self> {
        let from_environment = variable("FOREBLK_STORE")
            .map(OsString::into_string)
            .transpose()
            .map_err(|_| anyhow!("FOREBLK_STORE is not UTF-8"))?;
        let store = flags.store.or(from_environment).or(config.store.clone());
        let default_store = || {
            let data = user_dir("XDG_DATA_HOME", ".local/share")?;
            Some(data.join("store").display().to_string())
        };
        let state_dir = flags
            .state_dir
            .or_else(|| variable("FOREBLK_STATE_DIR").map(PathBuf::from))
            .or(config.state_dir.clone())
            .or_else(|| user_dir("XDG_STATE_HOME", ".local/state"))
            .context("there is no home directory; pass --state-dir")?;
        Ok(Self {
            store_chosen: store.is_some(),
            store_location: store
                .or_else(default_store)
                .context("there is no home directory; pass --store")?,
            state_dir: std::path::absolute(state_dir).context("invalid state directory")?,
            assume_single_writer: flags.assume_single_writer || config.assume_single_writer,
            emulate_link: flags.emulate_link.or(config.emulate_link),
            key: super::key::choose(flags.key_file, &config)?.map(Arc::new),
            config,
            opened: OnceLock::new(),
        })
    }

    /// Opens the store. This makes no request.
    pub fn store(&self) -> Result<Arc<dyn Store>> {
        if let Some(store) = self.opened.get() {
            return Ok(Arc::clone(store));
        }
        let store: Arc<dyn Store> = Arc::new(Keyed::new(self.bare_store()?, self.key.clone()));
        Ok(Arc::clone(self.opened.get_or_init(|| store)))
    }

    /// Like [`Self::store`], but fails if it is not the one that this host's volumes are in.
    pub async fn checked_store(&self) -> Result<Arc<dyn Store>> {
        let host = self.local_host(&self.store_location, false);
        self.unidentified_catalog()?
            .require_known_store(host)
            .await?;
        self.store()
    }

    /// The store as it is, with nothing encrypted or decrypted.
    pub fn bare_store(&self) -> Result<Arc<dyn Store>> {
        if let Ok(Location::Directory(folder)) = self.store_location.parse() {
            require_own(&folder, "store")?;
        }
        Ok(match self.emulate_link {
            Some(link) => store::emulate(&self.store_location, link)?,
            None => store::open(&self.store_location, &Default::default())?,
        })
    }

    pub fn catalog(&self) -> Result<Catalog> {
        let host = self.local_host(&self.store_location, false);
        Ok(self.unidentified_catalog()?.identified(host))
    }

    /// Like [`Self::catalog`], and remembers the store's identity for this host's commands.
    pub fn daemons_catalog(&self) -> Result<Catalog> {
        let host = self.local_host(&self.store_location, true);
        Ok(self.unidentified_catalog()?.identified(host))
    }

    /// What this host knows about the store at `location`.
    pub fn local_host(&self, location: &str, is_daemon: bool) -> LocalHost {
        let state_dir = StateDir::new(&self.state_dir);
        let known = KnownStore {
            file: state_dir.store_identity(location),
            is_binding: state_dir.has_volumes(),
            is_kept_here: is_daemon,
        };
        LocalHost {
            id: state_dir.host_id(),
            has_older_daemon: state_dir.has_older_daemon(),
            known: Some(known),
        }
    }

    /// A catalog that neither checks the store's identity nor converts the store.
    pub fn unidentified_catalog(&self) -> Result<Catalog> {
        let hedge =
            variable("FOREBLK_HEDGE_READS").map(|text| text.to_string_lossy().parse::<bool>());
        let hedge = hedge
            .transpose()
            .context("FOREBLK_HEDGE_READS is neither true nor false")?;
        let hedge = hedge.or(self.config.hedge_reads).unwrap_or(true);
        Ok(Catalog::new(self.store()?, self.assume_single_writer).with_hedging(hedge))
    }

    /// If the source is a volume, has this host's writes to it put in the store, whether or not
    /// the daemon runs. Warns if it is another host that may have some.
    pub async fn store_latest_writes(&self, catalog: &Catalog, source: &Source) -> Result<()> {
        let Resolved::Volume(volume) = catalog.names().resolve(source).await? else {
            return Ok(());
        };
        match self.own_daemon().run(volume.name.clone(), Job::Sync).await {
            Err(error) if error.is_not_served() => {}
            synced => return Ok(synced.map(drop)?),
        }
        match catalog.names().volume_info(volume).await {
            Ok(info) => self.store_idle_log(&info).await,
            // The data may well be readable, and this is how it is rescued.
            Err(error) if error.is_damage() => {
                tracing::warn!(
                    "cannot tell whether a host has writes that are not stored: {error}"
                );
                Ok(())
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Like [`Self::store_latest_writes`], for a volume that has been looked up.
    pub async fn store_own_writes(&self, catalog: &Catalog, info: &VolumeInfo) -> Result<()> {
        if !self.holds(info) {
            return self.store_idle_log(info).await;
        }
        let source = Source::Volume(info.record.name.clone());
        self.store_latest_writes(catalog, &source).await
    }

    fn holds(&self, info: &VolumeInfo) -> bool {
        let holder = info.holder.as_ref();
        holder.is_some_and(|claim| Some(claim.host.id) == StateDir::new(&self.state_dir).host_id())
    }

    async fn store_idle_log(&self, info: &VolumeInfo) -> Result<()> {
        let name = &info.record.name;
        if self.holds(info) {
            let synced = async { self.offline()?.run(name, &Job::Sync).await };
            synced.await.with_context(|| {
                format!(
                    "cannot store this host's write log for volume {name} (to go without the \
                     writes in it, pass an empty folder as --state-dir)"
                )
            })?;
        } else if let Some(Claim { host, since, .. }) = &info.holder {
            tracing::warn!(
                "volume {name} is served by {} since {since:.0}, so its last writes may be \
                 missing; run `foreblk volume sync {name}` there first",
                host.name
            );
        }
        Ok(())
    }

    /// Has the daemon do the job if it serves the volume, and otherwise does it here.
    pub async fn run_job(&self, volume: &Name, job: Job) -> Result<Option<Collected>> {
        match self.own_daemon().run(volume.clone(), job.clone()).await {
            Err(error) if error.is_not_served() => match self.offline()?.run(volume, &job).await {
                Err(cause) if error.is_other_server() => Err(cause.context(error.to_string())),
                outcome => outcome,
            },
            done => Ok(done?),
        }
    }

    pub fn offline(&self) -> Result<Offline> {
        let mut tuning = Tuning::new(self.log_bytes(), IoMode::default());
        set_map_size(&mut tuning, self.config.map_size_per_gib)?;
        Offline::new(self.catalog()?, StateDir::new(&self.state_dir), tuning)
    }

    pub fn log_bytes(&self) -> u64 {
        self.config
            .log_size
            .map_or(DEFAULT_LOG_BYTES, |size| size.0)
    }

    pub fn socket_dir(&self) -> PathBuf {
        let usual = || StateDir::new(&self.state_dir).sockets();
        self.config.socket_dir.clone().unwrap_or_else(usual)
    }

    /// A client for work on the store, which only a daemon of that same store may take on.
    pub fn own_daemon(&self) -> Client {
        Client::new(&self.state_dir, Some(&self.store_location))
    }

    /// A client of this host's daemon. If a store was chosen, the daemon must be serving that one.
    pub fn daemon(&self) -> Client {
        let store = self.store_chosen.then_some(self.store_location.as_str());
        Client::new(&self.state_dir, store).with_key(self.key.is_some())
    }
}

pub fn set_map_size(tuning: &mut Tuning, per_gib: Option<Size>) -> Result<()> {
    if let Some(Size(bytes)) = per_gib {
        require_at_least("map", bytes, MIN_MAP_BYTES_PER_GIB)?;
        tuning.map_bytes_per_gib = bytes;
    }
    Ok(())
}

pub fn require_at_least(what: &str, bytes: u64, least: u64) -> Result<()> {
    let (size, least) = (Size(bytes), Size(least));
    ensure!(
        size >= least,
        "a {what} size of {size} is too small; the least is {least}"
    );
    Ok(())
}

/// An environment variable. One that is empty counts as unset.
pub fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// Our folder in one of the XDG base directories.
pub fn user_dir(xdg_variable: &str, under_home: &str) -> Option<PathBuf> {
    let base = variable(xdg_variable)
        .map(PathBuf::from)
        .filter(|base| base.is_absolute())
        .or_else(|| Some(std::env::home_dir()?.join(under_home)))?;
    Some(base.join("foreblk"))
}
