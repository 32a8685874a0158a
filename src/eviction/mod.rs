//! Which page goes when the store is full. Nothing here does I/O or reads a clock, so the server
//! and the simulator run the same code.

#![warn(missing_docs)]

mod aging;
mod bayes;
mod followers;
mod forecast;
pub mod graph;
mod learned;
mod ordered;
mod patterned;
mod pool;
mod profit;
mod queue;
mod routes;
mod s3fifo;
mod settings;
mod transitions;
mod visits;

pub(crate) use aging::Aging;
pub(crate) use followers::{Follower, Followers};
pub(crate) use routes::Routes;
pub use settings::{Name, Settings};
pub(crate) use transitions::Transitions;
pub(crate) use visits::Visits;

use std::time::Duration;

/// A stored page's slot. Slots are small numbers and are reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PageId(pub u32);

/// A route's number. Routes that are never stored have one too, since they are steps of a visit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RouteId(pub u32);

/// What a policy is told of a page that is stored.
#[derive(Clone, Copy, Debug)]
pub struct PageInfo {
    /// A hash of the cache key: it names the page even after the page has gone.
    pub key: u64,
    /// The route of its URL.
    pub route: RouteId,
    /// The room that it takes: bytes, or 1 where pages are counted.
    pub size: u64,
    /// How long the origin took to render it.
    pub cost: Duration,
}

/// Why a page left without being evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    /// A write or a purge dropped it.
    Written,
    /// Its lifetime ended.
    Expired,
    /// A newer copy took its place.
    Replaced,
}

/// Chooses which page goes when the store is full. `now` is the time since any fixed start. Hits arrive late, in
/// batches, so `hit` and `remove` ignore a page that is not held.
pub trait Policy: Send {
    /// A page has been stored in a free slot.
    fn insert(&mut self, page: PageId, info: PageInfo, now: Duration);
    /// A stored page has been served.
    fn hit(&mut self, page: PageId, now: Duration);
    /// A page has left the store without being evicted.
    fn remove(&mut self, page: PageId, why: Removal, now: Duration);
    /// Chooses a page and forgets it. `None` only when no page is held.
    fn evict(&mut self, now: Duration) -> Option<PageId>;
    /// Called for every request, stored or not.
    fn step(&mut self, _step: Step, _now: Duration) {}
    /// Starts from transitions mined earlier.
    fn seed(&mut self, _graph: &graph::Graph) {}
    /// The transitions that it has counted, for [`Self::seed`] in a later run.
    fn graph(&self) -> Option<&graph::Graph> {
        None
    }

    /// A rule expects a request for a page. Returns whether that page would make the cut in a full store.
    fn hint(&mut self, _hint: &Hint, _now: Duration) -> bool {
        true
    }
}

/// One request of a visit.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    /// A hash of the session cookie, or else of the address and agent.
    pub visitor: u64,
    /// The route of the requested URL.
    pub route: RouteId,
    /// As in [`PageInfo::key`].
    pub key: u64,
}

/// A prefetch rule's expectation of a request for a page. Times are in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hint {
    /// The expected page, as in [`PageInfo::key`].
    pub key: u64,
    /// The share of requests for the rule's source that the target followed.
    pub confidence: f64,
    /// How often that happened each second.
    pub rate: f64,
    /// The interval at which the requests recur.
    pub period: f64,
    /// How long after the rule's source they die out.
    pub cycle: f64,
}

/// The key by which policies, rules and pattern files know the shared page at a path and query.
pub fn page_key(target: &str) -> u64 {
    std::hash::BuildHasher::hash_one(&foldhash::quality::FixedState::default(), target)
}
