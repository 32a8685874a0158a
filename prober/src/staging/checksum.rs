//! Checksums of rows, computed from their values.
//!
//! `CHECKSUM TABLE` will not do. It hashes stored bytes, which differ between equal rows if a table has a JSON column
//! (MySQL 5.7) or a multi-valued index.

use mapping::information_schema::Column;

use super::{
    connection::Connection,
    sql::{Path, quoted},
};

/// The most tables that one statement sums.
const MOST_AT_ONCE: usize = 50;

/// The aggregate that sums the rows of one table, or of its copy.
#[derive(Clone)]
pub struct Checksum(String);

impl Checksum {
    pub fn of<'a>(columns: impl Iterator<Item = &'a Column>) -> Self {
        let cell = |column: &Column| {
            // As text, a FLOAT shows only six digits.
            let widened = if column.data_type == "float" { " + 0e0" } else { "" };
            format!(", IFNULL(CRC32({}{widened}), -1)", quoted(&column.name))
        };
        Self(format!("COALESCE(SUM(CRC32(CONCAT_WS(',', 0{})) + 1), 0)", columns.map(cell).collect::<String>()))
    }

    /// The query for the rows of a table that meet a condition.
    pub fn query(&self, table: &Path, rows: &str) -> String {
        format!("SELECT {} AS checksum FROM {table} WHERE {rows}", self.0)
    }
}

/// The answers to some of [`Checksum::query`]'s queries, in their order.
pub async fn compute(db: &mut Connection, queries: impl IntoIterator<Item = String>) -> sqlx::Result<Vec<String>> {
    let mut checksums = Vec::new();
    for some in Vec::from_iter(queries).chunks(MOST_AT_ONCE) {
        checksums.extend(db.column(&some.join("; ")).await?);
    }
    Ok(checksums)
}
