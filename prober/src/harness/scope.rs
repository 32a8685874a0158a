//! Which rows to mutate, so that a probe of a large table costs no more than one of a small table.

use std::collections::{BTreeMap, BTreeSet};

use mapping::{Filter, Name};

use super::{Harness, mutation::Scope};
use crate::{
    error::Result,
    model::subject::{Subject, SubjectId},
    staging::{
        layout::{MOST_ROWS, count},
        sql::{ALL_ROWS, condition},
    },
};

/// A table of up to this many rows is mutated as a whole, with no attempt to find the rows that matter.
const FEW_ROWS: usize = 2000;

/// The scope of each table that can be mutated for some subjects.
#[derive(Default)]
pub struct Scopes<'a> {
    tables: BTreeMap<&'a Name, Scope<'a>>,
    /// The subjects that are handed rows of a table beyond its scope.
    beyond: BTreeSet<(Name, SubjectId)>,
}

impl<'a> Scopes<'a> {
    /// Chooses the rows to mutate: in a large table, only those that these subjects' pages are handed.
    pub async fn choose(harness: &mut Harness<'a>, subjects: &[&Subject<'_>]) -> Result<Self> {
        let (layout, mut scopes) = (harness.layout, Self::default());
        for table in layout.tables.values().filter(|table| table.untested.is_none()) {
            let (mut within, mut unbounded) = (None::<Filter>, Vec::new());
            for subject in subjects.iter().filter(|_| table.rows > FEW_ROWS) {
                let handed = if subject.is_narrowable() { subject.fetched(&table.name) } else { Some(Filter::Any) };
                let Some(rows) = handed else { continue };
                let keyed = table.columns.iter().any(|column| column.primary) && !rows.is_any();
                let wider = within.clone().map_or(rows.clone(), |within| within.or(rows));
                match keyed && count(harness.db(), &table.path, &condition(&wider)).await? <= MOST_ROWS {
                    true => within = Some(wider),
                    false => unbounded.push((table.name.clone(), subject.id())),
                }
            }
            let is_whole =
                table.rows <= FEW_ROWS || (table.rows <= MOST_ROWS && (within.is_none() || !unbounded.is_empty()));
            let rows = if is_whole { Some(ALL_ROWS.into()) } else { within.as_ref().map(condition) };
            let copy = harness.sandbox.copy_of(&table.name);
            scopes.tables.extend(rows.map(|rows| (&table.name, Scope { table, rows, copy })));
            scopes.beyond.extend(unbounded.into_iter().filter(|_| !is_whole));
        }
        Ok(scopes)
    }

    /// `None` for a table that cannot be mutated.
    pub fn get(&self, table: &Name) -> Option<&Scope<'a>> {
        self.tables.get(table)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Scope<'a>> {
        self.tables.values()
    }

    /// Whether mutations reach all the rows of a table that a subject's probed pages are handed.
    pub fn reaches(&self, subject: &Subject, table: &Name) -> bool {
        // Each login may make rows of its own, which a narrow scope would miss.
        self.tables.get(table).is_some_and(|scope| !subject.is_prunable() || scope.rows == ALL_ROWS)
            && !self.beyond.contains(&(table.clone(), subject.id()))
    }
}
