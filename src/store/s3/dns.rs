//! Keeps a slow name server from failing or delaying connections to the store.
//!
//! The time allowed to connect includes the look-up, and glibc waits 5 s for each name server that is
//! silent. So a look-up outlives the attempt that started it, and the next attempt joins it. Once a
//! name has resolved, a connection waits only briefly for fresh addresses before it uses the last.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::Shared;
use parking_lot::Mutex;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use tokio::time::{Instant, timeout_at};

/// How long a look-up may take before connections go to the addresses of the one before.
const PATIENCE: Duration = Duration::from_millis(250);
/// A store has one name for each region that it was redirected to, and perhaps a proxy's.
const MAX_NAMES: usize = 16;

type Answer = Result<Vec<SocketAddr>, String>;
type LookUp = dyn Fn(&str) -> io::Result<Vec<SocketAddr>> + Send + Sync;

#[derive(Clone)]
struct Query {
    started: Instant,
    answer: Shared<oneshot::Receiver<Answer>>,
}

#[derive(Default)]
struct Record {
    /// The last answer that was no error.
    addresses: Option<Vec<SocketAddr>>,
    under_way: Option<Query>,
}

#[derive(Clone)]
pub struct Resolver {
    look_up: Arc<LookUp>,
    records: Arc<Mutex<HashMap<String, Record>>>,
}

impl Default for Resolver {
    fn default() -> Self {
        Self {
            look_up: Arc::new(|name| Ok((name, 0).to_socket_addrs()?.collect())),
            records: Arc::default(),
        }
    }
}

impl Resolver {
    async fn addresses(&self, name: &str) -> Answer {
        let (query, earlier) = self.join_or_start(name)?;
        let answer = match earlier {
            None => query.answer.await,
            Some(earlier) => (timeout_at(query.started + PATIENCE, query.answer).await)
                .unwrap_or(Ok(Ok(earlier))),
        };
        answer.map_err(|_| format!("the look-up of {name} ended with no answer"))?
    }

    /// The look-up of this name that is under way, and the addresses that the name had before.
    fn join_or_start(&self, name: &str) -> Result<(Query, Option<Vec<SocketAddr>>), String> {
        let mut records = self.records.lock();
        if records.len() >= MAX_NAMES && !records.contains_key(name) {
            records.clear();
        }
        let record = records.entry(name.to_owned()).or_default();
        let query = match record.under_way.take() {
            Some(query) => query,
            None => self.start(name.to_owned())?,
        };
        record.under_way = Some(query.clone());
        Ok((query, record.addresses.clone()))
    }

    /// On a thread of its own, since a command would wait for tokio's blocking pool as it exits.
    fn start(&self, name: String) -> Result<Query, String> {
        let (sender, receiver) = oneshot::channel();
        let this = self.clone();
        let work = move || {
            let answer = (this.look_up)(&name).map_err(|error| error.to_string());
            if let Some(record) = this.records.lock().get_mut(&name) {
                record.under_way = None;
                record.addresses = answer.clone().ok().or(record.addresses.take());
            }
            // Every caller may have given up.
            let _ = sender.send(answer);
        };
        let spawned = std::thread::Builder::new().name("dns".into()).spawn(work);
        spawned.map_err(|error| format!("cannot start a look-up: {error}"))?;
        Ok(Query {
            started: Instant::now(),
            answer: receiver.shared(),
        })
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let this = self.clone();
        Box::pin(async move {
            let addresses = this.addresses(name.as_str()).await?;
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    fn address(last: u8) -> Vec<SocketAddr> {
        vec![([127, 0, 0, last], 0).into()]
    }

    #[tokio::test]
    async fn a_slow_look_up_outlives_its_attempt_and_later_ones_delay_no_connection() {
        // Each look-up lasts until the test sends its answer.
        let (name_server, answers) = mpsc::channel();
        let answers = Mutex::new(answers);
        let resolver = Resolver {
            look_up: Arc::new(move |_| answers.lock().recv().map_err(io::Error::other)),
            records: Arc::default(),
        };
        assert_eq!(resolver.addresses("store").now_or_never(), None);
        let mut second_attempt = Box::pin(resolver.addresses("store"));
        assert_eq!((&mut second_attempt).now_or_never(), None);
        name_server.send(address(1)).unwrap();
        assert_eq!(second_attempt.await, Ok(address(1)));

        assert_eq!(resolver.addresses("store").await, Ok(address(1)));
        let (refresh, _) = resolver.join_or_start("store").unwrap();
        name_server.send(address(2)).unwrap();
        refresh.answer.await.unwrap().unwrap();
        assert_eq!(resolver.addresses("store").await, Ok(address(2)));

        drop(name_server);
        assert!(resolver.addresses("unknown").await.is_err());
    }
}
