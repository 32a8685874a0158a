//! Putting tables back from their copies. A table's triggers are set aside meanwhile, so that they neither alter its
//! rows nor write elsewhere.

use super::{
    Journal, SavedTable, Status, log_settings,
    state::{self, Note},
};
use crate::staging::{
    checksum,
    connection::Connection,
    error::{Result, StagingError},
    preflight,
    sql::{ALL_ROWS, Path, literals},
    triggers::{self, Trigger},
};

/// How often a table is refilled while somebody, such as a render that is still under way, changes it again.
const MOST_PASSES: usize = 5;

/// Undoes all that the journal records, proves it by checksums, and removes the journal.
pub async fn apply(db: &mut Connection, journal: Journal) -> Result<()> {
    let (description, all) = (db.describe().await?, Vec::from_iter(&journal.tables));
    if let Some(lost) = all.iter().find(|table| !table.can_be_refilled(&description)) {
        return Err(StagingError::CannotRefill { table: lost.path.plain(), copy: lost.copy.plain() });
    }
    let mut pending = changed(db, &all).await?;
    preflight::check_can_refill(db, &Vec::from_iter(pending.iter().map(|table| &table.path))).await?;
    log_settings::restore(db, &journal).await?;
    for _ in 0..MOST_PASSES {
        if !pending.is_empty() {
            refill(db, &journal, &pending).await?;
            pending = changed(db, &all).await?;
        }
    }
    if let Some(table) = pending.first() {
        return Err(StagingError::KeepsChanging { table: table.path.plain(), copy: table.copy.plain() });
    }
    for table @ SavedTable { path, next_id, .. } in all {
        put_triggers_back(db, &journal, table).await?;
        if !next_id.is_empty() && Status::read(db, path).await?.next_id != *next_id {
            db.run(&format!("ALTER TABLE {path} AUTO_INCREMENT = {next_id}")).await?;
        }
    }
    journal.remove(db).await
}

/// Removes the journal, and leaves every row as it is. The general log gets its settings back, and a table that has
/// not been created anew gets the triggers that were set aside.
pub async fn discard(db: &mut Connection, journal: Journal) -> Result<()> {
    let description = db.describe().await?;
    log_settings::restore(db, &journal).await?;
    for table in journal.tables.iter().filter(|table| table.can_be_refilled(&description)) {
        if Status::read(db, &table.path).await?.created <= Status::read(db, &table.copy).await?.created {
            put_triggers_back(db, &journal, table).await?;
        }
    }
    journal.remove(db).await
}

/// Those of the tables whose rows differ from their copies'.
pub async fn changed<'a>(db: &mut Connection, tables: &[&'a SavedTable]) -> sqlx::Result<Vec<&'a SavedTable>> {
    let checksums =
        checksum::compute(db, tables.iter().map(|table| table.checksum.query(&table.path, ALL_ROWS))).await?;
    Ok(tables.iter().zip(checksums).filter(|(table, now)| table.original != *now).map(|(table, _)| *table).collect())
}

/// Puts back all the rows of these tables.
pub async fn refill(db: &mut Connection, journal: &Journal, tables: &[&SavedTable]) -> sqlx::Result<()> {
    for table in tables {
        state::record(db, journal, table, Note::InFlux).await?;
    }
    for table in tables {
        set_triggers_aside(db, journal, table).await?;
        db.run(&format!("BEGIN; {}; COMMIT", statements(table, ALL_ROWS))).await?;
        put_triggers_back(db, journal, table).await?;
        state::record(db, journal, table, Note::Restored).await?;
    }
    Ok(())
}

/// The statements that put back the rows that meet a condition. A row that a mutation took out of the condition is
/// replaced by its key.
pub fn statements(SavedTable { path, columns, copy, .. }: &SavedTable, rows: &str) -> String {
    format!(
        "DELETE FROM {path} WHERE {rows}; REPLACE INTO {path} ({columns}) SELECT {columns} FROM {copy} WHERE {rows}"
    )
}

/// The triggers that the journal holds and the table lacks, in the order in which they fire.
pub(super) async fn triggers_set_aside(
    db: &mut Connection,
    journal: &Journal,
    table: &SavedTable,
) -> sqlx::Result<Vec<Trigger>> {
    let (saved, id) = (journal.table("saved_trigger"), &table.id);
    let listed = format!("SELECT name, settings, definition FROM {saved} WHERE table_id = {id} ORDER BY place");
    let mut saved = db.rows::<3>(&listed).await?;
    if !saved.is_empty() {
        let present = triggers::list(db, &table.path).await?;
        saved.retain(|[name, ..]| !present.iter().any(|[other, _]| other == name));
    }
    Ok(saved.into_iter().map(|[name, settings, definition]| Trigger { name, settings, definition }).collect())
}

/// Saves the table's triggers and drops them. The last goes first, so that a run that is killed meanwhile leaves a
/// list that needs only to be added to.
async fn set_triggers_aside(db: &mut Connection, journal: &Journal, table: &SavedTable) -> sqlx::Result<()> {
    put_triggers_back(db, journal, table).await?;
    let names = triggers::list(db, &table.path).await?;
    let paths = Vec::from_iter(names.iter().map(|[name, _]| Path::new(&table.path.schema, name)));
    for (place, path) in paths.iter().enumerate() {
        let Trigger { name, settings, definition } = Trigger::read(db, path.clone()).await?;
        let row = format!("{}, {place}, {}", table.id, literals([name, settings, definition]));
        db.run(&format!("INSERT INTO {} VALUES ({row})", journal.table("saved_trigger"))).await?;
    }
    for path in paths.iter().rev() {
        db.run(&format!("DROP TRIGGER IF EXISTS {path}")).await?;
    }
    Ok(())
}

async fn put_triggers_back(db: &mut Connection, journal: &Journal, table: &SavedTable) -> sqlx::Result<()> {
    for trigger in triggers_set_aside(db, journal, table).await? {
        trigger.create(db, &table.path.schema).await?;
    }
    db.run(&format!("DELETE FROM {} WHERE table_id = {}", journal.table("saved_trigger"), table.id)).await
}
