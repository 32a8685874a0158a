//! What a route's queries fetch and its pages do not use. Taking that from a read leaves the read's watches, for the
//! prober's reads of a route and for the tap's reads of one page alike.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{Filter, Name, Parameters, Watch, binding::bind, sql::Read};

/// Data that the prober mutated while no page moved.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Unused {
    /// The table that it is in.
    pub table: Name,
    /// Columns that go unused where a query only hands them over. `None` is whole rows, even as they come and go.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub columns: Option<BTreeSet<Name>>,
    /// The rows of which this is not said.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub except: Option<Filter>,
}

impl Unused {
    /// Whether it names this column.
    pub fn lists(&self, table: &Name, column: &Name) -> bool {
        self.table == *table && self.columns.as_ref().is_some_and(|columns| columns.contains(column))
    }

    /// What it means for one page of its route.
    pub fn bind(&self, parameters: &Parameters) -> Self {
        let except = self.except.as_ref().map(|rows| bind(rows, parameters));
        Self { table: self.table.clone(), columns: self.columns.clone(), except }
    }
}

impl Read {
    /// The first watch has the columns that count in every row read. Each other has some that count in fewer.
    pub fn watches(&self, unused: &[Unused]) -> Vec<Watch> {
        let (mut rows, mut columns) = (self.rows.clone(), &self.shown | &self.steering);
        let mut narrower = BTreeMap::<&Filter, BTreeSet<Name>>::new();
        for entry in unused.iter().filter(|entry| entry.table == self.table) {
            match (&entry.columns, &entry.except) {
                (None, except) => match except.as_ref().and_then(|except| rows.within(except)) {
                    Some(left) => rows = left,
                    None => return Vec::new(),
                },
                (Some(listed), except) => {
                    let listed = listed & &self.shown;
                    columns = &columns - &listed;
                    if let Some(except) = except.as_ref().filter(|_| !listed.is_empty()) {
                        narrower.entry(except).or_default().extend(listed);
                    }
                }
            }
        }
        let watch = |columns, rows| Watch { columns: Some(columns), rows, ..Watch::table(self.table.clone()) };
        let narrower = narrower.into_iter().filter_map(|(except, columns)| Some(watch(columns, rows.within(except)?)));
        [watch(columns, rows.clone())].into_iter().chain(narrower).collect()
    }

    /// The same for a read at the end of a [trail](crate::Trail), of which more is `on_trail`, an order's columns too.
    pub fn watches_on_trail(&self, unused: &[Unused], on_trail: &[Unused]) -> Vec<Watch> {
        if on_trail.is_empty() {
            return self.watches(unused);
        }
        let is_listed = |column: &&Name| on_trail.iter().any(|entry| entry.lists(&self.table, column));
        let shown = self.steering.iter().filter(is_listed).chain(&self.shown).cloned().collect();
        Self { shown, ..self.clone() }.watches(&[unused, on_trail].concat())
    }
}
