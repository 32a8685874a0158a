//! The events since the oldest fill in flight began. Each is stored once, however many fills overlap it.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;

use super::event::{Event, Kind, Subscriber};

/// The most statements, and bytes of events, that are kept. A fill that overlaps more loses its first ones.
const MAX_STATEMENTS: usize = 10_000;
const MAX_BYTES: usize = 8 << 20;

/// Events have consecutive positions, and a fill holds a [`Cursor`] at the first that may be its own.
#[derive(Default)]
pub struct EventLog {
    /// How many cursors there are. It changes under the lock, and relays read it without.
    open: AtomicUsize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    events: VecDeque<Event>,
    /// The position of `events[0]`.
    first: u64,
    statements: usize,
    bytes: usize,
    /// How many cursors stand at each position.
    cursors: BTreeMap<u64, usize>,
    /// How many cursors there have ever been.
    made: u64,
}

/// Keeps the events from its position on.
pub struct Cursor {
    log: Arc<EventLog>,
    position: u64,
    /// `State::made` just after it was made, if there was no other cursor then.
    only_one_at: Option<u64>,
}

/// What happened during one fill.
pub struct Window {
    pub events: Vec<Event>,
    /// Whether its first events have been lost.
    pub overflowed: bool,
    /// Whether another fill was in flight at any time.
    pub overlapped: bool,
}

impl EventLog {
    /// A cursor at the next event.
    pub fn cursor(self: &Arc<Self>) -> Cursor {
        let mut state = self.state.lock();
        let position = state.end();
        *state.cursors.entry(position).or_default() += 1;
        state.made += 1;
        let is_only = self.open.fetch_add(1, SeqCst) == 0;
        Cursor { log: self.clone(), position, only_one_at: is_only.then_some(state.made) }
    }
}

impl Subscriber for EventLog {
    fn is_recording(&self) -> bool {
        self.open.load(SeqCst) > 0
    }

    fn publish(&self, event: Event) {
        let mut state = self.state.lock();
        if !state.repeats(&event) {
            let (statements, bytes) = weight(&event);
            (state.statements, state.bytes) = (state.statements + statements, state.bytes + bytes);
            state.events.push_back(event);
            state.trim();
        }
    }
}

impl Cursor {
    /// The events up to now.
    pub fn window(&self) -> Window {
        let state = self.log.state.lock();
        let events = state.events.range(self.position.saturating_sub(state.first) as usize..).cloned().collect();
        Window { events, overflowed: self.position < state.first, overlapped: self.only_one_at != Some(state.made) }
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let mut state = self.log.state.lock();
        if let Some(count) = state.cursors.remove(&self.position).filter(|count| *count > 1) {
            state.cursors.insert(self.position, count - 1);
        }
        self.log.open.fetch_sub(1, SeqCst);
        state.trim();
    }
}

impl State {
    fn end(&self) -> u64 {
        self.first + self.events.len() as u64
    }

    /// An unreadable connection reports each piece that passes. Once is enough until another fill begins.
    fn repeats(&self, event: &Event) -> bool {
        let is_unreadable =
            |other: &Event| other.connection == event.connection && matches!(other.kind, Kind::Unreadable(_));
        is_unreadable(event) && self.events.back().is_some_and(is_unreadable) && !self.cursors.contains_key(&self.end())
    }

    fn trim(&mut self) {
        let needed = self.cursors.first_key_value().map_or(u64::MAX, |(position, _)| *position);
        while self.first < needed || self.statements > MAX_STATEMENTS || self.bytes > MAX_BYTES {
            let Some((statements, bytes)) = self.events.pop_front().as_ref().map(weight) else { break };
            (self.statements, self.bytes) = (self.statements - statements, self.bytes - bytes);
            self.first += 1;
        }
    }
}

/// The statements and the bytes that an event counts for.
fn weight(event: &Event) -> (usize, usize) {
    match &event.kind {
        Kind::Sent { observed, .. } => (1, size_of::<Event>() + observed.statement.query.size()),
        _ => (0, size_of::<Event>()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{statement::Query, tap::event::Observed};

    fn send(log: &EventLog, statements: usize) {
        for number in 0..statements as u64 {
            let query = Query { session: Arc::default(), sql: b"SELECT 1"[..].into(), parameters: None };
            log.publish(Event {
                connection: 0,
                kind: Kind::Sent { number, observed: Observed::new(query, None).into() },
            });
        }
    }

    #[test]
    fn a_statement_is_kept_once_for_all_fills_and_no_longer_than_they_last() {
        let log = Arc::<EventLog>::default();
        let cursors: Vec<_> = (0..1000).map(|_| log.cursor()).collect();
        send(&log, 3);
        assert_eq!(log.state.lock().events.len(), 3);
        assert!(cursors.iter().map(Cursor::window).all(|window| window.events.len() == 3 && window.overlapped));
        drop(cursors);
        assert!(log.state.lock().events.is_empty() && !log.is_recording());
    }

    #[test]
    fn a_fill_that_overflows_costs_later_fills_nothing() {
        let log = Arc::<EventLog>::default();
        let early = log.cursor();
        send(&log, MAX_STATEMENTS);
        assert!(!early.window().overflowed && !early.window().overlapped);
        let late = log.cursor();
        send(&log, 1);
        assert!(early.window().overflowed && !late.window().overflowed);
    }
}
