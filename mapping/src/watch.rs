//! What one stored page depends on.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{Change, Filter, Name, RowChange};

/// One dependency of one stored page: a table, some of its columns, and a row filter.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Watch {
    /// The table that was read.
    pub table: Name,
    /// `None` is every column. An empty set still sees rows come and go. The filter's columns always count.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub columns: Option<BTreeSet<Name>>,
    /// The rows that count, by their values before or after a change.
    #[serde(default, skip_serializing_if = "Filter::is_any")]
    pub rows: Filter,
    /// Only rows that were there for the page count: it fetched them by ids that other data gave.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub existing: bool,
}

impl Watch {
    /// Every column of every row.
    pub fn table(table: Name) -> Self {
        Self { table, columns: None, rows: Filter::default(), existing: false }
    }

    /// Whether the change may alter what was read. What cannot be decided matches.
    pub fn matches(&self, change: &Change) -> bool {
        let Some(table) = change.table() else { return true };
        if *table != self.table || change.updated_columns().is_some_and(|updated| !self.reads_any(updated)) {
            return false;
        }
        match change {
            Change::Row(RowChange { old: None, .. }) if self.existing => false,
            Change::Row(change) => change.rows().any(|row| self.rows.may_match(&|column| change.value(row, column))),
            _ => true,
        }
    }

    /// Whether it plainly matches every change that the other does.
    pub fn covers(&self, other: &Self) -> bool {
        let columns = match (&self.columns, &other.columns) {
            (Some(ours), Some(theirs)) => theirs.is_subset(ours),
            (ours, _) => ours.is_none(),
        };
        self.table == other.table && columns && (other.existing || !self.existing) && other.rows.implies(&self.rows)
    }

    /// Puts the table and columns in lower case, as a [`Change`] has them.
    pub fn lower_names(&mut self) {
        self.table = lower(&self.table);
        self.columns = self.columns.as_ref().map(all_lower);
    }

    fn reads_any(&self, updated: &[Name]) -> bool {
        let reads = |column| self.columns.as_ref().is_none_or(|columns| columns.contains(column));
        updated.iter().any(|column| reads(column) || self.rows.mentions(column))
    }
}

pub(crate) fn lower(name: &Name) -> Name {
    name.to_lowercase().into()
}

pub(crate) fn all_lower(names: &BTreeSet<Name>) -> BTreeSet<Name> {
    names.iter().map(lower).collect()
}
