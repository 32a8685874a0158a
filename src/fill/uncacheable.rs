//! Hit-for-miss: why each URL's last fill was not stored, so that its requests need not queue for another.
//!
//! The table is of fixed size, and a URL may take another's place. Nothing that is served depends on it.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Instant,
};

use crate::reason::Reason;

const PLACES: u64 = 1 << 16;
const REMEMBERED_SECONDS: u64 = 120;

/// Each place holds the top 24 bits of a hash, 32 of the second at which it is forgotten, and 8 of the reason.
pub struct Uncacheable {
    places: Box<[AtomicU64]>,
    epoch: Instant,
}

impl Default for Uncacheable {
    fn default() -> Self {
        Self { places: (0..PLACES).map(|_| AtomicU64::new(0)).collect(), epoch: Instant::now() }
    }
}

impl Uncacheable {
    pub fn get(&self, hash: u64) -> Option<Reason> {
        let held = self.place(hash).load(Relaxed);
        let current = held >> 40 == hash >> 40 && u64::from((held >> 8) as u32) > self.epoch.elapsed().as_secs();
        current.then(|| Reason::ALL[usize::from(held as u8)])
    }

    pub fn set(&self, hash: u64, reason: Reason) {
        let until = self.epoch.elapsed().as_secs() + REMEMBERED_SECONDS;
        self.place(hash).store(hash >> 40 << 40 | until << 8 | reason as u64, Relaxed);
    }

    pub fn clear(&self, hash: u64) {
        if self.get(hash).is_some() {
            self.place(hash).store(0, Relaxed);
        }
    }

    fn place(&self, hash: u64) -> &AtomicU64 {
        &self.places[(hash % PLACES) as usize]
    }
}
