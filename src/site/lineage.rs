//! Sessions whose cookie gets a new value with each page. Every value in one unbroken run of page views is the same
//! session, so that its pages are found again.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;

use crate::store::Secret;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(32_768).unwrap();

/// Each value that came with a page, and the first value of its run.
pub struct Lineage(Mutex<LruCache<Secret, Secret>>);

impl Default for Lineage {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(REMEMBERED)))
    }
}

impl Lineage {
    /// `None` for a value that no page view gave. A form's answer may have put a one-time message into that one.
    pub fn session_of(&self, cookie: Secret) -> Option<Secret> {
        self.0.lock().get(&cookie).copied()
    }

    pub fn continues(&self, cookie: Secret, session: Secret) {
        self.0.lock().put(cookie, session);
    }
}
