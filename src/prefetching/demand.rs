//! Which missing page is to be rendered next, before a visitor asks for it.
//!
//! A page is wanted for its popularity, and for the live visits whose rules lead to it. A refill is wasted if the page
//! is dropped again before its first hit. So each is paid for from a credit, which grows by [`ALLOWANCE`] with every
//! render that a visitor needed.

use std::time::Duration;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use crate::eviction::Aging;

/// The renders that may be wasted, for each that is needed.
const ALLOWANCE: f64 = 0.25;
const MOST_CREDIT: f64 = 256.0;
/// A page that is less likely than this to be asked for is never refilled.
const LEAST_CHANCE: f64 = 0.25;
/// Times in seconds: over which requests are counted, and within which a visitor follows a link.
const MEMORY: f64 = 600.0;
const SOON: f64 = 10.0;
/// The seconds that a page is taken to last until one has been dropped.
const FIRST_LIFE: f64 = 60.0;

/// What is known of the demand for one page. Times are in seconds.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Interest {
    /// Its requests, each fading over [`MEMORY`], and those that live visits are about to make, fading over [`SOON`].
    requests: f64,
    expected: f64,
    /// When those two were last brought up to date.
    at: f64,
    /// How long it lasts between two drops, on average.
    life: f64,
    /// The least that its render has lately taken.
    pub cost: Option<Duration>,
    /// The chance that its refill would be used, until that is known.
    #[serde(skip)]
    staked: Option<f64>,
}

/// The pages that visitors have asked for lately. Each is known by a hash, and is found again by its `K`.
pub struct Demand<K> {
    pages: Aging<(K, Interest)>,
    missing: HashSet<u64>,
    credit: f64,
    /// For how long requests have been counted when the clock reads zero.
    head_start: f64,
}

impl Interest {
    fn as_of(mut self, now: f64) -> Self {
        let passed = (now - self.at).max(0.0);
        (self.requests, self.expected) =
            (self.requests * (-passed / MEMORY).exp(), self.expected * (-passed / SOON).exp());
        Self { at: now, ..self }
    }
}

impl<K: Clone> Demand<K> {
    /// Remembers this many pages.
    pub fn new(pages: usize) -> Self {
        Self { pages: Aging::new(pages), missing: HashSet::default(), credit: 0.0, head_start: 0.0 }
    }

    /// Counts a request, which was a `hit` or else needs a render.
    pub fn requested(&mut self, id: u64, key: &K, hit: bool, now: Duration) {
        let new = Interest { requests: 0.0, expected: 0.0, at: 0.0, life: FIRST_LIFE, cost: None, staked: None };
        let (_, page) = self.pages.touch(id, || (key.clone(), new));
        *page = page.as_of(now.as_secs_f64());
        (page.requests, page.expected) = (page.requests + 1.0, (page.expected - 1.0).max(0.0));
        let earned = match page.staked.take() {
            Some(chance) => (1.0 + ALLOWANCE) * (1.0 - chance),
            None if hit => 0.0,
            None => ALLOWANCE,
        };
        self.credit = (self.credit + earned).min(MOST_CREDIT);
        self.missing.remove(&id);
    }

    /// Counts that a live visit will ask for a page with this chance. False if nobody has asked for it so far.
    pub fn expect(&mut self, id: u64, chance: f64, now: Duration) -> bool {
        let Some((_, page)) = self.pages.get_mut(id) else { return false };
        *page = page.as_of(now.as_secs_f64());
        page.expected += chance;
        true
    }

    /// Notes that a page has been dropped at this `age`, and what its render had cost.
    pub fn dropped(&mut self, id: u64, age: Duration, cost: Duration) {
        let Some((_, page)) = self.pages.get_mut(id) else { return };
        page.life = if page.cost.is_none() { age.as_secs_f64() } else { 0.7 * page.life + 0.3 * age.as_secs_f64() };
        page.cost = Some(page.cost.map_or(cost, |least| cost.min(least.mul_f64(1.1))));
        self.credit =
            (self.credit - page.staked.take().map_or(0.0, |chance| (1.0 + ALLOWANCE) * chance)).max(-MOST_CREDIT);
        self.missing.insert(id);
    }

