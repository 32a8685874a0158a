//! What came of comparing stored pages with new renders, and what is done about a stale one.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;

use crate::{
    counters::UNMAPPED,
    eviction::RouteId,
    freshness::Freshness,
    setup::Setup,
    site::Extra,
    store::{Cause, Page, Selector, Store},
};

/// A route found stale twice within this time is not stored for as long again.
const SUSPENSION: Duration = Duration::from_secs(600);
const MOST_LISTED: usize = 50;

pub struct Audits {
    store: Arc<Store>,
    freshness: Arc<Freshness>,
    /// By generation and route: when it was last found stale, and whether that suspended it.
    offences: Mutex<HashMap<(u64, RouteId), (Instant, bool)>>,
    findings: Mutex<Findings>,
}

pub enum Verdict {
    Fresh,
    Stale,
    /// It differs from a new render only in a time of day or an age.
    Clock,
    /// It is fresh, but its visitor sent this, and would have been given another page.
    Misjudged(Extra),
    /// The origin failed, two renders differed from each other, or a write explained the difference.
    Undecided,
}

#[derive(Clone, Default, serde::Serialize)]
pub struct Findings {
    pub fresh: u64,
    pub stale: u64,
    pub undecided: u64,
    latest: VecDeque<Finding>,
}

#[derive(Clone, serde::Serialize)]
struct Finding {
    #[serde(with = "humantime_serde")]
    at: SystemTime,
    route: String,
    /// `None` for a personal page.
    url: Option<String>,
    action: String,
}

impl Audits {
    pub fn new(store: Arc<Store>, freshness: Arc<Freshness>) -> Self {
        Self { store, freshness, offences: Mutex::default(), findings: Mutex::default() }
    }

    /// Judges a page that differs from a new render. It is stale, unless a write that was on its way drops it.
    pub async fn judge_difference(&self, page: &Arc<Page>) -> Verdict {
        let served = self.freshness.catch_up().await && self.store.holds(page) && !page.checks.in_doubt();
        if served && page.excuse.get().is_none() { Verdict::Stale } else { Verdict::Undecided }
    }

    pub fn has_suspended(&self, generation: u64, route: RouteId) -> bool {
        self.offences.lock().get(&(generation, route)).is_some_and(|(at, again)| *again && at.elapsed() < SUSPENSION)
    }

    pub fn findings(&self) -> Findings {
        self.findings.lock().clone()
    }

    pub fn conclude(&self, setup: &Setup, page: &Arc<Page>, verdict: Verdict) {
        let route = if page.mapped { setup.site.route(page.route).route.as_str() } else { UNMAPPED };
        let action = match verdict {
            Verdict::Fresh => return self.findings.lock().fresh += 1,
            Verdict::Undecided => return self.findings.lock().undecided += 1,
            Verdict::Stale => {
                let action = self.heal(setup, page);
                tracing::warn!(route, action, "a page changed with no write that it watches");
                action.into()
            }
            Verdict::Clock => {
                let lessons = setup.site.lessons(page.route);
                if setup.site.route(page.route).lifetime.is_some() || lessons.shows_clock.swap(true, Relaxed) {
                    return self.findings.lock().undecided += 1;
                }
                self.store.purge(Selector::Route(page.route), &Cause::Audit);
                tracing::info!(route, "a page shows the clock, so its route gets a short lifetime");
                "gave the route a short lifetime, since it shows the clock".into()
            }
            Verdict::Misjudged(extra) => {
                setup.site.lessons(page.route).reopen(&extra);
                setup.site.trials.count(page.route, &extra, true);
                tracing::warn!(route, "the {} changes a page, so it is no longer ignored there", extra.label());
                format!("stopped ignoring the {}", extra.label())
            }
        };
        let url = page.is_shared().then(|| page.key.target.clone());
        let findings = &mut *self.findings.lock();
        findings.stale += 1;
        findings.latest.truncate(MOST_LISTED - 1);
        findings.latest.push_front(Finding { at: SystemTime::now(), route: route.into(), url, action });
    }

    /// Drops a stale page's route, and says what was done. In shadow mode only the page goes, since nobody was served
    /// it and the rest of its route is still to be measured.
    fn heal(&self, setup: &Setup, page: &Arc<Page>) -> &'static str {
        if setup.shadow {
            self.store.forget(page, &Cause::Audit);
            return "dropped the page";
        }
        let again = {
            let mut offences = self.offences.lock();
            offences.retain(|_, (at, _)| at.elapsed() < SUSPENSION);
            let again = offences.contains_key(&(page.generation, page.route));
            offences.insert((page.generation, page.route), (Instant::now(), again));
            again
        };
        self.store.purge(Selector::Route(page.route), &Cause::Audit);
        if again { "suspended the route" } else { "dropped the route's pages" }
    }
}
