//! Attribution: which of the statements that passed during a fill it may have made. The answer is always a superset.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use mapping::{Footprint, sql::Analyzer};

use super::{
    event::{ConnectionId, Event, Kind, Observed, Unreadable},
    pool::{self, Lack},
};

/// What tells a fill's statements from those of other requests.
pub struct Clues<'a> {
    /// Whether each request makes its queries on one connection, opened for it.
    pub connection_per_request: bool,
    /// The trace id that the fill's request carried.
    pub trace: Option<&'a [u8]>,
    /// Picks the statements that ask for the row that the fill's URL names.
    pub asks: &'a dyn Fn(&Observed) -> bool,
}

/// The statements that a fill may have made.
pub struct Attributed {
    pub statements: Vec<Arc<Observed>>,
    /// The connection of each.
    pub connections: Vec<ConnectionId>,
    /// Those whose statements are known to begin where a request does.
    pub from_start: HashSet<ConnectionId>,
    /// Set if it may have made others, which could not be read.
    pub unreadable: Option<Unreadable>,
    /// Whether they came by more than one connection.
    pub mixed: bool,
    /// Whether one of them carries the fill's trace id.
    pub traced: bool,
    /// Whether one of them came by a connection that opened during the fill.
    pub on_new_connection: bool,
    /// The connection that is known to be this fill's, and so no other's.
    pub own: Option<ConnectionId>,
}

/// A statement, or something unreadable in place of one.
struct Entry {
    connection: ConnectionId,
    seen: Result<Arc<Observed>, Unreadable>,
}

/// A fill's events, sorted by kind.
#[derive(Default)]
struct Traffic {
    entries: Vec<Entry>,
    opened: HashSet<ConnectionId>,
    closed: HashSet<ConnectionId>,
    claimed: HashSet<ConnectionId>,
}

/// Picks a fill's statements from the events that passed while it was in flight, and gives each its result.
pub fn attribute(events: Vec<Event>, clues: &Clues) -> Attributed {
    let mut traffic = Traffic::of(events);
    let own = if clues.connection_per_request { traffic.keep_own_connections(clues.asks) } else { None };
    let Traffic { mut entries, opened, .. } = traffic;
    // Other ids prove something only once the application has shown that it passes ours on.
    let traced = clues.trace.is_some() && entries.iter().any(|entry| entry.trace() == clues.trace);
    if traced {
        entries.retain(|entry| entry.trace().is_none_or(|trace| Some(trace) == clues.trace));
    }
    Attributed {
        unreadable: entries.iter().find_map(|entry| entry.seen.as_ref().err().copied()),
        mixed: entries.windows(2).any(|pair| pair[0].connection != pair[1].connection),
        on_new_connection: entries.iter().any(|entry| opened.contains(&entry.connection)),
        connections: entries.iter().filter(|entry| entry.seen.is_ok()).map(|entry| entry.connection).collect(),
        statements: entries.into_iter().filter_map(|entry| entry.seen.ok()).collect(),
        from_start: if clues.connection_per_request { opened } else { HashSet::default() },
        traced,
        own,
    }
}

impl Attributed {
    /// Leaves out what a route's footprint shows to be other requests'. Nothing is, if the fill lacks a part of it.
    pub fn keep_to(
        &mut self,
        footprint: &Footprint,
        asks: &dyn Fn(&Observed) -> bool,
        analyzer: &Analyzer,
    ) -> Result<(), Lack> {
        let sent = Vec::from_iter(self.connections.iter().copied().zip(&self.statements));
        let own = pool::held(&sent, footprint, asks, analyzer)?;
        (self.connections, self.statements) = own.into_iter().map(|at| (sent[at].0, sent[at].1.clone())).unzip();
        self.from_start.extend(self.connections.iter().filter(|_| footprint.opener.is_some()));
        Ok(())
    }
}

impl Traffic {
    fn of(events: Vec<Event>) -> Self {
        let (mut traffic, mut sent) = (Self::default(), HashMap::default());
        for Event { connection, kind } in events {
            match kind {
                Kind::Opened => traffic.opened.extend([connection]),
                Kind::Closed => traffic.closed.extend([connection]),
                Kind::Claimed => traffic.claimed.extend([connection]),
                Kind::Unreadable(why) => traffic.entries.push(Entry { connection, seen: Err(why) }),
                Kind::Sent { number, observed } => {
                    sent.insert((connection, number), observed.statement.clone());
                    traffic.entries.push(Entry { connection, seen: Ok(observed) });
                }
                // Another fill may have set these already, to the same values.
                Kind::Answered { number, outcome } => {
                    _ = sent.get(&(connection, number)).map(|it| it.result.set(outcome))
                }
                Kind::Counted { number, digest } => {
                    _ = sent.get(&(connection, number)).map(|it| it.found_rows.set(digest))
                }
            }
        }
        traffic
    }

    /// Leaves out the connections that cannot be the fill's, given that a request has one of its own. Returns the
    /// fill's, if only one can be.
    fn keep_own_connections(&mut self, asks: &dyn Fn(&Observed) -> bool) -> Option<ConnectionId> {
        let Self { entries, opened, closed, claimed } = self;
        // An older connection that is still open may be pooled after all, whatever the prober saw on staging.
        entries.retain(|entry| opened.contains(&entry.connection) || !closed.contains(&entry.connection));
        let asking = entries.iter().filter(|entry| entry.seen.as_deref().is_ok_and(asks));
        let asking: HashSet<_> = asking.map(|entry| entry.connection).collect();
        if asking.is_empty() || !asking.is_subset(opened) {
            entries.retain(|entry| !claimed.contains(&entry.connection) || !closed.contains(&entry.connection));
            return None;
        }
        entries.retain(|entry| asking.contains(&entry.connection));
        asking.iter().next().copied().filter(|_| asking.len() == 1)
    }
}

impl Entry {
    /// The trace id in a closing sqlcommenter comment. A prepared statement's text may be an earlier request's.
    fn trace(&self) -> Option<&[u8]> {
        let query = Some(&self.seen.as_ref().ok()?.statement.query).filter(|query| query.parameters.is_none())?;
        let text = str::from_utf8(&query.sql).ok()?.trim_end().trim_end_matches(';');
        let (_, comment) = text.strip_suffix("*/")?.rsplit_once("/*")?;
        trace_id(comment.split_once("traceparent='").filter(|_| !comment.contains("*/"))?.1.as_bytes())
    }
}

/// The trace id in a `traceparent` value.
pub fn trace_id(traceparent: &[u8]) -> Option<&[u8]> {
    traceparent.get(3..35).filter(|id| id.iter().all(u8::is_ascii_hexdigit))
}
