//! A page's checks: the queries that can be asked again, to learn whether a change that matched the page mattered.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::SeqCst},
};

use mapping::{Change, Watch};

use super::Statement;

/// For each of a page's watches, the statement that it came from, if that can be asked again.
#[derive(Debug, Default)]
pub struct Checks {
    statements: Vec<Option<Arc<Statement>>>,
    doubts: AtomicU32,
}

impl Checks {
    /// `statements` follows the order of the watches. Those beyond its end are never checked.
    pub fn new(statements: Vec<Option<Arc<Statement>>>) -> Self {
        Self { statements, doubts: AtomicU32::new(0) }
    }

    /// Whether a change has matched the page, and its checks have not answered yet.
    pub fn in_doubt(&self) -> bool {
        self.doubts.load(SeqCst) > 0
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.statements.is_empty()
    }

    /// The statement behind the page's watch at this place.
    pub(crate) fn of_watch(&self, place: usize) -> Option<&Arc<Statement>> {
        self.statements.get(place)?.as_ref()
    }

    /// The bytes that they take. A statement's watches stand together, so it is counted once.
    pub fn size(&self) -> usize {
        let mut statements: Vec<_> = self.statements.iter().flatten().collect();
        statements.dedup_by(|a, b| Arc::ptr_eq(a, b));
        let each = statements.iter().map(|statement| size_of::<Statement>() + statement.query.size());
        size_of_val(&self.statements[..]) + each.sum::<usize>()
    }

    /// Puts the page in doubt and gives the statements to ask, if every watch that the change matches has one.
    pub(crate) fn begin_doubt(&self, watches: &[Watch], change: &Change) -> Option<Vec<Arc<Statement>>> {
        if self.is_empty() || !matches!(change, Change::Row(_)) {
            return None;
        }
        let matched = watches.iter().enumerate().filter(|(_, watch)| watch.matches(change));
        let mut statements: Vec<_> = matched.map(|(place, _)| self.of_watch(place).cloned()).collect::<Option<_>>()?;
        // A statement is asked, and its cost counted, once however many of its watches match.
        statements.dedup_by(|a, b| Arc::ptr_eq(a, b));
        self.doubts.fetch_add(1, SeqCst);
        Some(statements)
    }

    /// Ends one doubt, in the page's favour.
    pub(crate) fn end_doubt(&self) {
        self.doubts.fetch_sub(1, SeqCst);
    }
}
