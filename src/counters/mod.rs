//! Each route's responses by reason. Every thread counts by itself, so hits share no counter.

mod obstacles;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use thread_local::ThreadLocal;

pub use self::obstacles::Obstacles;
use crate::reason::Reason;

/// The name under which all URLs outside the mapping are counted.
pub const UNMAPPED: &str = "(unmapped)";

#[derive(Default)]
pub struct RouteCounters(ThreadLocal<ThreadCounters>);

struct ThreadCounters {
    reasons: [AtomicU64; Reason::ALL.len()],
    saved_micros: AtomicU64,
    views: AtomicU64,
    renders: AtomicU64,
}

#[derive(Clone, Default, serde::Serialize)]
pub struct Counts {
    /// Only the reasons that have occurred.
    pub responses: BTreeMap<&'static str, u64>,
    pub requests: u64,
    pub hits: u64,
    /// The GETs of pages: on a mapped route, or in HTML.
    pub views: u64,
    /// How often the origin rendered a page, for a visitor or for us.
    pub renders: u64,
    /// What rendering the hits would have taken.
    pub saved_seconds: f64,
}

/// Every route's counters, by its name, so that they outlive a reload.
#[derive(Default)]
pub struct Counters(Mutex<BTreeMap<String, Arc<RouteCounters>>>);

impl Default for ThreadCounters {
    fn default() -> Self {
        let zero = || AtomicU64::new(0);
        Self { reasons: std::array::from_fn(|_| zero()), saved_micros: zero(), views: zero(), renders: zero() }
    }
}

/// Only a counter's own thread writes to it, so this needs no atomic addition.
fn add(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Relaxed) + amount, Relaxed);
}

impl Counts {
    /// The share of page views that cost the origin nothing. What we fetch for ourselves counts against it.
    pub fn offload(&self) -> Option<f64> {
        (self.views > 0).then(|| (1.0 - self.renders as f64 / self.views as f64).max(0.0))
    }
}

impl RouteCounters {
    pub fn count_render(&self) {
        add(&self.0.get_or_default().renders, 1);
    }

    pub fn count(&self, reason: Reason, saved: Duration, is_view: bool) {
        let counters = self.0.get_or_default();
        add(&counters.views, is_view.into());
        add(&counters.reasons[reason as usize], 1);
        add(&counters.saved_micros, saved.as_micros() as u64);
    }

    fn add_to(&self, counts: &mut Counts) {
        for counters in &self.0 {
            let found = Reason::ALL.iter().zip(&counters.reasons).map(|(reason, count)| (reason, count.load(Relaxed)));
            for (reason, count) in found.filter(|(_, count)| *count > 0) {
                *counts.responses.entry(reason.label()).or_default() += count;
                counts.requests += count;
                counts.hits += if reason.is_hit() { count } else { 0 };
            }
            counts.views += counters.views.load(Relaxed);
            counts.renders += counters.renders.load(Relaxed);
            counts.saved_seconds += counters.saved_micros.load(Relaxed) as f64 / 1e6;
        }
    }

    pub fn counts(&self) -> Counts {
        let mut counts = Counts::default();
        self.add_to(&mut counts);
        counts
    }
}

impl Counters {
    pub fn of(&self, route: &str) -> Arc<RouteCounters> {
        self.0.lock().entry(route.to_owned()).or_default().clone()
    }

    pub fn by_route(&self) -> BTreeMap<String, Counts> {
        self.0.lock().iter().map(|(route, counters)| (route.clone(), counters.counts())).collect()
    }

    pub fn total(&self) -> Counts {
        let mut counts = Counts::default();
        self.0.lock().values().for_each(|counters| counters.add_to(&mut counts));
        counts
    }
}
