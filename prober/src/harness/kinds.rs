//! Kinds of row. What a mutation shows of one kind says nothing of another.

use mapping::{Filter, Name, Operand};

use super::Harness;
use crate::{error::Result, model::values::Constants, staging::layout::Table};

/// A column that queries compare with constants tells kinds of row apart if it has at most this many values.
const MOST_KINDS: usize = 16;

/// The columns that tell a table's kinds of row apart, such as posts from attachments.
pub async fn columns(harness: &mut Harness<'_>, table: &Table, constants: &Constants) -> Result<Vec<Name>> {
    let mut kinds = Vec::new();
    for column in table.columns.iter().filter(|column| !column.unique) {
        if constants.iter().any(|constant| constant.table == table.name && constant.column == column.name) {
            let some = format!("SELECT {} FROM {} LIMIT 2000", column.sql, table.path);
            let values = harness.db().column(&format!("SELECT DISTINCT * FROM ({some}) AS known")).await?;
            kinds.extend((values.len() <= MOST_KINDS).then(|| column.name.clone()));
        }
    }
    Ok(kinds)
}

/// The rows of the kinds that none of the `fetched` rows is of. Nothing is known of those.
pub async fn unmet(harness: &mut Harness<'_>, table: &Table, kinds: &[Name], fetched: &str) -> Result<Vec<Filter>> {
    let mut unmet = Vec::new();
    for column in kinds.iter().filter_map(|kind| table.column(kind)) {
        let (c, name) = (&column.sql, || column.name.clone());
        let met = format!("SELECT DISTINCT {c} FROM {} WHERE {fetched} AND {c} IS NOT NULL ORDER BY 1", table.path);
        let values = Vec::from_iter(harness.db().column(&met).await?.iter().map(|value| Operand::text(value)));
        unmet.push(if values.is_empty() { Filter::Any } else { Filter::In { column: name(), values, negated: true } });
        unmet.extend(column.nullable.then(|| Filter::Null { column: name(), negated: false }));
    }
    Ok(unmet)
}
