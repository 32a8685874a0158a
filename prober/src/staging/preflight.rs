//! The checks that come before any change: that the database is not live, and that every change could be undone.

use std::{collections::BTreeSet, fmt, time::Duration};

use mapping::Grants;

use super::{
    checksum,
    connection::{Connection, unless_refused},
    error::{Result, StagingError},
    layout::Layout,
    sql::{ALL_ROWS, Path, quoted},
    triggers,
};

/// How long the tables are watched for other people's writes.
const WATCHED: Duration = Duration::from_secs(1);
/// What a refill takes. Without TRIGGER, MySQL hides a table's triggers, and the refill would fire them.
const REFILL_PRIVILEGES: [&str; 6] = ["SELECT", "INSERT", "UPDATE", "DELETE", "ALTER", "TRIGGER"];

/// A sign that a database is live, and not a staging copy.
#[derive(Debug)]
pub enum SignOfLife {
    /// A client that has chosen a probed schema, or none at all, reads the binlog.
    BinlogReader,
    /// This table changed while it was watched.
    Write(Path),
}

/// Looks for a sign of life. Other accounts' binlog readers show only to an account with the PROCESS privilege.
pub async fn sign_of_life(db: &mut Connection, layout: &Layout) -> Result<Option<SignOfLife>> {
    // A cache's connection names the schema that it follows. A replica's names none, and copies them all.
    let readers = db.column("SELECT db FROM information_schema.processlist WHERE command LIKE 'Binlog Dump%'").await?;
    let is_probed = |schema: &String| layout.tables.values().any(|table| table.path.schema == *schema);
    if readers.iter().any(|schema| schema.is_empty() || is_probed(schema)) {
        return Ok(Some(SignOfLife::BinlogReader));
    }
    let queries = || layout.restorable().map(|table| table.checksum.query(&table.path, ALL_ROWS));
    let (writes, before) = (db.write_count().await?, checksum::compute(db, queries()).await?);
    tokio::time::sleep(WATCHED).await;
    if db.write_count().await? == writes {
        return Ok(None);
    }
    let after = checksum::compute(db, queries()).await?;
    let written = layout.restorable().zip(before.iter().zip(&after)).find(|(_, (before, after))| before != after);
    Ok(written.map(|(table, _)| SignOfLife::Write(table.path.clone())))
}

/// Fails unless this account could refill these tables with their triggers set aside.
pub async fn check_can_refill(db: &mut Connection, tables: &[&Path]) -> Result<()> {
    // A server that runs without grant tables refuses the statement, and allows everything.
    if let Some(lines) = unless_refused(db.column("SHOW GRANTS").await)? {
        let grants = Grants::parse(&lines);
        for schema in BTreeSet::from_iter(tables.iter().map(|table| &table.schema)) {
            let missing = Vec::from_iter(REFILL_PRIVILEGES.into_iter().filter(|needed| !grants.has(needed, schema)));
            if !missing.is_empty() {
                return Err(StagingError::Unprivileged { privileges: missing.join(", "), schema: quoted(schema) });
            }
        }
    }
    for table in tables {
        triggers::check_can_create(db, table).await?;
    }
    Ok(())
}

impl fmt::Display for SignOfLife {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::BinlogReader => write!(out, "a replica or a cache is reading its changes from the binlog"),
            Self::Write(table) => write!(out, "somebody is writing to {}", table.plain()),
        }
    }
}
