//! An application that keeps a cache in a table deletes a row when it expires, and at once inserts the same row again.
//! Where the mapping knows of such rows, their deletion is held back for a moment, and the pair then drops nothing.

use std::time::{Duration, Instant};

use mapping::{Change, RowChange, Value, Watch};

/// The most deletions that are held.
const MOST_HELD: usize = 64;

#[derive(Default)]
pub struct Renewals {
    held: Vec<(Instant, RowChange)>,
}

impl Renewals {
    /// Whether the change is a deletion that is now held, or the insertion that cancels one.
    pub fn absorb(&mut self, change: &Change, renewed: &[Watch]) -> bool {
        let Change::Row(row) = change else { return false };
        let Some(rule) = renewed.iter().find(|rule| rule.table == row.table && row.stays_within(&rule.rows)) else {
            return false;
        };
        match (&row.old, &row.new) {
            (Some(_), None) if self.held.len() < MOST_HELD => {
                self.held.push((Instant::now(), row.clone()));
                true
            }
            (None, Some(_)) => {
                let twin = self.held.iter().position(|(_, deleted)| are_alike(deleted, row, rule));
                twin.map(|at| self.held.remove(at)).is_some()
            }
            _ => false,
        }
    }

    /// How long the oldest deletion has been held.
    pub fn waited(&self) -> Option<Duration> {
        self.held.first().map(|(since, _)| since.elapsed())
    }

    pub fn release(&mut self) -> Vec<Change> {
        self.held.drain(..).map(|(_, row)| Change::Row(row)).collect()
    }
}

fn are_alike(deleted: &RowChange, inserted: &RowChange, rule: &Watch) -> bool {
    let (Some(old), Some(new)) = (&deleted.old, &inserted.new) else { return false };
    let hash = |row: &RowChange, at: usize| row.undecoded.iter().find(|(place, _)| *place == at).copied();
    let is_same = |at: usize| match &old[at] {
        Value::Unknown => hash(deleted, at).is_some() && hash(deleted, at) == hash(inserted, at),
        value => *value == new[at],
    };
    let counts = |at: &usize| rule.columns.as_ref().is_none_or(|columns| columns.contains(&deleted.columns[*at]));
    deleted.table == inserted.table && deleted.columns == inserted.columns && (0..old.len()).filter(counts).all(is_same)
}
