//! Replays requests through a policy, and counts the hits.

mod cache;
mod optimal;

use std::{convert::Infallible, fmt, time::Duration};

use serde::Serialize;

pub(super) use self::{
    cache::Cache,
    optimal::{NextUses, Optimal},
};
use crate::eviction::{Name, PageInfo};

/// One request of a log.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// The time since the log's first request.
    pub at: Duration,
    /// A hash of the visitor's address and agent.
    pub visitor: u64,
    /// The page that was asked for.
    pub page: PageInfo,
    /// Whether its response may be stored. Any other request is only a step of its visit.
    pub cacheable: bool,
}

/// How much a simulated cache holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Capacity {
    /// So many pages, each counted as the same size and cost, as in the literature.
    Objects(u64),
    /// So many bytes of responses.
    Bytes(u64),
}

impl Capacity {
    fn units(self) -> u64 {
        let (Self::Objects(units) | Self::Bytes(units)) = self;
        units
    }

    fn weigh(self, page: PageInfo) -> PageInfo {
        match self {
            Self::Objects(_) => PageInfo { size: 1, cost: Duration::from_secs(1), ..page },
            Self::Bytes(_) => PageInfo { size: page.size.max(1), ..page },
        }
    }
}

impl fmt::Display for Capacity {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Objects(count) => write!(out, "{count} objects"),
            Self::Bytes(bytes) => bytesize::ByteSize(*bytes).fmt(out),
        }
    }
}

/// What a replay counted.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Outcome {
    /// The cacheable requests.
    pub requests: u64,
    /// Those that were answered from the cache.
    pub hits: u64,
    /// Misses and prefetches.
    pub origin_fetches: u64,
    /// The pages that were fetched because of a rule.
    pub prefetches: u64,
    /// Those that then had a hit.
    pub prefetches_used: u64,
    /// The render time of the hits, less that of the prefetches.
    pub render_seconds_saved: f64,
}

impl Outcome {
    /// The hits as a percentage of the requests.
    pub fn hit_percent(&self) -> f64 {
        100.0 * self.hits as f64 / self.requests.max(1) as f64
    }

    fn count(&mut self, page: &PageInfo, hit: bool) {
        self.requests += 1;
        if hit {
            self.hits += 1;
            self.render_seconds_saved += page.cost.as_secs_f64();
        } else {
            self.origin_fetches += 1;
        }
    }
}

/// Replays from a cold start. With `prefetch`, the least confidence of a rule, hinted pages are
/// fetched at once and without a budget.
pub fn replay(requests: &[Request], policy: Name, capacity: Capacity, prefetch: Option<f64>) -> Outcome {
    let mut cache = Cache::new(policy, capacity, prefetch);
    requests.iter().for_each(|request| cache.request(*request));
    cache.outcome
}

/// Replays by Belady's rule, which sees the future. For pages of one size nothing has more hits without prefetch; in
/// bytes it is a strong reference but no bound.
pub fn belady(requests: &[Request], capacity: Capacity) -> Outcome {
    let cacheable = requests.iter().filter(|request| request.cacheable).count();
    let Ok(next_uses) = NextUses::find::<Infallible>(cacheable, |each| {
        requests.iter().copied().for_each(each);
        Ok(())
    });
    let mut cache = Optimal::new(&next_uses, capacity);
    requests.iter().for_each(|request| cache.request(*request));
    cache.outcome
}
