//! The mapping and the operator's rules, held against the tables that the database really has.

use std::collections::BTreeMap;

use anyhow::bail;
use mapping::{Catalog, Name, Via, Watch};

use super::Site;

impl Site {
    /// A watch on a table or column that the database lacks would never fire, and its pages would go stale.
    pub fn check_against(&self, catalog: &Catalog) -> anyhow::Result<()> {
        for dependency in self.mapping.routes.iter().flat_map(|route| route.dependencies(true)) {
            let table = &dependency.watch.table;
            if !catalog.tables.contains_key(table) {
                bail!(
                    "pages depend on the table `{table}`, which this database does not have or this user cannot see; \
                     check the schema in the database URL and any [[depend]] rule, or run `prober map` again"
                );
            }
            // A column that has gone since the prober ran is drift: no page can show it any more.
            if let Some(fault) = unknown_name(&dependency.watch, catalog).filter(|_| dependency.via == Via::Config) {
                bail!("a [[depend]] rule names {fault}");
            }
        }
        Ok(())
    }

    /// A warning for each `[[ignore]]` rule with a name that the database lacks. Such a rule serves no stale page, but
    /// does not do what it was written for.
    pub fn idle_rules(&self, catalog: &Catalog) -> Vec<String> {
        let faults = self.settings.ignores.iter().filter_map(|rule| unknown_name(&rule.watch(), catalog));
        faults.map(|fault| format!("an [[ignore]] rule names {fault}")).collect()
    }

    /// The tables in which the prober told rows apart by a constant key, each with that key's column.
    pub fn key_columns(&self) -> BTreeMap<Name, Name> {
        let whole_rows =
            self.mapping.routes.iter().flat_map(|route| &route.unused).filter(|each| each.columns.is_none());
        let keyed = whole_rows.filter_map(|each| {
            let keys = each.except.as_ref().filter(|keys| keys.parameters().is_empty())?;
            Some((each.table.clone(), keys.columns().pop_first()?))
        });
        keyed.collect()
    }
}

/// The first table or column of a rule that the database lacks, with the cure.
fn unknown_name(watch: &Watch, catalog: &Catalog) -> Option<String> {
    let table = &watch.table;
    let Some(columns) = catalog.tables.get(table) else {
        return Some(format!("the table `{table}`, which this database does not have; correct it"));
    };
    let mut named = watch.columns.iter().flatten().cloned().chain(watch.rows.columns());
    let unknown = named.find(|name| !columns.contains(name))?;
    Some(format!("the column `{table}.{unknown}`, which does not exist; the table has {}", columns.join(", ")))
}
