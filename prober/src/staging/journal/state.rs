//! The journal's `table_state`: what the prober last knew of each table. Journal 1 has none.

use std::collections::BTreeMap;

use super::{Journal, SavedTable};
use crate::staging::{connection::Connection, sql::literal};

/// Something that the prober records of a table.
pub enum Note<'a> {
    /// A write that no transaction guards is about to begin.
    InFlux,
    /// A mutation stands, and the rows that meet this condition have this checksum.
    Mutated { rows: &'a str, checksum: &'a str },
    /// The table holds its saved rows.
    Restored,
    /// The application writes to the table while it answers the prober.
    ApplicationWrites,
}

/// A row of `table_state`.
pub(super) struct State {
    /// When the table was created, as a Unix time.
    pub created: u64,
    /// The condition and the checksum of [`Note::Mutated`].
    pub mutated: Option<(String, String)>,
    /// Whether the table is in flux or written by the application, so that no checksum describes it.
    pub unsettled: bool,
    /// When the row was last written, as a Unix time.
    pub noted: u64,
}

/// Records a note, as a part of the connection's transaction if one is open.
pub async fn record(db: &mut Connection, journal: &Journal, table: &SavedTable, note: Note<'_>) -> sqlx::Result<()> {
    if journal.version == 1 {
        return Ok(());
    }
    let values = match note {
        Note::InFlux => "in_flux = TRUE".into(),
        Note::Mutated { rows, checksum } => {
            format!("in_flux = FALSE, mutated_rows = {}, mutated_checksum = {}", literal(rows), literal(checksum))
        }
        Note::Restored => "in_flux = FALSE, mutated_rows = NULL, mutated_checksum = NULL".into(),
        Note::ApplicationWrites => "application_writes = TRUE".into(),
    };
    let states = journal.table("table_state");
    db.run(&format!("UPDATE {states} SET {values}, noted = UNIX_TIMESTAMP() WHERE table_id = {}", table.id)).await
}

/// Each table's state, by its id.
pub(super) async fn read(db: &mut Connection, journal: &Journal) -> sqlx::Result<BTreeMap<String, State>> {
    if journal.version == 1 {
        return Ok(BTreeMap::new());
    }
    let fields = "table_id, created, mutated_rows, mutated_checksum, in_flux OR application_writes, noted";
    let rows = db.rows(&format!("SELECT {fields} FROM {}", journal.table("table_state"))).await?;
    let state = |[id, created, rows, checksum, unsettled, noted]: [String; 6]| {
        let (created, noted) = (created.parse().unwrap_or(0), noted.parse().unwrap_or(0));
        let mutated = (!rows.is_empty()).then_some((rows, checksum));
        (id, State { created, mutated, unsettled: unsettled == "1", noted })
    };
    Ok(rows.into_iter().map(state).collect())
}
