//! One committed write.

use std::sync::Arc;

use crate::{Filter, Name, Value, Widening};

/// What a committed write did, as exactly as is known.
#[derive(Clone, Debug)]
pub enum Change {
    /// One row.
    Row(RowChange),
    /// Any rows of a table. With `columns`, only those were updated and no row came or went.
    Table {
        /// The table.
        table: Name,
        /// The columns that were updated.
        columns: Option<Vec<Name>>,
        /// Why the rows are not known.
        why: Widening,
    },
    /// Any rows of any table.
    Everything {
        /// Why the tables are not known.
        why: Widening,
    },
}

/// An insert has no `old` row and a delete no `new` one. Rows follow `columns`, with `Value::Unknown` for gaps.
#[derive(Clone, Debug)]
pub struct RowChange {
    /// Its table.
    pub table: Name,
    /// The names of the table's columns.
    pub columns: Arc<[Name]>,
    /// The row before.
    pub old: Option<Vec<Value>>,
    /// The row after.
    pub new: Option<Vec<Value>>,
    /// The columns that an update changed, or may have. Empty for an insert or a delete.
    pub changed: Vec<Name>,
    /// For an insert or a delete, the place and a hash of each value that the row had but that is `Value::Unknown`.
    pub undecoded: Vec<(usize, u64)>,
}

impl RowChange {
    /// The old and the new row, as far as they exist.
    pub fn rows(&self) -> impl Iterator<Item = &[Value]> {
        self.old.iter().chain(&self.new).map(Vec::as_slice)
    }

    /// Whether the row is surely inside the filter, both before and after.
    pub fn stays_within(&self, rows: &Filter) -> bool {
        self.rows().all(|row| rows.must_match(&|column| self.value(row, column)))
    }

    /// One column of the old or the new row. It is unknown if the table has no such column.
    pub fn value<'a>(&self, row: &'a [Value], column: &str) -> &'a Value {
        static UNKNOWN: Value = Value::Unknown;
        self.columns.iter().position(|name| **name == *column).and_then(|at| row.get(at)).unwrap_or(&UNKNOWN)
    }
}

impl Change {
    /// `None` for a change of everything.
    pub fn table(&self) -> Option<&Name> {
        match self {
            Self::Row(RowChange { table, .. }) | Self::Table { table, .. } => Some(table),
            Self::Everything { .. } => None,
        }
    }

    /// The columns of an update; `None` when rows may have come or gone.
    pub fn updated_columns(&self) -> Option<&[Name]> {
        match self {
            Self::Row(RowChange { old: Some(_), new: Some(_), changed, .. }) => Some(changed),
            Self::Table { columns, .. } => columns.as_deref(),
            _ => None,
        }
    }

    /// Why it is wider than the write behind it, if it is.
    pub fn widening(&self) -> Option<Widening> {
        match self {
            Self::Row(_) => None,
            Self::Table { why, .. } | Self::Everything { why } => Some(*why),
        }
    }
}
