//! The race guard: what happened lately, kept so that a fill can be checked against all that it overlapped.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use mapping::{Change, Value};

use super::{Page, Selector};

/// The most bytes of changes kept for fills in flight. A fill that outlasts them is not stored.
const MOST_BYTES: usize = 32 << 20;
/// What a change or a purge counts for besides its values, which bounds their number at about 100,000.
const OVERHEAD: usize = 320;

/// Something that ends pages.
pub enum Event {
    /// A numbered batch from the binlog, which may not be visible to queries yet.
    Batch(u64, Arc<[Change]>),
    Purge(Selector),
}

impl Event {
    fn ends(&self, page: &Page) -> bool {
        match self {
            Self::Batch(..) if !page.mapped => false,
            Self::Batch(_, changes) => changes
                .iter()
                .any(|change| change.table().is_none() || page.watches.iter().any(|watch| watch.matches(change))),
            Self::Purge(selector) => selector.selects(page),
        }
    }

    fn size(&self) -> usize {
        match self {
            Self::Batch(_, changes) => changes.iter().map(change_size).sum::<usize>().max(OVERHEAD),
            Self::Purge(Selector::Unmapped { host, target } | Selector::Url { host, target }) => {
                OVERHEAD + host.as_ref().map_or(0, String::len) + target.len()
            }
            Self::Purge(_) => OVERHEAD,
        }
    }
}

/// About how many bytes a change takes.
pub fn change_size(change: &Change) -> usize {
    let value = |value: &Value| size_of::<Value>() + if let Value::Text(text, _) = value { text.len() } else { 0 };
    match change {
        Change::Row(row) => OVERHEAD + row.rows().flatten().map(value).sum::<usize>(),
        _ => OVERHEAD,
    }
}

/// Events have consecutive numbers. A fill holds the number of the first one that it may have missed.
#[derive(Default)]
pub struct History {
    events: VecDeque<Event>,
    /// The number of `events[0]`.
    first: u64,
    bytes: usize,
    /// Batches that queries may not see yet, each with its event's number.
    unseen: VecDeque<(u64, u64)>,
    /// How many fills hold each number.
    fills: BTreeMap<u64, usize>,
    /// The number that a fill would get if it began now, for the tap to read without the lock.
    pub clock: Arc<AtomicU64>,
}

impl History {
    pub fn push(&mut self, event: Event) {
        if let Event::Batch(batch, _) = event {
            self.unseen.push_back((batch, self.end()));
        }
        self.bytes += event.size();
        self.events.push_back(event);
        self.trim();
    }

    pub fn visible(&mut self, batch: u64) {
        while self.unseen.pop_front_if(|(unseen, _)| *unseen <= batch).is_some() {}
        self.trim();
    }

    pub fn begin(&mut self) -> u64 {
        let since = self.first_unseen();
        *self.fills.entry(since).or_default() += 1;
        since
    }

    pub fn finish(&mut self, since: u64) {
        if let Some(count) = self.fills.remove(&since).filter(|count| *count > 1) {
            self.fills.insert(since, count - 1);
        }
        self.trim();
    }

    /// Whether the fill that holds `since` may have read something that has changed.
    pub fn overtook(&self, since: u64, page: &Page) -> bool {
        let Some(skip) = since.checked_sub(self.first) else { return true };
        self.events.range(skip as usize..).any(|event| event.ends(page))
    }

    fn end(&self) -> u64 {
        self.first + self.events.len() as u64
    }

    fn first_unseen(&self) -> u64 {
        self.unseen.front().map_or(self.end(), |(_, number)| *number)
    }

    fn trim(&mut self) {
        self.clock.store(self.first_unseen(), SeqCst);
        let needed = self.fills.keys().next().map_or(u64::MAX, |since| *since).min(self.first_unseen());
        while self.first < needed || self.bytes > MOST_BYTES {
            let Some(event) = self.events.pop_front() else { break };
            self.bytes -= event.size();
            self.first += 1;
        }
    }
}

#[test]
fn a_few_wide_rows_end_a_slow_fills_history_as_many_narrow_ones_do() {
    use mapping::{Collation, RowChange};

    use super::Key;
    let wide = || {
        let new = Some(vec![Value::text(&"x".repeat(1000), Collation::Folding); 1000]);
        let (table, columns) = ("other".into(), [].into());
        Change::Row(RowChange { table, columns, old: None, new, changed: Vec::new(), undecoded: Vec::new() })
    };
    let (mut history, page) = (History::default(), Page::new(Key::default(), crate::eviction::RouteId(0)));
    let since = history.begin();
    let overtaken_at = (1..100).find(|batch| {
        history.push(Event::Batch(*batch, [wide()].into()));
        history.overtook(since, &page)
    });
    assert!(matches!(overtaken_at, Some(30..=34)), "{overtaken_at:?}");
    assert!(history.bytes <= MOST_BYTES);
}
