//! Key-value tables, in which one column holds all manner of things.

use std::collections::BTreeSet;

use mapping::{Filter, Operand};

use crate::staging::layout::{Column, Layout, Table};

/// A table of keys and values, told by its columns' names.
#[derive(Clone, Copy)]
pub struct KeyValueTable<'a> {
    pub table: &'a Table,
    pub key: &'a Column,
    pub value: &'a Column,
    /// The column that names a user or a post, where each has keys of its own.
    pub owner: Option<&'a Column>,
}

impl<'a> KeyValueTable<'a> {
    /// `None` for any other table.
    pub fn of(table: &'a Table) -> Option<Self> {
        let named = |words: &[&str]| {
            let fits = |column: &&Column| words.contains(&column.name.rsplit('_').next().unwrap_or_default());
            table.stored().filter(|column| column.is_text()).find(fits)
        };
        let key = named(&["key", "name", "variable", "path", "setting", "k"])?;
        let value = named(&["value", "val", "data", "v"]).filter(|_| table.columns.len() <= 8)?;
        let owner = table.stored().find(|column| column.name.ends_with("id") && !column.auto_increment && !key.unique);
        Some(Self { table, key, value, owner })
    }

    /// The key-value tables that can be mutated.
    pub fn all(layout: &'a Layout) -> impl Iterator<Item = Self> {
        layout.tables.values().filter(|table| table.untested.is_none()).filter_map(Self::of)
    }

    /// The rows whose key starts so or, if `negated`, does not.
    pub fn starting_with(&self, prefix: &str, negated: bool) -> Filter {
        let plain = prefix.replace('\\', "\\\\").replace('%', "\\%").replace('_', "\\_");
        Filter::Like { column: self.key.name.clone(), pattern: Operand::text(&(plain + "%")), negated }
    }

    /// The rows that have one of these keys or, if `negated`, another key.
    pub fn among(&self, keys: &BTreeSet<String>, negated: bool) -> Filter {
        let values = keys.iter().map(|key| Operand::text(key)).collect();
        Filter::In { column: self.key.name.clone(), values, negated }
    }
}
