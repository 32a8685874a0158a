//! Where the binlog meets the store: changes drop pages, and a stream that is behind closes the store.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use mapping::{Change, Widening};
use parking_lot::Mutex;

use super::renewal::Renewals;
use crate::{setup::CurrentSetup, store::Store};

/// The longest that a deletion waits for its renewal, however great `max_lag` is.
const MOST_WAIT: Duration = Duration::from_secs(1);

pub struct Stream {
    setup: Arc<CurrentSetup>,
    store: Arc<Store>,
    max_lag: Duration,
    /// The two moments below count nanoseconds from here.
    epoch: Instant,
    /// Every write committed before this moment has dropped its pages.
    caught_up: AtomicU64,
    connected: AtomicBool,
    /// The store is closed until `caught_up` has passed this moment.
    required: AtomicU64,
    changes: AtomicU64,
    widenings: Mutex<BTreeMap<&'static str, u64>>,
    batches: Mutex<Batches>,
    /// Whether it is catching up for the pages of an earlier run.
    is_replaying: AtomicBool,
}

/// The latest batches, and the deletions that are held back.
///
/// It is locked while the store is told of a batch, so that deletions released late keep the batches in order.
#[derive(Default)]
struct Batches {
    renewals: Renewals,
    latest: u64,
    visible: u64,
}

#[derive(serde::Serialize)]
pub struct Report {
    pub current: bool,
    pub lag_seconds: f64,
    pub changes: u64,
    pub widenings: BTreeMap<&'static str, u64>,
}

impl Stream {
    pub fn new(setup: Arc<CurrentSetup>, store: Arc<Store>, max_lag: Duration, is_replaying: bool) -> Self {
        Self {
            setup,
            store,
            max_lag,
            epoch: Instant::now(),
            caught_up: AtomicU64::new(0),
            connected: AtomicBool::new(false),
            required: AtomicU64::new(0),
            changes: AtomicU64::new(0),
            widenings: Mutex::default(),
            batches: Mutex::default(),
            is_replaying: is_replaying.into(),
        }
    }

    pub fn is_current(&self, now: Instant) -> bool {
        self.connected.load(SeqCst)
            && self.caught_up.load(SeqCst) > self.required.load(SeqCst)
            && self.lag(now) <= self.max_lag
    }

    /// How old the oldest write that has not been delivered may be.
    pub fn lag(&self, now: Instant) -> Duration {
        Duration::from_nanos(self.nanos(now).saturating_sub(self.caught_up.load(SeqCst)))
    }

    /// Closes the store until the writes committed before `moment` have been delivered.
    pub fn require(&self, moment: Instant) {
        self.required.fetch_max(self.nanos(moment), SeqCst);
    }

    /// Drops the pages of the deletions that await their renewal.
    pub fn release(&self) {
        let Batches { renewals, latest, visible } = &mut *self.batches.lock();
        if renewals.waited().is_some() {
            self.store.apply(*latest, renewals.release());
            self.store.visible(*visible);
        }
    }

    pub fn changes(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    pub fn report(&self) -> Report {
        let (now, changes, widenings) = (Instant::now(), self.changes.load(SeqCst), self.widenings.lock().clone());
        Report { current: self.is_current(now), lag_seconds: self.lag(now).as_secs_f64(), changes, widenings }
    }

    fn nanos(&self, moment: Instant) -> u64 {
        moment.duration_since(self.epoch).as_nanos() as u64
    }
}

impl invalidator::Sink for Stream {
    fn changes(&self, batch: u64, mut changes: Vec<Change>) {
        self.changes.fetch_add(changes.len() as u64, SeqCst);
        let site = &self.setup.load().site;
        let batches = &mut *self.batches.lock();
        batches.latest = batch;
        changes.retain(|change| !site.ignores(change) && !batches.renewals.absorb(change, &site.mapping.renewed));
        changes.retain(|change| !site.mapping.inserts_memo(change));
        for change in &mut changes {
            if let Some(wider) = site.mapping.widen(change) {
                *change = wider;
            }
            if let Some(why) = change.widening() {
                *self.widenings.lock().entry(why.label()).or_default() += 1;
                if change.table().is_none() && self.is_replaying.swap(false, SeqCst) {
                    tracing::warn!("the saved pages are not used: {}", since_saved(why));
                }
            }
        }
        self.store.apply(batch, changes);
    }

    fn visible(&self, batch: u64) {
        let mut batches = self.batches.lock();
        batches.visible = batch;
        self.store.visible(batch);
    }

    fn caught_up(&self, at: Instant) {
        // A deletion that is held has not been delivered, so its wait counts against `max_lag`.
        let waited = self.batches.lock().renewals.waited();
        if waited.is_some_and(|waited| waited < MOST_WAIT) && self.lag(Instant::now()) < self.max_lag * 2 / 3 {
            return;
        }
        self.release();
        self.caught_up.fetch_max(self.nanos(at), SeqCst);
        self.is_replaying.store(false, SeqCst);
        self.connected.store(true, SeqCst);
    }

    fn lost(&self) {
        self.connected.store(false, SeqCst);
    }
}

/// Why every page that was saved has gone.
fn since_saved(why: Widening) -> String {
    match why {
        Widening::POSITION_LOST => "the database has restarted, or no longer has that part of its binlog".into(),
        Widening::DDL => "the schema has changed".into(),
        other => format!("a write may have changed anything ({other})"),
    }
}
