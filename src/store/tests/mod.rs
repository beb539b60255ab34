//! The stores against real directories and real S3 servers on loopback.

mod contract;
mod credentials;
mod directory;
mod quirks;
mod settings;

#[path = "../../../tests/common/http.rs"]
mod http;
#[path = "../../../tests/common/proxy.rs"]
mod proxy;
#[path = "../../../tests/common/s3.rs"]
mod s3;

use std::time::Duration;

use bytes::Bytes;

use super::s3::environment::Environment;
use super::s3::{Patience, S3};
use super::{Location, Remark, Store, StoreError};
use proxy::{Fault, Proxy, Request};
use s3::{S3Server, STORE};

type Env = Vec<(&'static str, String)>;

/// Hardly pauses between tries, and never takes a busy machine for a silent server.
const BRISK: Patience = Patience {
    idle: Duration::from_secs(60),
    back_off: Duration::from_millis(2),
    give_up: Duration::from_secs(120),
    busy: Duration::from_millis(100),
};

/// Opens a bucket with only these variables set, and no home directory.
fn open_with(location: &str, env: Env, patience: Patience) -> Result<S3, StoreError> {
    let Location::S3 { bucket, prefix } = location.parse()? else {
        panic!("{location} is no bucket");
    };
    let variables = env.into_iter().map(|(name, value)| (name.into(), value));
    S3::new(bucket, prefix, Environment::new(variables, None), patience)
}

fn open(env: Env) -> S3 {
    open_with(STORE, env, BRISK).unwrap()
}

/// Replaces or adds variables. An empty value unsets one.
fn changed(mut env: Env, changes: &[(&'static str, &str)]) -> Env {
    env.retain(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
    env.extend(changes.iter().map(|&(name, value)| (name, value.into())));
    env
}

fn noise(length: usize) -> Bytes {
    let mut data = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut data);
    data.into()
}

async fn keys(store: &dyn Store, prefix: &str, after: Option<&str>) -> Vec<String> {
    let entries = store.list(prefix, after).await.unwrap();
    entries.into_iter().map(|entry| entry.key).collect()
}

#[track_caller]
fn refusal<T>(outcome: Result<T, StoreError>) -> String {
    match outcome.err() {
        Some(StoreError::Refused(message)) => message,
        other => panic!("expected a refusal, got {other:?}"),
    }
}

#[track_caller]
fn outage<T>(outcome: Result<T, StoreError>) -> String {
    match outcome.err() {
        Some(StoreError::Unavailable(message)) => message,
        other => panic!("expected an outage, got {other:?}"),
    }
}

#[track_caller]
fn assert_says(message: &str, words: &[&str]) {
    for word in words {
        assert!(message.contains(word), "{word:?} is not in {message:?}");
    }
    for secret in ["X-Amz-", s3::SECRET_KEY] {
        assert!(!message.contains(secret), "a secret is in {message:?}");
    }
}
