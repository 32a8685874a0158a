//! What the relay reports of the application's connections. Events are all that passes from a relay to a cache.

use std::{
    sync::{
        Arc, LazyLock, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use mapping::{
    Catalog,
    sql::{Analysis, Analyzer, Detail},
};
use serde::{Deserialize, Serialize};

use crate::statement::{Digest, Outcome, Parameter, Query, Statement};

static EPOCH: OnceLock<Instant> = OnceLock::new();

/// The moment from which this process's events count time, since an `Instant` cannot be sent to another process.
pub fn epoch() -> Instant {
    *EPOCH.get_or_init(Instant::now)
}

/// Counts from the epoch of the tap whose events this one passes on. Call it before any event is made.
pub fn adopt_epoch(epoch: Instant) {
    EPOCH.get_or_init(|| epoch);
}

/// Numbers a relay's connections. Its upper bits are the process's id, since two relays run during an upgrade.
pub type ConnectionId = u64;

/// Something that happened on one connection.
#[derive(Clone, Serialize, Deserialize)]
pub struct Event {
    pub connection: ConnectionId,
    pub kind: Kind,
}

/// What happened. A `number` counts the statements of the connection.
#[derive(Clone, Serialize, Deserialize)]
pub enum Kind {
    Opened,
    /// The client sent a statement.
    Sent {
        number: u64,
        observed: Arc<Observed>,
    },
    /// A statement's one result has passed in full.
    Answered {
        number: u64,
        outcome: Outcome,
    },
    /// A `SELECT FOUND_ROWS()` straight after a statement has been answered.
    Counted {
        number: u64,
        digest: Digest,
    },
    /// Something passed that may have read anything.
    Unreadable(Unreadable),
    Closed,
    /// A fill that has ended knew the connection for its own. The cache adds this, not the relay.
    Claimed,
}

/// Why the relay could not tell what a connection read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Unreadable {
    /// The connection is encrypted from end to end.
    Tls,
    Compression,
    /// A packet was not what the protocol has next, or too many statements were open.
    Protocol,
    LongStatement,
    /// The session has state under which a statement may not mean what it says.
    Session,
}

/// A statement, as all the fills that overlap it share it.
#[derive(Serialize, Deserialize)]
pub struct Observed {
    pub statement: Arc<Statement>,
    /// When the transaction that it joined began, from the relay's [`epoch`]. Its reads may be as old as that.
    pub snapshot: Option<Duration>,
    #[serde(skip)]
    analysis: OnceLock<(Arc<Catalog>, Arc<Analysis>)>,
}

impl Observed {
    pub fn new(query: Query, snapshot: Option<Duration>) -> Self {
        Self { statement: Statement::new(query).into(), snapshot, analysis: OnceLock::new() }
    }

    /// What it reads. The first fill to ask works that out for all.
    pub fn analysis(&self, analyzer: &Analyzer) -> Arc<Analysis> {
        let analyze = || {
            let Query { session, sql, parameters } = &self.statement.query;
            let parameters: Vec<_> = parameters.iter().flatten().map(Parameter::literal).collect();
            let detail = Detail { ranges: true, utf8: session.utf8 && !session.private };
            Arc::new(analyzer.analyze_in(detail, &session.schema, &String::from_utf8_lossy(sql), &parameters))
        };
        let (catalog, analysis) = self.analysis.get_or_init(|| (analyzer.catalog().clone(), analyze()));
        if Arc::ptr_eq(catalog, analyzer.catalog()) { analysis.clone() } else { analyze() }
    }
}

/// Where a relay's events go. The application's queries wait for these calls, so they must never block.
pub trait Subscriber: Send + Sync {
    /// Whether any fill is in flight. While none is, no event is made and no result is digested.
    fn is_recording(&self) -> bool;

    fn publish(&self, event: Event);
}

/// Publishes one connection's events, from its opening to its end.
pub struct Reporter {
    subscriber: Arc<dyn Subscriber>,
    connection: ConnectionId,
}

impl Reporter {
    pub(super) fn open(subscriber: Arc<dyn Subscriber>) -> Self {
        static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| AtomicU64::new(u64::from(std::process::id()) << 40));
        let reporter = Self { subscriber, connection: NEXT.fetch_add(1, Relaxed) };
        reporter.report(|| Kind::Opened);
        reporter
    }

    /// Publishes an event if a fill is in flight, and says whether one is.
    pub(super) fn report(&self, kind: impl FnOnce() -> Kind) -> bool {
        let is_recording = self.subscriber.is_recording();
        if is_recording {
            self.subscriber.publish(Event { connection: self.connection, kind: kind() });
        }
        is_recording
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        self.report(|| Kind::Closed);
    }
}
