//! Cache locks: one fill at a time for each key. Those who wait are handed nothing, and look in the store again.

use std::sync::Arc;

use dashmap::{DashMap, Entry};
use tokio::sync::watch;

use crate::store::Key;

#[derive(Clone, Default)]
pub struct CacheLocks(Arc<DashMap<Key, watch::Sender<()>>>);

/// A key's lock, held by the fill that the others wait for.
pub struct WritePermit {
    locks: CacheLocks,
    key: Key,
}

/// The fill that holds a key's lock, as a request that waits for it sees it.
pub struct Leader(watch::Receiver<()>);

#[derive(serde::Serialize)]
pub struct Report {
    /// The keys that are being filled, or await their turn at the origin.
    pub keys: usize,
    /// The requests that wait for those fills.
    pub waiting: usize,
}

impl CacheLocks {
    pub fn lock(&self, key: &Key) -> Result<WritePermit, Leader> {
        match self.0.entry(key.clone()) {
            Entry::Occupied(lock) => Err(Leader(lock.get().subscribe())),
            Entry::Vacant(place) => {
                place.insert(watch::Sender::new(()));
                Ok(WritePermit { locks: self.clone(), key: key.clone() })
            }
        }
    }

    pub fn report(&self) -> Report {
        Report { keys: self.0.len(), waiting: self.0.iter().map(|lock| lock.receiver_count()).sum() }
    }
}

impl Drop for WritePermit {
    fn drop(&mut self) {
        self.locks.0.remove(&self.key);
    }
}

impl Leader {
    /// Returns once the lock is free. Nothing is ever sent on the channel: it only closes.
    pub async fn finished(mut self) {
        let _ = self.0.changed().await;
    }
}
