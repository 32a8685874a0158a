//! Decides what a finished fill depends on: its own reads if the tap has seen them all, or else its route's.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use mapping::{Watch, sql::Analyzer};
use parking_lot::Mutex;

use super::{
    attribution::{Attributed, Clues, attribute},
    bypass::{BypassGuard, Evidence},
    event::Observed,
    log::Window,
    pool::Lack,
    recording::Recorder,
    report::Fallback,
    snapshots::RecentChanges,
    watches::{Mapped, Watched},
};
use crate::statement::Checks;

/// What the cache knows of a fill's request to the origin.
#[derive(Clone, Copy)]
pub struct Render {
    /// Whether no other request of this cache's was at the origin at any time during it.
    pub alone: bool,
    /// Whether its status was 200. The mapping does not say what other answers read.
    pub ok: bool,
    /// Whether its route's latest fills have made other statements than the prober saw.
    pub is_doubted: bool,
    /// Whether its route's footprint is to be believed: requests have not been shown to change connections.
    pub holds_connection: bool,
}

/// What a finished fill depends on.
#[derive(Default)]
pub struct Dependencies {
    /// The page's watches.
    pub watches: Vec<Watch>,
    /// The statements behind them that a check can ask again.
    pub checks: Checks,
    /// Whether the watches come from the fill's own statements, and not from the mapping alone.
    pub narrowed: bool,
    /// The page may show rows that had changed before the fill began, and must not be stored.
    pub outdated: bool,
    /// An application server bypasses the tap, so stored pages may watch the wrong rows and must all be dropped.
    pub distrust: bool,
    /// What it lacked of its route's footprint.
    pub lack: Option<Lack>,
    /// Whether its statements were of the kinds that the prober saw, if they are surely its own.
    pub is_familiar: Option<bool>,
}

/// The judging of one fill.
pub struct Judge<'a> {
    pub mapped: &'a Mapped<'a>,
    pub render: Render,
    /// The trace id that its request carried.
    pub trace: Option<&'a [u8]>,
    pub analyzer: &'a Analyzer,
    pub recent: &'a RecentChanges,
    pub guard: &'a Mutex<BypassGuard>,
}

impl Judge<'_> {
    /// The fill's dependencies, and the reason if they are its route's. `recorded` is `None` if the tap was away.
    pub fn judge(&self, recorded: Option<(&Recorder, Window)>) -> (Dependencies, Option<Fallback>) {
        let Some((recorder, window)) = recorded else { return (self.by_mapping(), Some(Fallback::Detached)) };
        let named = self.mapped.named_rows();
        let asks = |observed: &Observed| named.are_asked_by(observed, self.analyzer);
        let connection_per_request = self.mapped.mapping.connection_per_request;
        let mut attributed =
            attribute(window.events, &Clues { connection_per_request, trace: self.trace, asks: &asks });
        let Render { ok, holds_connection, .. } = self.render;
        let footprint = self
            .mapped
            .route
            .footprint
            .as_ref()
            .filter(|_| ok && holds_connection && !window.overflowed && !attributed.traced);
        let lack = footprint.and_then(|footprint| attributed.keep_to(footprint, &asks, self.analyzer).err());

        let gap = window.overflowed.then_some(Fallback::Overflow).or(attributed.unreadable.map(Fallback::Unreadable));
        let are_own = !attributed.mixed
            && (attributed.own.is_some() || attributed.traced || (self.render.alone && !window.overlapped));
        let can_tell = are_own && gap.is_none() && !self.mapped.personal;
        let is_familiar = can_tell.then(|| self.mapped.knows(self.analyzer, &attributed)).flatten();
        let prunes = is_familiar.unwrap_or(!self.render.is_doubted);
        let narrowed = gap.map_or_else(|| self.mapped.narrow(self.analyzer, &attributed, prunes), Err);
        let evidence = match narrowed {
            Err(Fallback::NoReads) if self.render.ok => Evidence::Missing,
            Err(_) => Evidence::None,
            Ok(_) => self.evidence(&attributed, self.render.alone && !window.overlapped),
        };
        let (page, mut guard, now) = (self.mapped.hash(), self.guard.lock(), Instant::now());
        let distrust = guard.note(page, evidence, now);
        let admitted = narrowed.and_then(|watched| match attributed.traced {
            true => Ok(watched),
            false => guard.admit(page, evidence, now).map(|()| watched),
        });
        drop(guard);

        let why = match admitted {
            Ok(watched) if self.is_outdated(recorder, &watched) => Fallback::OldSnapshot,
            Ok(watched) => {
                attributed.own.inspect(|connection| recorder.claim(*connection));
                let (watches, checks) = watched.into_iter().map(|each| (each.watch, each.check)).unzip();
                let checks = Checks::new(checks);
                return (
                    Dependencies { watches, checks, narrowed: true, outdated: false, distrust, lack, is_familiar },
                    None,
                );
            }
            Err(why) => why,
        };
        let (fallback, snapshot) = (self.by_mapping(), self.oldest_snapshot(&attributed));
        let watched = fallback.watches.iter().map(|watch| Watched { watch: watch.clone(), check: None, snapshot });
        let outdated = snapshot.is_some() && self.is_outdated(recorder, &Vec::from_iter(watched));
        (Dependencies { outdated, distrust, lack, ..fallback }, Some(why))
    }

    fn by_mapping(&self) -> Dependencies {
        Dependencies { watches: self.mapped.watches().map(|(watch, _)| watch).collect(), ..Dependencies::default() }
    }

    /// Whether the fill's own reads are among the statements, all of which could be followed.
    fn evidence(&self, attributed: &Attributed, alone: bool) -> Evidence {
        let (named, statements) = (self.mapped.named_rows(), &attributed.statements);
        // Where each request opens a connection, an older one is a background job's.
        let may_be_own = attributed.on_new_connection || !self.mapped.mapping.connection_per_request;
        if statements.iter().any(|observed| named.are_asked_by(observed, self.analyzer)) {
            Evidence::Tapped
        } else if self.render.ok && !attributed.traced && named.are_missing_from(statements, self.analyzer) {
            Evidence::Missing
        } else if alone && may_be_own && !statements.is_empty() {
            Evidence::Tapped
        } else {
            Evidence::None
        }
    }

    /// The start of the oldest transaction in which one of the statements read anything.
    fn oldest_snapshot(&self, attributed: &Attributed) -> Option<Duration> {
        let reads = |observed: &&Arc<Observed>| {
            let analysis = observed.analysis(self.analyzer);
            analysis.opaque.is_some() || !analysis.reads.is_empty()
        };
        let in_transactions = attributed.statements.iter().filter(|observed| observed.snapshot.is_some());
        in_transactions.filter(reads).filter_map(|observed| observed.snapshot).min()
    }

    /// Whether a watch was read in a transaction that is older than the fill, and matches a change made since.
    fn is_outdated(&self, recorder: &Recorder, watched: &[Watched]) -> bool {
        let mut by_snapshot = BTreeMap::<_, Vec<_>>::new();
        for Watched { watch, snapshot, .. } in watched {
            if let Some(since) =
                snapshot.map(|snapshot| recorder.epoch + snapshot).filter(|since| *since < recorder.began)
            {
                by_snapshot.entry(since).or_default().push(watch);
            }
        }
        by_snapshot.into_iter().any(|(since, watches)| self.recent.outdate(since, &watches))
    }
}
