//! The first and the last step of making a stream: its intent, and its name.

use super::lease::{Lease, Moment};
use super::remove::{discard, stream_named};
use super::{Catalog, Error, Result, keys, mirror};
use crate::format::StreamId;
use crate::format::envelope::Record;
use crate::format::record::Intent;

/// Marks a stream as being worked on by this process.
pub(super) async fn announce(
    catalog: &Catalog,
    stream: StreamId,
    intent: &Intent,
) -> Result<Lease> {
    announce_since(catalog, Moment::now(catalog).await?, stream, intent).await
}

pub(super) async fn announce_since(
    catalog: &Catalog,
    since: Moment,
    stream: StreamId,
    intent: &Intent,
) -> Result<Lease> {
    let intent = intent.clone();
    Lease::take_since(catalog, since, keys::intent(stream), move |heartbeat| {
        Intent {
            heartbeat: Some(heartbeat),
            ..intent.clone()
        }
    })
    .await
}

/// Gives a new stream its name, or cleans it up if that or its preparation failed.
pub(super) async fn publish<R: Record + PartialEq>(
    catalog: &Catalog,
    stream: StreamId,
    intent: Intent,
    lease: Lease,
    prepared: Result<()>,
    record: &R,
) -> Result<()> {
    let naming = Naming {
        stream,
        intent,
        lease,
        unmirrored: Vec::new(),
    };
    naming.publish(catalog, prepared, record, || ()).await
}

/// A new stream that lacks only its name.
pub(super) struct Naming {
    pub stream: StreamId,
    pub intent: Intent,
    pub lease: Lease,
    /// Keys and their contents, whose mirrors are written beside the name.
    pub unmirrored: Vec<(String, Vec<u8>)>,
}

impl Naming {
    pub async fn publish<R: Record + PartialEq>(
        self,
        catalog: &Catalog,
        prepared: Result<()>,
        record: &R,
        named: impl FnOnce(),
    ) -> Result<()> {
        let (stream, intent, lease) = (self.stream, self.intent, self.lease);
        // A second `replicate` may have named the stream meanwhile, so it is left to the sweep.
        lease.require_unbroken().await?;
        if let Err(error) = prepared {
            discard(catalog, stream, &intent, lease).await;
            return Err(error);
        }
        let mut mirrors = vec![(keys::name_mirror(stream), record.encode())];
        for (key, bytes) in self.unmirrored {
            mirrors.push((keys::mirror(&key), bytes));
        }
        let name_it = async {
            let key = keys::name(intent.kind, &intent.name);
            // Another `replicate` may have named this stream, in a record with other fields.
            let won = catalog.create(&key, record).await?
                || stream_named(catalog, &intent).await? == Some(stream);
            // A sweep that finds the lease lapsed from now on also finds the name.
            let unbroken = lease.is_unbroken().await;
            if won && unbroken {
                named();
            }
            Ok::<_, Error>((won, unbroken))
        };
        let (outcome, mirrored) = futures::join!(name_it, put_all(catalog, &mirrors));
        // If this has failed, the name may still land. The sweep decides, once the lease is dead.
        let (won, unbroken) = outcome?;
        let (kind, name) = (intent.kind.noun(), &intent.name);
        if !won {
            discard(catalog, stream, &intent, lease).await;
            return Err(Error::taken(kind, name));
        }
        mirror::warn_if_failed(mirrored);
        lease.end().await;
        if unbroken {
            return Ok(());
        }
        // Others may be using it by now, so it stays.
        Err(Error::Invalid(format!(
            "this command was paused for over 30 minutes as it named {kind} {name}, which may \
             have been cleaned up meanwhile; see `foreblk check {kind}:{name}`"
        )))
    }
}

/// It waits for every write, so that none lands after a clean-up.
pub(super) async fn put_all(catalog: &Catalog, writes: &[(String, Vec<u8>)]) -> Result<()> {
    let put = |(key, bytes): &(String, Vec<u8>)| {
        let (key, bytes) = (key.clone(), bytes.clone().into());
        async move { Ok(catalog.store.put(&key, bytes).await?) }
    };
    let puts: Vec<_> = writes.iter().map(put).collect();
    futures::future::join_all(puts).await.into_iter().collect()
}
