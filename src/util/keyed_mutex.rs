//! An async mutex for each key. It takes memory only for the keys that are locked or waited for.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use tokio::sync::{Mutex, OwnedMutexGuard};

pub struct KeyedMutex<K>(parking_lot::Mutex<HashMap<K, Weak<Mutex<()>>>>);

impl<K> Default for KeyedMutex<K> {
    fn default() -> Self {
        Self(parking_lot::Mutex::default())
    }
}

impl<K: Clone + Eq + Hash> KeyedMutex<K> {
    /// Callers get the lock in the order in which they asked for it.
    pub async fn lock(&self, key: &K) -> OwnedMutexGuard<()> {
        let mutex = {
            let mut mutexes = self.0.lock();
            mutexes.retain(|_, mutex| mutex.strong_count() > 0);
            let mutex = mutexes.get(key).and_then(Weak::upgrade).unwrap_or_default();
            mutexes.insert(key.clone(), Arc::downgrade(&mutex));
            mutex
        };
        mutex.lock_owned().await
    }
}
