//! Who is told of requests: the eviction policy, the prefetcher and the auditor. None of them makes a request wait.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::{Request, select::left_out};
use crate::{
    eviction::{Step, page_key},
    fill::shared_headers,
    setup::Setup,
    site::{Extra, Site},
    store::{Key, Page, Store},
};

pub struct Observers {
    pub sampler: Arc<Sampler>,
    /// The prefetcher's queue. What does not fit is lost.
    pub prefetcher: Option<mpsc::Sender<Seen>>,
}

/// A visitor's request for a shared page.
pub struct Seen {
    pub visitor: u64,
    pub key: Key,
    pub hit: bool,
}

/// A shared hit, with the headers that render its page again.
pub struct Sample {
    pub page: Arc<Page>,
    pub request: HeaderMap,
    /// What its visitor sent besides.
    pub left_out: Vec<Extra>,
}

/// Hands the auditor the next shared hit whenever it asks for one.
#[derive(Default)]
pub struct Sampler {
    /// All that a hit reads, unless it is the one to be sampled.
    wanted: AtomicBool,
    waiting: Mutex<Option<oneshot::Sender<Sample>>>,
}

impl Observers {
    pub(super) fn hit(&self, store: &Store, site: &Site, request: &Request, page: &Arc<Page>) {
        page.count_hit();
        store.saw(Step { visitor: request.visitor(), route: page.route, key: page_key(&page.key.target) }, Some(page));
        if page.mapped && page.is_shared() {
            self.tell_prefetcher(request, &page.key, true);
            self.sampler.offer(site, page, request);
        }
    }

    /// Every request is a step of its visit, whether or not the store may answer it.
    pub(super) fn no_hit(&self, store: &Store, setup: &Setup, request: &Request) {
        let target = &request.key.target;
        let route = request.route_id().unwrap_or_else(|| setup.site.infer(target));
        store.saw(Step { visitor: request.visitor(), route, key: page_key(target) }, None);
    }

    /// The request is about to fill this key.
    pub(super) fn miss(&self, request: &Request, key: &Key) {
        self.tell_prefetcher(request, key, false);
    }

    fn tell_prefetcher(&self, request: &Request, key: &Key, hit: bool) {
        if let Some(Ok(place)) =
            self.prefetcher.as_ref().filter(|_| key.cookies.is_none()).map(mpsc::Sender::try_reserve)
        {
            place.send(Seen { visitor: request.visitor(), key: key.detached(), hit });
        }
    }
}

impl Sampler {
    /// For one caller at a time.
    pub async fn next_hit(&self) -> Sample {
        let (sender, sample) = oneshot::channel();
        *self.waiting.lock() = Some(sender);
        self.wanted.store(true, Relaxed);
        sample.await.expect("a sender that is taken is used")
    }

    fn offer(&self, site: &Site, page: &Arc<Page>, request: &Request) {
        if self.wanted.load(Relaxed)
            && let Some(auditor) = self.waiting.lock().take()
        {
            self.wanted.store(false, Relaxed);
            let (request, left_out) = (
                shared_headers(site, page.route, &page.key, &request.head.headers),
                left_out(site, page.route, request),
            );
            let _ = auditor.send(Sample { page: page.clone(), request, left_out });
        }
    }
}
