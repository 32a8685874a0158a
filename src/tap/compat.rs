//! The tap's paths and signatures that an earlier release made public, kept so that its users' code still compiles.

#![allow(deprecated, reason = "these items name each other")]

use std::sync::{Arc, atomic::AtomicU64};

use futures_util::FutureExt;
use http::HeaderMap;
use invalidator::Invalidator;
use mapping::{Watch, Widening};

use super::{
    Mapped, Recording, Render, Statement, Tap,
    attribution::{Clues, attribute},
    event::{Observed, Reporter},
    log::{Cursor, EventLog},
    report::Fallback,
};
use crate::statement::Checks;

/// Nothing that a relay in this process does has to wait.
const AT_ONCE: &str = "only a separate tap is waited for";

/// A fill in flight.
#[deprecated(note = "the server drives its own tap")]
pub struct Listening(Recording);

/// What a finished fill depends on.
#[deprecated(note = "the server drives its own tap")]
pub struct Heard {
    /// The page's watches.
    pub watches: Vec<Watch>,
    /// The statements behind them.
    pub checks: Checks,
    /// The start of the store's clock, if the fill read inside an older transaction.
    pub oldest_snapshot: Option<u64>,
}

impl Tap {
    /// Call before a fill's request is sent. Gives the request a `traceparent` if it has none.
    #[deprecated(note = "the server drives its own tap")]
    pub fn listen(&self, request: &mut HeaderMap) -> Listening {
        Listening(self.record(request).now_or_never().expect(AT_ONCE))
    }

    /// Call once the fill's response has ended.
    #[deprecated(note = "the server drives its own tap")]
    pub fn finish(&self, listening: Listening, invalidator: &Invalidator, mapped: &Mapped) -> Heard {
        let found = self.dependencies(
            listening.0,
            invalidator,
            mapped,
            Render { alone: true, ok: false, is_doubted: false, holds_connection: false },
        );
        let found = found.now_or_never().expect(AT_ONCE);
        Heard { watches: found.watches, checks: found.checks, oldest_snapshot: found.outdated.then_some(0) }
    }
}

/// Collects what observers report.
#[deprecated(note = "the server drives its own tap")]
pub struct Ledger(Arc<EventLog>);

/// Collects statements until it is finished.
pub struct LedgerRecording(Cursor);

/// The statements that a fill may have made.
pub struct Recorded {
    /// Or why they are not all known.
    pub statements: Result<Vec<Arc<Statement>>, Widening>,
    /// Whether they came by more than one connection.
    pub mixed: bool,
    /// The start of the store's clock, if one of them ran inside a transaction.
    pub oldest_snapshot: Option<u64>,
}

impl Ledger {
    /// An empty ledger. The clock is no longer read.
    pub fn new(_clock: Arc<AtomicU64>) -> Arc<Self> {
        Arc::new(Self(Arc::default()))
    }

    /// What the observer of a new connection reports to.
    pub fn connection(self: &Arc<Self>) -> Reporter {
        Reporter::open(self.0.clone())
    }

    /// Starts collecting for one fill.
    pub fn record(self: &Arc<Self>) -> LedgerRecording {
        LedgerRecording(self.0.cursor())
    }
}

impl LedgerRecording {
    /// `trace` is the trace id that the fill's request carried. `asks` picks statements that it is known to make.
    pub fn finish(
        self,
        connection_per_request: bool,
        trace: Option<&[u8]>,
        asks: &dyn Fn(&Statement) -> bool,
    ) -> Recorded {
        let (window, asks) = (self.0.window(), &|observed: &Observed| asks(&observed.statement));
        let found = attribute(window.events, &Clues { connection_per_request, trace, asks });
        let gap = window.overflowed.then_some(Fallback::Overflow).or(found.unreadable.map(Fallback::Unreadable));
        let statements = found.statements.iter().map(|observed| observed.statement.clone()).collect();
        Recorded {
            statements: gap.map_or(Ok(statements), |why| Err(Widening(why.label()))),
            mixed: found.mixed,
            oldest_snapshot: found.statements.iter().any(|observed| observed.snapshot.is_some()).then_some(0),
        }
    }
}
