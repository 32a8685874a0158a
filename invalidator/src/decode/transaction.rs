//! The changes of one transaction, in bounded memory.

use std::collections::HashSet;

use mapping::{Change, Name, RowChange, Widening};

use super::Commit;
use crate::gtid::Gtid;
use crate::schema::Schema;
use crate::server::XaId;

/// Past either limit, further rows count as changes to their whole table.
const MAX_ROWS: usize = 10_000;
const MAX_ROW_BYTES: usize = 16 << 20;

/// A transaction whose end has not been read yet.
#[derive(Default)]
pub struct Transaction {
    /// It has a BEGIN, so only a COMMIT ends it. Otherwise its one statement does.
    pub explicit: bool,
    pub gtid: Option<Gtid>,
    pub xa: Option<XaId>,
    pub alters_schema: bool,
    changes: Vec<Change>,
    row_bytes: usize,
    /// The tables and columns of the widened changes so far, so that none is listed twice.
    wide: HashSet<(Option<Name>, Option<Vec<Name>>)>,
}

impl Transaction {
    pub fn is_full(&self) -> bool {
        self.changes.len() >= MAX_ROWS || self.row_bytes >= MAX_ROW_BYTES
    }

    /// Adds a row that took `bytes` in its event.
    pub fn add_row(&mut self, row: RowChange, bytes: usize) {
        self.row_bytes += bytes;
        self.changes.push(Change::Row(row));
    }

    pub fn add(&mut self, mut change: Change) {
        if self.is_full()
            && let Change::Table { columns, why, .. } = &mut change
        {
            (*columns, *why) = (None, Widening::LARGE_TRANSACTION);
        }
        let key = || (change.table().cloned(), change.updated_columns().map(<[Name]>::to_vec));
        if change.widening().is_none() || self.wide.insert(key()) {
            self.changes.push(change);
        }
    }

    pub fn commit(mut self, schema: &Schema) -> Commit {
        schema.cascades(&self.changes).into_iter().for_each(|change| self.add(change));
        Commit { changes: self.changes, gtid: self.gtid, xa: self.xa, alters_schema: self.alters_schema }
    }
}
