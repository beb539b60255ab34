//! `replicate`

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;

use super::{Context, output, progress};
use crate::catalog::{Catalog, Error, LocalHost, Replicated, Replicator, Source};
use crate::daemon::{stop_requested, store_identity};
use crate::store::{self, Location, Overrides, are_same};
use crate::util::size::Size;

/// The pause between a follower's passes, which is about how often a volume uploads.
const FOLLOW_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Args)]
pub struct Command {
    /// An image, a volume or VOLUME@SNAPSHOT
    source: Source,
    /// The second store: s3://BUCKET/PREFIX, or a directory
    #[arg(value_name = "STORE")]
    target: String,
    /// The AWS profile for the second store. The AWS_* variables then apply only to the first
    #[arg(long, value_name = "PROFILE")]
    target_profile: Option<String>,
    /// The S3 server of the second store
    #[arg(long, value_name = "URL")]
    target_endpoint: Option<String>,
    #[command(flatten)]
    encryption: super::key::TargetArgs,
    /// Keep copying new data until stopped by a signal
    #[arg(long)]
    pub follow: bool,
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        let overrides = Overrides {
            profile: self.target_profile,
            endpoint: self.target_endpoint,
        };
        let same_settings = overrides == Overrides::default();
        ensure!(
            same_settings || !matches!(self.target.parse(), Ok(Location::Directory(_))),
            "{} is a directory, which takes neither --target-profile nor --target-endpoint",
            self.target
        );
        let target = store::open(&self.target, &overrides)?;
        let catalog = context.catalog()?;
        let same_name = store_identity(&self.target) == store_identity(&context.store_location);
        ensure!(
            !(same_name && (same_settings || are_same(&*context.bare_store()?, &*target).await?)),
            "{} is the store that is being copied from; name a second one",
            target.describe()
        );
        let target = self.encryption.open(context, target).await?;
        let host = LocalHost {
            known: None,
            ..context.local_host(&self.target, false)
        };
        let target = Catalog::new(target, context.assume_single_writer).identified(host);
        context.store_latest_writes(&catalog, &self.source).await?;
        if self.follow {
            let stopped = stop_requested()?;
            let replicator = Replicator::new(catalog, target, self.source, |_| {});
            return tokio::select! {
                failed = follow(replicator) => failed,
                () = stopped => Ok(()),
            };
        }
        let bar = progress::bytes("copying", None);
        let advance = move |bytes| bar.inc(bytes);
        let done = Replicator::new(catalog, target, self.source, advance)
            .pass()
            .await?;
        output::line(describe(done))
    }
}

/// Outlasts an outage of either store, once one pass has shown that both are set up rightly.
async fn follow(mut replicator: Replicator) -> Result<()> {
    tracing::info!("{}", describe(replicator.pass().await?));
    loop {
        tokio::time::sleep(FOLLOW_INTERVAL).await;
        match replicator.pass().await {
            Ok(done) if done.changed => tracing::info!("{}", describe(done)),
            Ok(_) => {}
            Err(Error::Store(error)) => tracing::warn!(%error, "cannot copy now; will try again"),
            Err(error) => return Err(error.into()),
        }
    }
}

fn describe(done: Replicated) -> String {
    let objects = output::count(done.objects, "object");
    format!("copied {objects} ({})", Size(done.bytes))
}
