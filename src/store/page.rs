//! A stored page.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use http::{HeaderMap, StatusCode};
use mapping::Watch;
use parking_lot::Mutex;

use super::{Cause, Checks, Content, Key, Secret, Variant, Write};
use crate::{
    eviction::{PageId, RouteId},
    message::{coding::Coding, conditional::validators, nonces::Nonces},
};

/// What a page costs besides its bytes: itself, and its entries in the map, the indexes and the policy.
const OVERHEAD: usize = 1400;

/// A response as it is stored, with all that says who may be given it and what ends it.
#[derive(Debug)]
pub struct Page {
    /// The key under which it is stored.
    pub key: Key,
    /// The request headers that the origin's `Vary` names, as its fill sent them.
    pub variant: Variant,
    /// The session cookies under which it was fetched.
    pub sessions: Vec<Secret>,
    /// Who may be given it, if it is shared.
    pub audience: Audience,
    /// The settings that it was stored under. It is served under no others.
    pub generation: u64,
    /// Its route, or for an unmapped page the one that was inferred for eviction.
    pub route: RouteId,
    /// Whether the binlog keeps it fresh. If not, the origin's headers alone say how long it lasts.
    pub mapped: bool,
    /// A change that matches one of these ends it.
    pub watches: Vec<Watch>,
    /// The queries that may clear it of such a change.
    pub checks: Checks,
    /// The origin's status.
    pub status: StatusCode,
    /// The origin's headers, as a hit sends them.
    pub headers: HeaderMap,
    /// The body with no coding.
    pub body: Content,
    /// The body in each coding, the preferred one first.
    pub encoded: Vec<(Coding, Content)>,
    /// The nonces that each response must renew.
    pub nonces: Option<Box<Nonces>>,
    /// A hash of it without its noise, by which it is compared with another render.
    pub digest: [u8; 16],
    /// When the origin was asked.
    pub born: Instant,
    /// How long it may be served.
    pub life: Life,
    /// How long the origin took to render it.
    pub cost: Duration,
    /// How many hits it has had, up to [`Self::MOST_HITS`].
    pub hits: AtomicU32,
    /// Its place in the store, once it has one.
    pub slot: OnceLock<PageId>,
    /// Set once a write or a purge has ended it. It is never served again, though it may keep its place for a moment.
    pub withdrawn: OnceLock<Cause>,
    /// Set once a trusted write has matched it. It is then served only for a short while.
    pub excuse: OnceLock<Box<Excuse>>,
}

/// A page's leave to be served after trusted writes, from the first of them on.
#[derive(Debug)]
pub struct Excuse {
    /// From then on, a hit has the page rendered again.
    pub(super) due: Instant,
    /// From then on, it is not served.
    pub(super) ends: Instant,
    /// The first write of each family.
    pub(super) writes: Mutex<Vec<Arc<Write>>>,
}

/// Who may be given a shared page. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Audience {
    /// Visitors with no cookie that counts.
    Anonymous,
    /// Logged-in visitors too.
    Sessions,
    /// Visitors with any cookies.
    AnyCookies,
}

/// How long a page may be served.
#[derive(Clone, Copy, Debug, Default)]
pub struct Life {
    /// Its age at birth.
    pub age: Duration,
    /// How long after birth it is fresh.
    pub fresh: Duration,
    /// How long after it has expired it may be served while it is fetched again.
    pub while_revalidating: Duration,
    /// How long after it has expired it may be served in place of an error.
    pub if_error: Duration,
}

/// What a watch counts for against the store's size. The page holds the watch, and
/// the index may hold a copy, in sets of its own.
pub fn watch_size(watch: &Watch) -> usize {
    let columns = watch.columns.as_ref().map_or(0, |columns| 192 * columns.len().div_ceil(8));
    2 * (size_of::<Watch>() + watch.rows.heap_size() + columns) + 256
}

