//! What tables are called, and what they hold.

use std::collections::{BTreeMap, BTreeSet};

use crate::Name;

/// Names tables without naming schemas, which differ between staging and live.
#[derive(Clone, Debug, Default)]
pub struct Schemas {
    /// The schema of the database URL. Its tables go by their bare names.
    pub main: String,
    /// Alias to real name. These schemas' tables go by `alias.table`.
    pub aliases: BTreeMap<String, String>,
}

impl Schemas {
    /// One schema, and no aliases.
    pub fn new(main: &str) -> Self {
        Self { main: main.to_owned(), aliases: BTreeMap::new() }
    }

    /// The lower-case name by which watches and changes know a table. A schema with no alias keeps its own name.
    pub fn table(&self, schema: &str, table: &str) -> Name {
        let schema = schema.to_lowercase();
        if schema == self.main.to_lowercase() {
            return table.to_lowercase().into();
        }
        let alias = self.aliases.iter().find(|(_, real)| real.to_lowercase() == schema);
        format!("{}.{table}", alias.map_or(&schema, |(alias, _)| alias)).to_lowercase().into()
    }
}

/// The tables and views of a server, under the names that [`Schemas::table`] gives.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Catalog {
    /// Each table's columns, in order.
    pub tables: BTreeMap<Name, Vec<Name>>,
    /// The ENUM and SET columns, by table and name. Each of their values is both a text and an unrelated number.
    pub enumerated: BTreeSet<(Name, Name)>,
    /// Each view's SELECT as the server prints it; empty where the grants hide it.
    pub views: BTreeMap<Name, String>,
}
