//! The SQL tap: a MySQL pass-through that lets each page watch the rows that it read.
//!
//! A statement, from top to bottom:
//!
//! 1. `relay` carries its bytes, and `protocol` finds the statement in them and makes an `event` of it.
//! 2. The event goes into the cache's `log`: directly, or over the `control` channel if the relay is a process of its own.
//! 3. When a fill ends, `judge` takes its `recording`, has `attribution` pick the statements that may be its own, and
//!    has `watches` turn those into watches. `bypass` and `snapshots` may find them unfit for that.
//! 4. When a change matches the page, `check` asks the statement again before the page is dropped.
//!
//! The tap knows nothing of the store: it hands dependencies and verdicts to its callers.

mod attribution;
mod bypass;
mod check;
mod compat;
mod control;
mod error;
mod event;
#[cfg(any(fuzzing, test))]
mod fuzz;
mod judge;
mod log;
mod pool;
mod protocol;
mod recording;
mod relay;
mod report;
mod separate;
mod snapshots;
mod watches;

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use http::{HeaderMap, HeaderValue};
use invalidator::Invalidator;
use mapping::sql::Analyzer;
use mysql_async::Opts;
use parking_lot::Mutex;
use tokio::{net::TcpListener, task::JoinSet};

#[expect(deprecated, reason = "an earlier release made them public")]
pub use self::compat::{Heard, Ledger, Listening};
#[cfg(fuzzing)]
pub use self::fuzz::fuzz_observer;
use self::{
    attribution::trace_id,
    bypass::BypassGuard,
    check::Checker,
    control::Client,
    judge::{Dependencies, Judge},
    recording::{Recorder, Source},
};
pub use self::{check::Settings, protocol::Observer, report::Report, watches::Mapped};
pub(crate) use self::{
    check::{PARALLEL_CHECKS, Round},
    control::ControlSocket,
    error::Error,
    judge::Render,
    pool::Lack,
    relay::{ClientTls, Relay},
    separate::SeparateTap,
    snapshots::RecentChanges,
};
use crate::statement::Checks;
pub use crate::statement::Statement;

/// A cache's side of the tap: it gives fills their dependencies, and checks pages that a change has matched.
pub struct Tap {
    source: Source,
    /// Set during an upgrade, while another process relays some of the connections.
    is_shared: AtomicBool,
    analyzer: Mutex<Option<Arc<Analyzer>>>,
    recent: Arc<RecentChanges>,
    guard: Mutex<BypassGuard>,
    checker: Checker,
    report: Arc<Mutex<Report>>,
}

/// A fill in flight.
pub struct Recording {
    /// `None` if the tap was away when the fill began.
    recorder: Option<Recorder>,
    traceparent: HeaderValue,
}

impl Tap {
    /// A tap whose relay is to run in this process. Checks connect to `database`.
    pub(crate) fn in_process(recent: Arc<RecentChanges>, database: Opts, settings: Settings) -> Arc<Self> {
        Self::new(Source::InProcess(Arc::default()), recent, database, settings)
    }

    /// Runs that relay until `closed`, and returns once its last connection has ended.
    pub(crate) async fn relay(self: Arc<Self>, relay: Relay, listener: TcpListener, closed: impl Future) {
        if let Source::InProcess(log) = &self.source {
            relay.serve(listener, log.clone(), closed).await;
        }
    }

    /// Says whether another process has some of that relay's connections, so that fills get their routes' watches.
    pub(crate) fn set_shared(&self, is_shared: bool) {
        self.is_shared.store(is_shared && matches!(self.source, Source::InProcess(_)), SeqCst);
    }

    /// A tap whose relay is the process behind a control socket. One of `tasks` attaches whenever that is there.
    pub(crate) async fn attached(
        control: PathBuf,
        recent: Arc<RecentChanges>,
        database: Opts,
        settings: Settings,
        tasks: &mut JoinSet<()>,
    ) -> Arc<Self> {
        let (client, task) = Client::start(control).await;
        tasks.spawn(task);
        Self::new(Source::Separate(client), recent, database, settings)
    }

    fn new(source: Source, recent: Arc<RecentChanges>, database: Opts, settings: Settings) -> Arc<Self> {
        let report = Arc::<Mutex<Report>>::default();
        let checker = Checker::new(database, settings, report.clone());
        let (is_shared, analyzer, guard) = Default::default();
        Arc::new(Self { source, is_shared, analyzer, recent, guard, checker, report })
    }

    /// Call before a fill's request is sent. Gives the request a `traceparent` if it has none.
    pub(crate) async fn record(&self, request: &mut HeaderMap) -> Recording {
        let traceparent = request.entry("traceparent").or_insert_with(|| {
            let value = format!("00-{:032x}-{:016x}-00", rand::random::<u128>() | 1, rand::random::<u64>() | 1);
            value.try_into().expect("hex digits make a header value")
        });
        Recording {
            traceparent: traceparent.clone(),
            recorder: self.source.record().await.filter(|_| !self.is_shared.load(SeqCst)),
        }
    }

    /// Call once the fill's response has ended.
    pub(crate) async fn dependencies(
        &self,
        recording: Recording,
        invalidator: &Invalidator,
        mapped: &Mapped<'_>,
        render: Render,
    ) -> Dependencies {
        let Recording { mut recorder, traceparent } = recording;
        let window = match &mut recorder {
            Some(recorder) => recorder.finish().await.filter(|_| !self.is_shared.load(SeqCst)),
            None => None,
        };
        let (analyzer, trace) = (self.analyzer(invalidator), trace_id(traceparent.as_bytes()));
        let judge = Judge { mapped, render, trace, analyzer: &analyzer, recent: &self.recent, guard: &self.guard };
        let (mut dependencies, fallback) = judge.judge(recorder.as_ref().zip(window));
        if !self.checker.is_on() {
            dependencies.checks = Checks::default();
        }
        let mut report = self.report.lock();
        report.fills += 1;
        fallback.into_iter().for_each(|why| report.fall_back(why));
        dependencies
    }

    /// Adds to the report what a fill's watches and checks count for against the store's size.
    pub(crate) fn count_watch_bytes(&self, bytes: usize) {
        self.report.lock().watch_bytes += bytes as u64;
    }

    /// Starts a round of checks. Call it once the changes that matched the round's pages are visible.
    pub(crate) fn checks(&self, may_wait: bool) -> Round<'_> {
        self.checker.round(may_wait)
    }

    /// The counters as of now.
    pub fn report(&self) -> Report {
        let mut report = self.report.lock().clone();
        report.attached = self.source.is_attached() && !self.is_shared.load(SeqCst);
        report
    }

    /// Plans hold for one catalog, so a change of schema starts afresh.
    fn analyzer(&self, invalidator: &Invalidator) -> Arc<Analyzer> {
        let (catalog, mut current) = (invalidator.catalog(), self.analyzer.lock());
        current.take_if(|analyzer| !Arc::ptr_eq(analyzer.catalog(), &catalog));
        current.get_or_insert_with(|| Arc::new(Analyzer::new(catalog, invalidator.schemas().clone()))).clone()
    }
}