impl Page {
    /// Counting stops here, so that a popular page's hits write to no shared counter.
    pub const MOST_HITS: u32 = 64;

    /// An empty page, born now and already expired.
    pub fn new(key: Key, route: RouteId) -> Self {
        Self {
            key,
            variant: Variant::default(),
            sessions: Vec::new(),
            audience: Audience::Anonymous,
            generation: 0,
            route,
            mapped: false,
            watches: Vec::new(),
            checks: Checks::default(),
            status: StatusCode::OK,
            headers: HeaderMap::new(),
            body: Content::default(),
            encoded: Vec::new(),
            nonces: None,
            digest: [0; 16],
            born: Instant::now(),
            life: Life::default(),
            cost: Duration::ZERO,
            hits: AtomicU32::new(0),
            slot: OnceLock::new(),
            withdrawn: OnceLock::new(),
            excuse: OnceLock::new(),
        }
    }

    /// Counts one hit.
    pub fn count_hit(&self) {
        let hits = self.hits.load(Relaxed);
        if hits < Self::MOST_HITS {
            self.hits.store(hits + 1, Relaxed);
        }
    }

    /// Whether it has had enough hits for a mirror. The range ends, so that full mirrors are not asked for ever.
    pub(super) fn deserves_mirror(&self) -> bool {
        (5..Self::MOST_HITS).contains(&self.hits.load(Relaxed))
    }

    /// Whether it is a copy for everybody, and not for one session.
    pub fn is_shared(&self) -> bool {
        self.key.cookies.is_none()
    }

    pub(super) fn is_withdrawn(&self) -> bool {
        self.withdrawn.get().is_some()
    }

    /// `None` outside the mapping.
    pub(crate) fn mapped_route(&self) -> Option<RouteId> {
        self.mapped.then_some(self.route)
    }

    /// The body in one of its codings, or in none.
    pub(crate) fn content(&self, coding: Option<Coding>) -> &Content {
        self.encoded.iter().find(|(stored, _)| Some(*stored) == coding).map_or(&self.body, |(_, content)| content)
    }

    /// Its `Age`, in seconds.
    pub(crate) fn age(&self, now: Instant) -> u64 {
        (self.life.age + now.duration_since(self.born)).as_secs()
    }

    /// Whether it may be served as a hit.
    pub fn is_fresh(&self, now: Instant) -> bool {
        self.is_within(Duration::ZERO, now) && self.excuse.get().is_none_or(|excuse| now < excuse.due)
    }

    /// Whether it is fresh, or expired less than `grace` ago. An excuse that is due has a grace of its own.
    pub fn is_within(&self, grace: Duration, now: Instant) -> bool {
        now.duration_since(self.born) < self.life.fresh.saturating_add(grace)
            && self.excuse.get().is_none_or(|excuse| now < excuse.ends)
    }

    /// Whether it can be neither served in any case nor revalidated.
    pub(super) fn is_spent(&self, now: Instant) -> bool {
        let revalidates = || !self.mapped && !validators(&self.headers).is_empty();
        !self.is_within(self.life.while_revalidating.max(self.life.if_error), now) && !revalidates()
    }

    /// What the page counts for against the store's size: its bytes, and an allowance for what holds and indexes them.
    pub fn size(&self) -> u64 {
        // A header stands in the map, and in the head of each coding.
        let copies = 2 + self.encoded.len();
        let headers: usize =
            self.headers.iter().map(|(name, value)| copies * (name.as_str().len() + value.len()) + 160).sum();
        let bodies = self.body.bytes.len() + self.encoded.iter().map(|(_, content)| content.bytes.len()).sum::<usize>();
        let watches =
            self.watches.iter().map(watch_size).sum::<usize>() + self.checks.size() + 192 * self.sessions.len();
        (OVERHEAD
            + 2 * self.key.size()
            + self.variant.size()
            + headers
            + bodies
            + self.nonces.as_ref().map_or(0, |nonces| nonces.size())
            + watches) as u64
    }
}
