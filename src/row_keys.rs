//! Which column names a row of each table, so that writes are counted, and rules suggested, key by key.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use mapping::{Catalog, Name};
use mysql_async::{Opts, OptsBuilder, prelude::Queryable};

use crate::database;

const TIMEOUT: Duration = Duration::from_secs(10);
/// A table with a unique text and no more columns than this is a key-value table.
const NARROW: usize = 5;

const UNIQUE_COLUMNS: &str = "SELECT TABLE_NAME, MIN(COLUMN_NAME) FROM information_schema.STATISTICS \
    WHERE TABLE_SCHEMA = DATABASE() AND NON_UNIQUE = 0 GROUP BY TABLE_NAME, INDEX_NAME \
    HAVING COUNT(*) = 1 AND COUNT(COLUMN_NAME) = 1";
const TEXT_COLUMNS: &str = "SELECT TABLE_NAME, COLUMN_NAME FROM information_schema.COLUMNS \
    WHERE TABLE_SCHEMA = DATABASE() AND DATA_TYPE LIKE '%char'";

/// A key-value table's unique text, and any other table's unique number. The text of a wide table is left out, since
/// it is often a person's name or address.
pub async fn read(options: Opts, catalog: &Catalog) -> mysql_async::Result<BTreeMap<Name, Name>> {
    let mut connection = database::connect(OptsBuilder::from_opts(options), &[], TIMEOUT).await?;
    let names = |(table, column): (String, String)| (lower(&table), lower(&column));
    let mut unique = connection.query_map(UNIQUE_COLUMNS, names).await?;
    let texts = BTreeSet::from_iter(connection.query_map(TEXT_COLUMNS, names).await?);
    connection.disconnect().await?;
    let is_narrow = |table| catalog.tables.get(table).is_some_and(|columns| columns.len() <= NARROW);
    // Of a table's entries, the last one counts.
    unique.sort_by_key(|key| texts.contains(key));
    Ok(unique.iter().filter(|key| !texts.contains(key) || is_narrow(&key.0)).cloned().collect())
}

fn lower(name: &str) -> Name {
    name.to_lowercase().into()
}
