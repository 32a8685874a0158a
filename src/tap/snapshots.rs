//! The latest changes, kept to judge what was read inside a transaction that is older than its fill.
//!
//! Such a read sees the rows as they were when the transaction began, while the store judges a fill only by the changes
//! that came after the fill began.

use std::{
    collections::VecDeque,
    sync::{Arc, OnceLock},
    time::Instant,
};

use foldhash::HashMap;
use invalidator::Sink;
use mapping::{Change, Name, Value, Watch};
use parking_lot::Mutex;

/// The most bytes of changes that are kept whole. Of older ones, only the table and the time are kept.
const MAX_BYTES: usize = 4 << 20;

/// When a batch became visible to new queries; unset until it has.
type Visible = Arc<OnceLock<Instant>>;

#[derive(Clone)]
struct Batch {
    changes: Arc<[Change]>,
    bytes: usize,
    visible: Visible,
}

/// The changes that a snapshot may lack.
#[derive(Default)]
pub struct RecentChanges {
    /// Every change that became visible after this moment has been delivered here.
    known_since: OnceLock<Instant>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    batches: VecDeque<Batch>,
    bytes: usize,
    /// For each table, the last of its changes that is no longer kept. `None` stands for every table.
    forgotten: HashMap<Option<Name>, Visible>,
    /// The batches that are not visible yet, by number.
    awaited: VecDeque<(u64, Visible)>,
}

impl RecentChanges {
    /// The sink to give the invalidator in place of `next`. Until it hears from that, every snapshot is outdated.
    pub fn in_front_of(self: &Arc<Self>, next: Arc<dyn Sink>) -> Arc<dyn Sink> {
        Arc::new(Noting { recent: self.clone(), next })
    }

    /// Whether a snapshot taken at `since` may lack a change that matches one of the watches.
    pub fn outdate(&self, since: Instant, watches: &[&Watch]) -> bool {
        let is_lacked = |visible: &Visible| visible.get().is_none_or(|visible| *visible >= since);
        let batches: Vec<_> = {
            let state = self.state.lock();
            let is_forgotten = |table: Option<&Name>| state.forgotten.get(&table.cloned()).is_some_and(is_lacked);
            let is_known = self.known_since.get().is_some_and(|known| *known <= since) && !is_forgotten(None);
            if watches.iter().any(|watch| !is_known || is_forgotten(Some(&watch.table))) {
                return true;
            }
            state.batches.iter().rev().take_while(|batch| is_lacked(&batch.visible)).cloned().collect()
        };
        batches.iter().flat_map(|batch| &*batch.changes).any(|change| watches.iter().any(|watch| watch.matches(change)))
    }

    fn push(&self, number: u64, changes: &[Change]) {
        let (bytes, visible) = (size_of::<Batch>() + changes.iter().map(size).sum::<usize>(), Visible::default());
        let state = &mut *self.state.lock();
        state.awaited.push_back((number, visible.clone()));
        while state.bytes + bytes > MAX_BYTES {
            let Some(oldest) = state.batches.pop_front() else { return state.forget(changes, &visible) };
            state.bytes -= oldest.bytes;
            state.forget(&oldest.changes, &oldest.visible);
        }
        state.bytes += bytes;
        state.batches.push_back(Batch { changes: changes.into(), bytes, visible });
    }
}

impl State {
    fn forget(&mut self, changes: &[Change], visible: &Visible) {
        self.forgotten.extend(changes.iter().map(|change| (change.table().cloned(), visible.clone())));
    }
}

/// About how many bytes a change holds.
fn size(change: &Change) -> usize {
    let Change::Row(row) = change else { return size_of::<Change>() };
    let text = |value: &Value| if let Value::Text(text, _) = value { text.len() } else { 0 };
    size_of::<Change>() + row.rows().flatten().map(|value| size_of::<Value>() + text(value)).sum::<usize>()
}

/// A sink that notes what the binlog says, and passes it on.
struct Noting {
    recent: Arc<RecentChanges>,
    next: Arc<dyn Sink>,
}

impl Sink for Noting {
    fn changes(&self, batch: u64, changes: Vec<Change>) {
        self.recent.push(batch, &changes);
        self.next.changes(batch, changes);
    }

    fn visible(&self, batch: u64) {
        let (mut state, now) = (self.recent.state.lock(), Instant::now());
        while let Some((_, visible)) = state.awaited.pop_front_if(|(number, _)| *number <= batch) {
            visible.get_or_init(|| now);
        }
        drop(state);
        self.next.visible(batch);
    }

    fn caught_up(&self, at: Instant) {
        self.recent.known_since.get_or_init(Instant::now);
        self.next.caught_up(at);
    }

    fn lost(&self) {
        self.next.lost();
    }
}

#[test]
fn a_snapshot_older_than_the_changes_that_are_kept_is_outdated_only_for_their_tables() {
    use mapping::{Collation, RowChange};

    let sink = Noting { recent: Arc::default(), next: Arc::new(drop::<Vec<Change>>) };
    let watch = |table: &str| Watch { rows: "a = 'other'".parse().unwrap(), ..Watch::table(table.into()) };
    let before = Instant::now() - std::time::Duration::from_secs(1);
    sink.caught_up(before);
    assert!(sink.recent.outdate(before, &[&watch("quiet")]), "nothing is known of the time before the stream");

    let (since, text) = (Instant::now(), Value::text(&"x".repeat(MAX_BYTES / 2), Collation::Binary));
    let (table, columns, new) = ("busy".into(), ["a".into()].into(), Some(vec![text]));
    let insert = Change::Row(RowChange { table, columns, old: None, new, changed: vec![], undecoded: vec![] });
    for (batch, is_forgotten) in [(1, false), (2, true)] {
        sink.changes(batch, vec![insert.clone()]);
        sink.visible(batch);
        assert_eq!(sink.recent.outdate(since, &[&watch("busy")]), is_forgotten);
    }
    assert!(!sink.recent.outdate(since, &[&watch("quiet")]));
}
