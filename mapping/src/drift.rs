//! How a database's schema differs from the one that was probed.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use crate::Name;

/// A table, or a table's column, that only one of the two schemas has.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SchemaDrift {
    /// A table that the prober did not see.
    NewTable(Name),
    /// A column that the prober did not see, after its table.
    NewColumn(Name, Name),
    /// A probed table that the database lacks.
    GoneTable(Name),
    /// A probed column that the database lacks, after its table.
    GoneColumn(Name, Name),
}

impl SchemaDrift {
    /// The differences between a mapping's `tables` and a catalog's, with what is new first.
    pub fn between(probed: &BTreeMap<Name, BTreeSet<Name>>, now: &BTreeMap<Name, Vec<Name>>) -> Vec<Self> {
        let gone = probed.keys().filter(|table| !now.contains_key(*table));
        let mut found = Vec::from_iter(gone.cloned().map(Self::GoneTable));
        for (table, columns) in now {
            let Some(probed) = probed.get(table) else {
                found.push(Self::NewTable(table.clone()));
                continue;
            };
            let columns = BTreeSet::from_iter(columns.iter().cloned());
            found.extend(columns.difference(probed).map(|column| Self::NewColumn(table.clone(), column.clone())));
            found.extend(probed.difference(&columns).map(|column| Self::GoneColumn(table.clone(), column.clone())));
        }
        found.sort();
        found
    }
}

impl fmt::Display for SchemaDrift {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::NewTable(table) => write!(out, "the table {table} is new"),
            Self::NewColumn(table, column) => write!(out, "the column {table}.{column} is new"),
            Self::GoneTable(table) => write!(out, "the table {table} is gone"),
            Self::GoneColumn(table, column) => write!(out, "the column {table}.{column} is gone"),
        }
    }
}
