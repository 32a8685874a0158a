//! The one way to render a page and store it, for visitors' requests and for workers alike.
//!
//! [`Filler`] decides who may ask the origin and when. [`fetch`] then asks, has [`storable`] judge the answer and
//! [`watches`] say what it depends on, and offers the page to the store.

mod fetch;
mod late;
mod limit;
mod locks;
mod packed;
mod render;
mod storable;
mod uncacheable;
mod watches;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderMap, Response};
use mapping::{Anonymous, Session};

use self::{late::LateRenders, limit::FillLimit, locks::CacheLocks};
pub use self::{
    limit::Turn,
    locks::{Leader, Report, WritePermit},
    render::{digest, is_failure, render, render_digest},
    storable::terms,
    uncacheable::Uncacheable,
    watches::Watcher,
};
use crate::{
    audits::Audits,
    eviction::{RouteId, page_key},
    freshness::Freshness,
    message::body::Body,
    origin,
    reason::Reason,
    setup::Setup,
    site::Matched,
    store::{Cause, Key, Page, Secret, Store},
};

/// An unmapped URL may be a long poll, so its fill gives up its turn after this long.
const LONGEST_UNMAPPED_TURN: Duration = Duration::from_secs(2);

/// What to fetch, and under which key to store it.
pub struct Order {
    pub key: Key,
    /// The headers of the request to the origin.
    pub headers: HeaderMap,
    /// `None` outside the mapping.
    pub route: Option<Matched>,
    /// The session cookies whose end ends the page.
    pub sessions: Vec<Secret>,
    /// The expired page that it is to replace.
    pub expired: Option<Arc<Page>>,
    /// False while the stream is lost or late: the page is rendered, and not offered to the store.
    pub keep: bool,
}

/// What came of a fill.
pub enum Filled {
    /// A page, stored or not, that the fill's own visitor may be given.
    Page(Arc<Page>, Reason),
    /// A response that may not be stored, as the origin is sending it.
    Through(Response<Body>, Reason),
}

pub struct Filler {
    store: Arc<Store>,
    freshness: Arc<Freshness>,
    audits: Arc<Audits>,
    watcher: Watcher,
    locks: CacheLocks,
    late: LateRenders,
    limit: FillLimit,
    uncacheable: Uncacheable,
}

impl Order {
    /// An order for a shared page that is not stored.
    pub fn shared(key: Key, headers: HeaderMap, route: Option<Matched>) -> Self {
        Self { key, headers, route, sessions: Vec::new(), expired: None, keep: true }
    }
}

impl Filler {
    pub fn new(
        store: Arc<Store>,
        freshness: Arc<Freshness>,
        audits: Arc<Audits>,
        watcher: Watcher,
        most_fills: usize,
    ) -> Self {
        let (locks, limit, uncacheable) = (CacheLocks::default(), FillLimit::new(most_fills), Uncacheable::default());
        Self { store, freshness, audits, watcher, locks, late: LateRenders::default(), limit, uncacheable }
    }

    /// Why no page of a mapped route may be stored now, for visitors with a session or for those without.
    pub fn route_refusal(&self, setup: &Setup, id: RouteId, logged_in: bool) -> Option<Reason> {
        let route = setup.site.route(id);
        let never_stored = match logged_in {
            true => route.session == Session::Never,
            false => route.anonymous == Anonymous::Never,
        };
        if never_stored {
            Some(Reason::Route)
        } else if self.audits.has_suspended(setup.generation, id) {
            Some(Reason::Suspended)
        } else if !self.freshness.is_current(Instant::now()) {
            Some(Reason::Binlog)
        } else {
            None
        }
    }

    /// Why the last fill of this key was not stored, if that was lately.
    pub fn last_refusal(&self, key: &Key) -> Option<Reason> {
        self.uncacheable.get(self.refusal_hash(key))
    }

    /// Remembers why a key's response could not be stored, or with `None` that it could.
    pub fn remember(&self, key: &Key, refusal: Option<Reason>) {
        match refusal {
            Some(reason) => self.uncacheable.set(self.refusal_hash(key), reason),
            None => self.uncacheable.clear(self.refusal_hash(key)),
        }
    }

    /// Takes the key's cache lock, or gives the fill that holds it.
    pub fn lock(&self, key: &Key) -> Result<WritePermit, Leader> {
        self.locks.lock(key)
    }

