//! Mines rules "a request for a is followed by one for b" from visits as they happen, in bounded memory.

use super::cycle;
use crate::eviction::{Aging, Follower, Followers, Hint, Visits};
use std::time::Duration;

/// The most pages whose followers are known.
pub const SOURCES: usize = 16_384;
/// The followers kept for each page.
const FOLLOWERS: usize = 12;
/// A pair is at most this many steps, and fewer than this many seconds, apart.
const REACH: usize = 3;
const GAPS: usize = 64;
/// A pair becomes a rule once it has been seen this often.
const SUPPORT: f64 = 3.0;
/// A page's counts halve when it has been seen this often.
const MEMORY: f64 = 1024.0;

/// When a follower comes after its source.
struct Timing {
    /// How many pairs were so many seconds apart.
    gaps: [u16; GAPS],
    period: f64,
    cycle: f64,
    /// The count at which the period and cycle are next fitted. Fitting is slow, so it waits for the count to double.
    refit_at: f64,
}

impl Default for Timing {
    fn default() -> Self {
        Self { gaps: [0; GAPS], period: 1.0, cycle: 1.0, refit_at: SUPPORT }
    }
}

/// A page, as the first of the pairs that it is in.
struct Source {
    /// When the counting began, in seconds.
    since: f64,
    followers: Followers<Timing, FOLLOWERS>,
}

impl Source {
    fn new(now: Duration) -> Self {
        Self { since: now.as_secs_f64(), followers: Followers::default() }
    }

    fn add(&mut self, key: u64, gap: usize) {
        let Some(Follower { count, detail: timing, .. }) = self.followers.add(key, 1.0) else { return };
        timing.gaps[gap] = timing.gaps[gap].saturating_add(1);
        if *count >= timing.refit_at {
            (timing.period, timing.cycle) = cycle::fit(&timing.gaps.map(f64::from));
            timing.refit_at = *count * 2.0;
        }
    }

    fn count_request(&mut self, now: Duration) {
        let halved = self.followers.count_request(MEMORY, |Follower { count, detail: timing, .. }| {
            timing.refit_at = (*count * 1.5).max(SUPPORT);
            timing.gaps = timing.gaps.map(|count| count / 2);
        });
        if halved {
            self.since = self.since.midpoint(now.as_secs_f64());
        }
    }

    /// Each rule of at least this confidence, with its count.
    fn rules(&self, least: f64, now: Duration) -> impl Iterator<Item = (f64, Hint)> {
        let (seconds, requests) = ((now.as_secs_f64() - self.since).max(GAPS as f64), self.followers.requests);
        let frequent = self.followers.iter().filter(move |rule| rule.count >= SUPPORT.max(least * requests));
        frequent.map(move |&Follower { key, count, detail: Timing { period, cycle, .. } }| {
            (count, Hint { key, confidence: (count / requests).min(1.0), rate: count / seconds, period, cycle })
        })
    }
}

/// The rules that the requests so far have shown. Pages are known by their [`page_key`](crate::eviction::page_key).
pub struct Rules {
    least_confidence: f64,
    visits: Visits<u64>,
    sources: Aging<Source>,
}

impl Rules {
    /// Gives only the rules whose target followed at least this share of the source's requests.
    pub fn new(least_confidence: f64) -> Self {
        Self { least_confidence, visits: Visits::default(), sources: Aging::new(SOURCES) }
    }

    /// Learns from a request, and returns the hints of its rules.
    pub fn observe(&mut self, visitor: u64, key: u64, now: Duration) -> Vec<Hint> {
        let trail = self.visits.step(visitor, key, now);
        // Steps before an earlier request for this page have been credited with it already.
        for (from, at) in trail.into_iter().flatten().take(REACH).take_while(|(from, _)| *from != key) {
            let gap = now.saturating_sub(at).as_secs() as usize;
            if gap < GAPS {
                self.sources.touch(from, || Source::new(now)).add(key, gap);
            }
        }
        let source = self.sources.touch(key, || Source::new(now));
        let hints = source.rules(self.least_confidence, now).map(|(_, hint)| hint).collect();
        source.count_request(now);
        hints
    }

    /// Every rule: its source, its count and its hint.
    pub fn all(&self, now: Duration) -> impl Iterator<Item = (u64, f64, Hint)> {
        self.sources.iter().flat_map(move |(from, source)| {
            source.rules(self.least_confidence, now).map(move |(count, hint)| (from, count, hint))
        })
    }

    /// Starts from a rule that [`Self::all`] gave in an earlier run.
    pub fn seed(&mut self, from: u64, count: f64, hint: Hint) {
        let source = self.sources.touch(from, || Source::new(Duration::ZERO));
        source.followers.requests = source.followers.requests.max(count / hint.confidence);
        source.since = -count / hint.rate;
        if let Some(follower) = source.followers.add(hint.key, count) {
            follower.detail = Timing { period: hint.period, cycle: hint.cycle, refit_at: count * 2.0, gaps: [0; GAPS] };
        }
    }
}
