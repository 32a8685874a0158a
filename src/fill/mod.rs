//! The one way to render a page and store it, for visitors' requests and for workers alike.
//!
//! [`Filler`] decides who may ask the origin and when. [`fetch`] then gets a [`draft`], which [`storable`] has judged,
//! has [`scope`] and [`watches`] say what it depends on, and offers the page to the store.

mod draft;
mod etags;
mod fetch;
mod late;
mod limit;
mod locks;
mod packed;
mod plain;
mod render;
mod scope;
mod storable;
mod throwaway;
mod uncacheable;
mod watches;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderMap, HeaderValue, Response};
use mapping::{Anonymous, Session};

use self::{etags::Etags, late::LateRenders, limit::FillLimit, locks::CacheLocks};
pub use self::{
    limit::Turn,
    locks::{Leader, Report, WritePermit},
    plain::{shared_headers, with_extras},
    render::{digest, is_failure, render, render_again, sets_only_strangers_cookies},
    storable::terms,
    throwaway::{are_mixed, keep_own},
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
    /// False if the key holds a value that the prober never sent.
    pub probed: bool,
}

/// What came of a fill.
pub enum Filled {
    /// A page, stored or not, that the fill's own visitor may be given.
    Page {
        page: Arc<Page>,
        reason: Reason,
        /// The `Set-Cookie` lines that came with a personal page, and are not stored.
        own_cookies: Vec<HeaderValue>,
    },
    /// A response that may not be stored, as the origin is sending it.
    Through(Response<Body>, Reason),
    /// A response that may not be stored, and that belongs to a throwaway session. The visitor has to ask for their own.
    Withheld(Reason),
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
    etags: Etags,
}

impl Order {
    /// An order for a shared page that is not stored.
    pub fn shared(key: Key, headers: HeaderMap, route: Option<Matched>) -> Self {
        Self { key, headers, route, sessions: Vec::new(), expired: None, keep: true, probed: true }
    }

    fn route_id(&self) -> Option<RouteId> {
        self.route.as_ref().map(|route| route.id)
    }

    pub fn is_personal(&self) -> bool {
        self.key.cookies.is_some()
    }
}

impl Filled {
    pub fn reason(&self) -> Reason {
        match self {
            Self::Page { reason, .. } | Self::Through(_, reason) | Self::Withheld(reason) => *reason,
        }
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
        Self {
            store,
            freshness,
            audits,
            watcher,
            locks,
            late: LateRenders::default(),
            limit,
            uncacheable,
            etags: Etags::default(),
        }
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
        } else if !self.can_store() {
            Some(Reason::Binlog)
        } else {
            None
        }
    }

    /// Whether mapped pages are being stored at all.
    pub fn can_store(&self) -> bool {
        self.freshness.is_current(Instant::now())
    }

    /// Why the last fill of this key was not stored, if that was lately.
    pub fn last_refusal(&self, key: &Key) -> Option<Reason> {
        self.uncacheable.get(self.store.digest(key))
    }

    /// Remembers why a key's response could not be stored, or with `None` that it could.
    pub fn remember(&self, key: &Key, refusal: Option<Reason>) {
        for hash in [self.store.digest(key)].into_iter().chain(key.cookies.is_none().then(|| page_key(&key.target))) {
            match refusal {
                Some(reason) => self.uncacheable.set(hash, reason),
                None => self.uncacheable.clear(hash),
            }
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
            return Ok(Filled::Page { page: page.clone(), reason: Reason::Binlog, own_cookies: Vec::new() });
        }
        // Nobody could share this render, so nobody need wait for it.
        if self.last_refusal(&order.key).is_some() {
            drop(latest);
            return self.fill(setup, order, None, deadline).await;
        }
        let filled = self.fill(setup, order, None, deadline).await?;
        if let Filled::Page { page, .. } = &filled {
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
            let (key, route, expired) = (order.key.clone(), order.route_id(), order.expired.clone());
            let filled = turn.lasting(longest, fetch::fetch(&filler, &setup, order)).await?;
            filler.learn_from(&key, route, expired, &filled);
            drop(permit);
            Ok(filled)
        };
        tokio::spawn(tracing::Instrument::in_current_span(work))
    }

    fn learn_from(&self, key: &Key, route: Option<RouteId>, expired: Option<Arc<Page>>, filled: &Filled) {
        // An error says nothing of what the URL will give next.
        let failed = matches!(filled, Filled::Through(response, _) if response.status().is_server_error());
        match filled.reason() {
            Reason::Stored | Reason::Revalidated => self.remember(key, None),
            Reason::Overtaken | Reason::Binlog | Reason::Frame => {}
            _ if failed => {}
            reason => {
                self.remember(key, Some(reason));
                if let Some(expired) = expired.filter(|expired| expired.key == *key) {
                    self.store.forget(&expired, &Cause::Replacement);
                }
                route.into_iter().for_each(|route| self.store.rendered(key, route, None));
            }
        }
    }

    /// Why the last fill of a URL's shared page was not stored, on any host and in any variant.
    pub fn last_refusal_at(&self, target: &str) -> Option<Reason> {
        self.uncacheable.get(page_key(target))
    }
}