    pub fn report(&self) -> Report {
        let (Report { keys, waiting }, late) = (self.locks.report(), self.late.counts());
        Report { keys: keys + late.0, waiting: waiting + late.1 }
    }

    /// Waits until `deadline` for a turn at the origin, and fills. The fill goes on if its caller is dropped, since
    /// others may be waiting for it.
    pub async fn fill(
        self: &Arc<Self>,
        setup: &Arc<Setup>,
        order: Order,
        permit: Option<WritePermit>,
        deadline: Instant,
    ) -> Result<Filled, origin::Error> {
        let turn = self.limit.turn(order.route.is_some(), deadline).await?;
        self.spawn(setup, order, permit, turn).await?
    }

    /// Renders a page while the stream is lost or late, or takes another request's render that began after `arrived`.
    pub async fn render_late(
        self: &Arc<Self>,
        setup: &Arc<Setup>,
        order: Order,
        arrived: Instant,
        deadline: Instant,
    ) -> Result<Filled, origin::Error> {
        let (place, order) = (self.late.join(&order.key), Order { keep: false, ..order });
        let mut latest =
            tokio::time::timeout_at(deadline.into(), place.latest.lock()).await.map_err(|_| origin::Error::Busy)?;
        let suits = |page: &&Arc<Page>| page.generation == setup.generation && page.variant.suits(&order.headers);
        if let Some(page) = latest.as_ref().filter(|page| page.born >= arrived).filter(suits) {
            return Ok(Filled::Page(page.clone(), Reason::Binlog));
        }
        // Nobody could share this render, so nobody need wait for it.
        if self.last_refusal(&order.key).is_some() {
            drop(latest);
            return self.fill(setup, order, None, deadline).await;
        }
        let filled = self.fill(setup, order, None, deadline).await?;
        if let Filled::Page(page, _) = &filled {
            *latest = Some(page.clone());
        }
        Ok(filled)
    }

    /// Waits for a turn among the mapped fills, for a request that passes in place of one.
    pub async fn turn(&self, deadline: Instant) -> Result<Turn, origin::Error> {
        self.limit.turn(true, deadline).await
    }

    /// Fills a page that no visitor waits for, unless it is being filled already or the origin is busy.
    pub fn fill_behind(self: &Arc<Self>, setup: &Arc<Setup>, order: Order) {
        if let (Ok(permit), Some(turn)) = (self.lock(&order.key), self.limit.free_turn(order.route.is_some())) {
            self.spawn(setup, order, Some(permit), turn);
        }
    }

    fn spawn(
        self: &Arc<Self>,
        setup: &Arc<Setup>,
        order: Order,
        permit: Option<WritePermit>,
        turn: Turn,
    ) -> tokio::task::JoinHandle<Result<Filled, origin::Error>> {
        let (filler, setup) = (self.clone(), setup.clone());
        let work = async move {
            let longest = if order.route.is_some() { Duration::MAX } else { LONGEST_UNMAPPED_TURN };
            let (key, expired) = (order.key.clone(), order.expired.clone());
            let filled = turn.lasting(longest, fetch::fetch(&filler, &setup, order)).await?;
            filler.learn_from(&key, expired, &filled);
            drop(permit);
            Ok(filled)
        };
        tokio::spawn(tracing::Instrument::in_current_span(work))
    }

    fn learn_from(&self, key: &Key, expired: Option<Arc<Page>>, filled: &Filled) {
        match filled {
            Filled::Page(_, Reason::Stored | Reason::Revalidated) => self.remember(key, None),
            Filled::Page(_, Reason::Overtaken | Reason::Binlog) => {}
            // An error says nothing of what the URL will give next.
            Filled::Through(response, _) if response.status().is_server_error() => {}
            Filled::Page(_, reason) | Filled::Through(_, reason) => {
                self.remember(key, Some(*reason));
                if let Some(expired) = expired.filter(|expired| expired.key == *key) {
                    self.store.forget(&expired, &Cause::Replacement);
                }
            }
        }
    }

    /// Shared pages are known by their URL alone, which is all that `explain` has.
    fn refusal_hash(&self, key: &Key) -> u64 {
        if key.cookies.is_some() { self.store.digest(key) } else { page_key(&key.target) }
    }
}
