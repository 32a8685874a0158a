//! The last quarter of an hour, a second at a time.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::{counters::Counters, freshness::Freshness};

const SECONDS: usize = 900;

#[derive(Default)]
pub struct Timeline(Mutex<VecDeque<Second>>);

#[derive(Clone, Copy, serde::Serialize)]
pub struct Second {
    requests: u64,
    hits: u64,
    views: u64,
    renders: u64,
    saved_seconds: f32,
    lag_seconds: Option<f32>,
}

impl Timeline {
    pub async fn record(&self, counters: &Counters, freshness: &Freshness) {
        let mut before = counters.total();
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let now = counters.total();
            let mut seconds = self.0.lock();
            if seconds.len() == SECONDS {
                seconds.pop_front();
            }
            seconds.push_back(Second {
                requests: now.requests - before.requests,
                hits: now.hits - before.hits,
                views: now.views - before.views,
                renders: now.renders - before.renders,
                saved_seconds: (now.saved_seconds - before.saved_seconds) as f32,
                lag_seconds: freshness.invalidator().map(|_| freshness.lag(Instant::now()).as_secs_f32()),
            });
            before = now;
        }
    }

    /// The oldest first.
    pub fn seconds(&self) -> VecDeque<Second> {
        self.0.lock().clone()
    }
}
