//! Sharing renders while the binlog stream is lost or late, when nothing can be stored.
//!
//! A render that began after a request arrived is as fresh as one of its own. So the requests for a key queue, and each
//! takes the latest render if that began late enough. However many they are, the origin renders one at a time.

use std::sync::{Arc, Weak};

use dashmap::DashMap;
use tokio::sync::Mutex;

use crate::store::{Key, Page};

type Latest = Mutex<Option<Arc<Page>>>;

#[derive(Default)]
pub struct LateRenders(DashMap<Key, Weak<Latest>>);

/// One request's place in a key's queue. The queue and its page go with the last place.
pub struct Place<'a> {
    renders: &'a LateRenders,
    key: Key,
    pub latest: Arc<Latest>,
}

impl LateRenders {
    pub fn join(&self, key: &Key) -> Place<'_> {
        let mut entry = self.0.entry(key.clone()).or_default();
        let latest = entry.upgrade().unwrap_or_default();
        *entry = Arc::downgrade(&latest);
        Place { renders: self, key: key.clone(), latest }
    }

    /// How many keys have a queue, and how many requests stand behind the first of theirs.
    pub fn counts(&self) -> (usize, usize) {
        (self.0.len(), self.0.iter().map(|queue| queue.strong_count().saturating_sub(1)).sum())
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        // Our hold ends first, so that of two places that go at once, one sees that it was the last.
        drop(std::mem::take(&mut self.latest));
        self.renders.0.remove_if(&self.key, |_, latest| latest.strong_count() == 0);
    }
}
