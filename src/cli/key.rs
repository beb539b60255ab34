//! `key`, and the choice of a key for a store and for a replica.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context as _, Result, bail};
use clap::{Args, Subcommand};

use super::context::variable;
use super::output::{self, Format, Table};
use super::{Config, Context};
use crate::store::Store;
use crate::store::encryption::key_record::{self, CopyStatus, KeyStatus};
use crate::store::encryption::{KeySource, Keyed, key_source};

/// The name under which systemd's `LoadCredential=` hands the key over.
const CREDENTIAL: &str = "foreblk.key";

#[derive(Subcommand)]
pub enum Command {
    /// Write a new key to a private file, which must not exist
    Generate { file: PathBuf },
    /// Make an empty store an encrypted one, under the key that is given
    Init,
    /// Make another key the one that opens the store. No data is rewritten
    Rotate { new_file: PathBuf },
    /// Show whether the store is encrypted, and which key opens it
    Status(Format),
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Generate { file } => {
                let id = key_source::generate(&file)?.id();
                output::note("keep a copy elsewhere: without its key, a store cannot be read");
                output::line(format!("wrote key {id} to {}", file.display()))
            }
            Self::Init => {
                let (store, source) = (context.bare_store()?, required(context)?);
                key_record::init(&*store, source, context.assume_single_writer).await?;
                let id = source.key().await?.id();
                output::line(format!("{} is encrypted under key {id}", store.describe()))
            }
            Self::Rotate { new_file } => rotate(context, new_file).await,
            Self::Status(format) => {
                let store = context.bare_store()?;
                let status = key_record::status(&*store, context.key.as_deref()).await?;
                format.print(&status, describe)?;
                if context.key.is_some() {
                    Keyed::new(store, context.key.clone()).access().await?;
                }
                Ok(())
            }
        }
    }
}

/// Rotating to the current key is how a damaged copy of the key record is mended.
async fn rotate(context: &Context, new_file: PathBuf) -> Result<()> {
    let store = context.bare_store()?;
    let old = required(context)?;
    let new = KeySource::file(new_file);
    let id = new.key().await?.id();
    let place = store.describe();
    let status = key_record::status(&*store, None).await?;
    let is_sound = |copy: &CopyStatus| copy.opened_by == Some(id.to_string());
    if status.encrypted && status.copies.iter().all(is_sound) {
        bail!(
            "{new} gives key {id}, which already opens {place}, so nothing was changed; \
             `foreblk key generate FILE` makes a new key"
        );
    }
    key_record::rotate(&*store, old, &new).await?;
    if old.key().await?.id() != id {
        output::note(
            "give every host the new key before its daemon next starts. The data key is the \
             same: the old key and a copy of the old key record still read it all",
        );
        return output::line(format!("{place} now opens with key {id}"));
    }
    output::line(format!(
        "mended the key record of {place}, whose key is still {id}"
    ))
}

fn required(context: &Context) -> Result<&KeySource> {
    match &context.key {
        Some(source) => Ok(source),
        None => bail!("no key is given; pass --key-file FILE (`foreblk key generate` makes one)"),
    }
}

fn describe(status: &KeyStatus) -> Table {
    let mut table = Table::default();
    table.field("Encrypted", if status.encrypted { "yes" } else { "no" });
    table.field("Given key", output::or_dash(status.given_key.as_ref()));
    for copy in &status.copies {
        let opens = copy.opened_by.as_ref().map(|id| format!("opens with {id}"));
        table.field(copy.name, output::or_dash(opens.or(copy.problem.clone())));
    }
    table
}

/// From the flag, or else the variable, the configuration file, or systemd's credentials.
pub fn choose(flag: Option<PathBuf>, config: &Config) -> Result<Option<KeySource>> {
    if let Some(file) = flag.or_else(|| variable("FOREBLK_KEY_FILE").map(PathBuf::from)) {
        return Ok(Some(KeySource::file(file)));
    }
    Ok(match (&config.key_file, config.key_command.as_deref()) {
        (Some(_), Some(_)) => bail!("`key-file` and `key-command` are both set; keep one"),
        (Some(file), None) => Some(KeySource::file(file.clone())),
        (None, Some([])) => bail!("`key-command` is empty; give a program and its arguments"),
        (None, Some([program, arguments @ ..])) => {
            Some(KeySource::command(program.clone(), arguments.to_vec()))
        }
        (None, None) => variable("CREDENTIALS_DIRECTORY")
            .map(|folder| Path::new(&folder).join(CREDENTIAL))
            // One that cannot be examined is not taken for absent.
            .filter(|file| file.try_exists().unwrap_or(true))
            .map(KeySource::file),
    })
}

/// How `replicate` encrypts its copy.
#[derive(Args)]
pub struct TargetArgs {
    /// The second store's key [default: this store's, if it has one]
    #[arg(long, value_name = "FILE")]
    target_key_file: Option<PathBuf>,
    /// Copy from an encrypted store into a plain one
    #[arg(long, conflicts_with = "target_key_file")]
    decrypt: bool,
}

impl TargetArgs {
    /// With neither flag, an empty target of an encrypted store takes on its keys.
    pub async fn open(&self, context: &Context, bare: Arc<dyn Store>) -> Result<Arc<dyn Store>> {
        let source = match (&self.target_key_file, &context.key) {
            (Some(file), _) => Some(Arc::new(KeySource::file(file.clone()))),
            (None, Some(own)) if !self.decrypt => {
                if key_record::is_empty(&*bare).await? {
                    let (from, single) = (context.bare_store()?, context.assume_single_writer);
                    key_record::init_like(&*bare, &*from, own, single).await?;
                }
                Some(Arc::clone(own))
            }
            (None, _) => None,
        };
        let target = Keyed::new(bare, source);
        target.access().await.with_context(|| {
            let given = match (&self.target_key_file, target.encrypted()) {
                (Some(_), _) => "with --target-key-file",
                (None, Some(_)) => "with this store's key (see --target-key-file and --decrypt)",
                (None, None) => "with no --target-key-file",
            };
            format!("cannot open the second store {given}")
        })?;
        Ok(Arc::new(target))
    }
}