    /// Takes the missing page that is wanted soonest, of those that are worth a render. `is_stored` tells of those that
    /// have come back by themselves.
    pub fn next(&mut self, now: Duration, is_stored: impl Fn(&K) -> bool) -> Option<(K, Interest)> {
        let (now, pages) = (now.as_secs_f64(), &self.pages);
        self.missing.retain(|id| pages.get(*id).is_some_and(|(key, _)| !is_stored(key)));
        // The time over which a steady rate would have brought the faded count.
        let counted_for = (MEMORY * -(-(now + self.head_start) / MEMORY).exp_m1()).max(SOON);
        let rated = self.missing.iter().filter_map(|id| {
            let page = pages.get(*id)?.1.as_of(now);
            let within = |time: f64| page.requests / counted_for * time + page.expected;
            let chance = -(-within(page.life)).exp_m1();
            let gain = (1.0 + ALLOWANCE) * chance - 1.0;
            (chance >= LEAST_CHANCE && self.credit.max(0.0) + gain >= 0.0).then(|| (within(SOON), chance, gain, *id))
        });
        let (_, chance, gain, id) = rated.max_by(|a, b| a.0.total_cmp(&b.0))?;
        self.missing.remove(&id);
        self.credit = (self.credit + gain).min(MOST_CREDIT);
        let (key, page) = self.pages.get_mut(id)?;
        page.staked = Some(chance);
        Some((key.clone(), *page))
    }

    /// Gives back a page of [`Self::next`] that was not rendered, or not stored.
    pub fn put_back(&mut self, id: u64) {
        if let Some(chance) = self.pages.get_mut(id).and_then(|(_, page)| page.staked.take()) {
            self.credit -= (1.0 + ALLOWANCE) * chance;
            self.missing.insert(id);
        }
    }

    /// Every page for a later run, the one asked for longest ago first. Its counts are those of a full [`MEMORY`].
    pub fn saved(&self, now: Duration) -> Vec<(K, Interest)> {
        let now = now.as_secs_f64();
        let share = -(-(now + self.head_start).max(SOON) / MEMORY).exp_m1();
        let saved = |(_, (key, page)): (_, &(K, Interest))| {
            (key.clone(), Interest { requests: page.as_of(now).requests / share, expected: 0.0, at: 0.0, ..*page })
        };
        Vec::from_iter(self.pages.iter().map(saved)).into_iter().rev().collect()
    }

    /// Starts from a page that [`Self::saved`] gave, and takes it for missing.
    pub fn recall(&mut self, id: u64, key: K, interest: Interest) {
        self.pages.touch(id, || (key, interest));
        self.missing.insert(id);
        self.head_start = f64::INFINITY;
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_page_that_a_live_visit_is_heading_for_goes_before_a_more_popular_one() {
        for (expected, order) in [(0.0, [1, 2, 3]), (0.9, [2, 1, 3])] {
            let (mut demand, now) = (Demand::new(10), 100 * SECOND);
            for (page, requests) in [(1, 8), (2, 5), (3, 1)] {
                (0..requests).for_each(|_| demand.requested(page, &page, true, now));
                demand.dropped(page, 60 * SECOND, SECOND);
            }
            demand.expect(2, expected, now);
            assert_eq!(Vec::from_iter(std::iter::from_fn(|| Some(demand.next(now, |_| false)?.0))), order);
        }
    }

    /// Every page is dropped each 10 s. Refills take no time.
    #[test]
    fn the_renders_that_are_wasted_stay_within_the_allowance() {
        let run = |refills: bool| {
            let (mut demand, mut random) = (Demand::new(1000), StdRng::seed_from_u64(1));
            let (mut stored, mut waits, mut renders) = (foldhash::HashMap::default(), 0, 0);
            for now in (0..20_000).map(|tick| tick * SECOND / 20) {
                if now.as_millis() % 10_000 == 0 {
                    stored.drain().for_each(|(page, born)| demand.dropped(page, now - born, SECOND));
                }
                while let Some((page, _)) = refills.then(|| demand.next(now, |_| false)).flatten() {
                    stored.insert(page, now);
                    renders += 1;
                }
                let page = 200_f64.powf(random.random()) as u64;
                let hit = stored.contains_key(&page);
                demand.requested(page, &page, hit, now);
                stored.entry(page).or_insert(now);
                (waits, renders) = (waits + u32::from(!hit), renders + u32::from(!hit));
            }
            (f64::from(waits), f64::from(renders))
        };
        let ((plain, _), (waits, renders)) = (run(false), run(true));
        assert!(
            renders <= 1.26 * plain && waits < 0.6 * plain,
            "{plain} without; {waits} waits and {renders} renders with"
        );
    }
}
