//! The SQL tap: a MySQL pass-through that lets each page watch the rows that it read.
//!
//! [`relay`] carries the bytes, [`observer`] finds the statements in them, [`ledger`] gives those to the fills in
//! flight, [`watches`] turns them into watches, and [`check`] asks them again before a page is dropped.

mod check;
mod handshake;
mod ledger;
mod observer;
mod prepared;
mod relay;
mod reply;
mod rows;
mod watches;
mod wire;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::ensure;
use http::{HeaderMap, HeaderValue};
use invalidator::Invalidator;
use mapping::{Watch, Widening, sql::Analyzer};
use mysql_async::Opts;
use parking_lot::Mutex;
use tokio::{net::TcpListener, task::JoinSet};

use self::{
    check::Checker,
    ledger::{Recording, trace_id},
    watches::NO_READS,
};
pub use self::{ledger::Ledger, observer::Observer, watches::Mapped};
pub use crate::statement::Statement;
use crate::{
    statement,
    store::{Checks, Store},
};

/// The `[checks]` table of the config.
#[derive(Clone, Copy, PartialEq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The most checks in a second. 0 turns them off.
    pub rate: u32,
    /// The most time that the checks of one second take, and that any one of them takes.
    #[serde(with = "humantime_serde")]
    pub time: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { rate: 1000, time: Duration::from_millis(500) }
    }
}

#[derive(Clone, Default, serde::Serialize)]
pub struct Report {
    pub fills: u64,
    /// Fills that got the mapping's watches, by reason.
    pub fallbacks: BTreeMap<&'static str, u64>,
    /// What all those fills' watches and checks counted for against the store's size.
    watch_bytes: u64,
    checks: u64,
    checks_failed: u64,
    checks_over_budget: u64,
    pub pages_kept: u64,
    pub pages_not_kept: u64,
}

pub struct Tap {
    ledger: Arc<Ledger>,
    analyzer: Mutex<Option<Arc<Analyzer>>>,
    checking: bool,
    report: Mutex<Report>,
}

/// A fill in flight.
pub struct Listening {
    recording: Recording,
    traceparent: HeaderValue,
}

/// What a finished fill depends on.
pub struct Heard {
    pub watches: Vec<Watch>,
    pub checks: Checks,
    /// The store's clock when the oldest transaction that it may have read through began.
    pub oldest_snapshot: Option<u64>,
}

impl Tap {
    pub fn start(
        listener: TcpListener,
        database: Opts,
        settings: Settings,
        store: &Arc<Store>,
        tasks: &mut JoinSet<()>,
    ) -> anyhow::Result<Arc<Self>> {
        ensure!(
            database.socket().is_none(),
            "the tap reaches the database over TCP; give --database a host and a port"
        );
        let address = listener.local_addr()?;
        if !address.ip().is_loopback() {
            tracing::warn!("whoever reaches {address} reaches the database as if from this host; firewall it");
        }
        let (ledger, checking) = (Ledger::new(store.clock()), settings.rate > 0 && !settings.time.is_zero());
        let tap = Arc::new(Self { ledger, analyzer: Mutex::default(), checking, report: Mutex::default() });
        let upstream = (database.ip_or_hostname().trim_matches(['[', ']']).to_owned(), database.tcp_port());
        tasks.spawn(relay::listen(listener, upstream, tap.ledger.clone()));
        tasks.spawn(Checker::new(database, settings).run(tap.clone(), store.clone()));
        tracing::info!("the tap is on {address}; point the application's database connections at it");
        Ok(tap)
    }

    /// Call before a fill's request is sent. Gives the request a `traceparent` if it has none.
    pub fn listen(&self, request: &mut HeaderMap) -> Listening {
        let traceparent = request.entry("traceparent").or_insert_with(|| {
            let value = format!("00-{:032x}-{:016x}-00", rand::random::<u128>() | 1, rand::random::<u64>() | 1);
            value.try_into().expect("hex digits make a header value")
        });
        Listening { recording: self.ledger.record(), traceparent: traceparent.clone() }
    }

    /// Call once the fill's response has ended.
    pub fn finish(&self, listening: Listening, invalidator: &Invalidator, mapped: &Mapped) -> Heard {
        let Listening { recording, traceparent } = listening;
        let (analyzer, trace) = (self.analyzer(invalidator), trace_id(traceparent.as_bytes()));
        let recorded = recording.finish(mapped.mapping.connection_per_request, trace, &mapped.telling(&analyzer));
        let derive = |statements: Vec<_>| mapped.derive(&analyzer, &statements, recorded.mixed);
        let watched = recorded.statements.and_then(derive).unwrap_or_else(|why| {
            self.fall_back(why);
            mapped.watches().map(|(watch, _)| (watch, None)).collect()
        });
        let (watches, checks): (Vec<_>, Vec<_>) = watched.into_iter().unzip();
        let checks = Checks::new(if self.checking { checks } else { Vec::new() });
        let bytes = checks.size() + watches.iter().map(crate::store::watch_size).sum::<usize>();
        self.count(|report| (report.fills, report.watch_bytes) = (report.fills + 1, report.watch_bytes + bytes as u64));
        Heard { watches, checks, oldest_snapshot: recorded.oldest_snapshot }
    }

    pub fn report(&self) -> Report {
        self.report.lock().clone()
    }

    fn count(&self, change: impl FnOnce(&mut Report)) {
        change(&mut self.report.lock());
    }

    /// Plans hold for one catalog, so a change of schema starts afresh.
    fn analyzer(&self, invalidator: &Invalidator) -> Arc<Analyzer> {
        let (catalog, mut current) = (invalidator.catalog(), self.analyzer.lock());
        current.take_if(|analyzer| !Arc::ptr_eq(analyzer.catalog(), &catalog));
        current.get_or_insert_with(|| Arc::new(Analyzer::new(catalog, invalidator.schemas().clone()))).clone()
    }

    fn fall_back(&self, why: Widening) {
        let mut report = self.report.lock();
        let fills = report.fallbacks.entry(why.0).or_default();
        *fills += 1;
        if fills.is_power_of_two() {
            let cure = match why {
                NO_READS => {
                    "a page was rendered with no read through the tap; all of the application's reads must use it"
                }
                _ => "the tap could not follow a read, so the page watches all that its route does; see docs/tap.md",
            };
            tracing::warn!(reason = why.0, fills, "{cure}");
        }
    }
}
