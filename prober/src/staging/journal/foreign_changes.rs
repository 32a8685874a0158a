//! Changes that a killed run did not make, as when staging has since been refreshed from live. Applying the run's
//! journal would overwrite them.

use std::fmt;

use super::{
    Journal, SavedTable, Status, refill,
    state::{self, State},
};
use crate::staging::{connection::Connection, error::Result};

/// For how many seconds after the prober's last note the application may go on with a request of the prober's.
const GRACE_SECONDS: u64 = 120;
/// The most rows that one mutation of journal 1's prober inserts.
const MOST_INSERTED: u64 = 100;

/// A table that is not as the journal describes it.
#[derive(Debug)]
pub struct ForeignChange {
    table: String,
    kind: Kind,
}

#[derive(Debug)]
enum Kind {
    Lost,
    Recreated,
    Written,
}

/// The foreign changes to the journal's tables. There are none if every table equals its copy, since nothing would
/// then be overwritten.
pub async fn find(db: &mut Connection, journal: &Journal) -> Result<Vec<ForeignChange>> {
    let description = db.describe().await?;
    let (present, lost): (Vec<_>, Vec<_>) =
        journal.tables.iter().partition(|table| table.can_be_refilled(&description));
    let mut found =
        Vec::from_iter(lost.iter().map(|table| ForeignChange { table: table.path.plain(), kind: Kind::Lost }));
    let changed = refill::changed(db, &present).await?;
    if changed.is_empty() {
        return Ok(found);
    }
    let states = state::read(db, journal).await?;
    let deadline = states.values().map(|state| state.noted).max().unwrap_or(0) + GRACE_SECONDS;
    for table in present {
        let has_changed = changed.iter().any(|other| other.id == table.id);
        let kind = match states.get(&table.id) {
            Some(state) => by_state(db, table, has_changed, state, deadline).await?,
            None => by_copy(db, journal, table, has_changed).await?,
        };
        found.extend(kind.map(|kind| ForeignChange { table: table.path.plain(), kind }));
    }
    Ok(found)
}

/// Compares a table with what the prober last knew of it. No write after `deadline` was the run's.
async fn by_state(
    db: &mut Connection,
    table: &SavedTable,
    has_changed: bool,
    state: &State,
    deadline: u64,
) -> sqlx::Result<Option<Kind>> {
    let status = Status::read(db, &table.path).await?;
    if status.created != state.created {
        return Ok(Some(Kind::Recreated));
    }
    let is_as_described = match &state.mutated {
        _ if has_changed && status.updated > deadline => false,
        _ if state.unsettled => true,
        Some((rows, checksum)) => db.column(&table.checksum.query(&table.path, rows)).await? == [checksum.as_str()],
        None => !has_changed,
    };
    Ok((!is_as_described).then_some(Kind::Written))
}

/// Journal 1 does not say what was mutated, so only what no mutation does can be noticed: a table that is younger
/// than its copy, or that has gained other rows than one insertion's.
async fn by_copy(
    db: &mut Connection,
    journal: &Journal,
    table: &SavedTable,
    has_changed: bool,
) -> sqlx::Result<Option<Kind>> {
    if Status::read(db, &table.path).await?.created > Status::read(db, &table.copy).await?.created {
        return Ok(Some(Kind::Recreated));
    }
    // A table whose triggers are set aside was about to be refilled, after the application had written to it.
    if !has_changed || !refill::triggers_set_aside(db, journal, table).await?.is_empty() {
        return Ok(None);
    }
    let counts = format!("SELECT (SELECT COUNT(*) FROM {}), (SELECT COUNT(*) FROM {})", table.path, table.copy);
    let [now, saved] = db.row(&counts).await?.map(|count| count.parse::<u64>().unwrap_or(0));
    Ok((now > saved && now != saved + saved.min(MOST_INSERTED)).then_some(Kind::Written))
}

impl fmt::Display for ForeignChange {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let what = match self.kind {
            Kind::Lost => "is gone or has lost a column",
            Kind::Recreated => "was created anew",
            Kind::Written => "has rows that the run is not known to have written",
        };
        write!(out, "{} {what}", self.table)
    }
}
