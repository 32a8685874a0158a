//! Taking the general log over for a run, and leaving it as it was found, rows included.

use super::Journal;
use crate::staging::{connection::Connection, sql::literal};

/// The table in `mysql` where the rows that the log held before the run wait.
const EARLIER: &str = "rowfresh_earlier_log";
/// The name of the run's own log table while it is not in use.
const SPARE: &str = "rowfresh_spare_log";

/// Saves the log's settings, and turns it on with an empty table. Says whether this account was allowed to.
pub async fn take_over(db: &mut Connection, journal: &Journal) -> sqlx::Result<bool> {
    let saved = journal.table("saved_log");
    db.run(&format!("INSERT INTO {saved} SELECT @@global.general_log, @@global.log_output, 0")).await?;
    if !db.try_run("SELECT 1 FROM mysql.general_log LIMIT 1; SET GLOBAL general_log = 0").await? {
        db.run(&format!("DELETE FROM {saved}")).await?;
        return Ok(false);
    }
    // A log table has no primary key.
    db.try_run("SET sql_require_primary_key = 0").await?;
    let clear = match db.has_rows("SELECT 1 FROM mysql.general_log LIMIT 1").await? {
        true => format!(
            "CREATE TABLE mysql.{SPARE} LIKE mysql.general_log; TRUNCATE mysql.{SPARE};
             RENAME TABLE mysql.general_log TO mysql.{EARLIER}, mysql.{SPARE} TO mysql.general_log"
        ),
        false => format!("TRUNCATE mysql.general_log; UPDATE {saved} SET was_empty = 1"),
    };
    let is_on = db.try_run(&format!("{clear}; SET GLOBAL log_output = 'TABLE', GLOBAL general_log = 1")).await?;
    if !is_on {
        restore(db, journal).await?;
    }
    Ok(is_on)
}

/// Gives the log back the settings and the rows that the journal has saved, if it has any.
pub async fn restore(db: &mut Connection, journal: &Journal) -> sqlx::Result<()> {
    // A journal with no copy may lack its other tables too.
    if journal.tables.is_empty() && !db.try_run(&format!("SELECT 1 FROM {}", journal.table("saved_log"))).await? {
        return Ok(());
    }
    let saved = journal.table("saved_log");
    for [on, output, was_empty] in db.rows(&format!("SELECT general_log, log_output, was_empty FROM {saved}")).await? {
        // A run that was killed may have saved the settings of a log that this user cannot change.
        if !db.try_run("SET GLOBAL general_log = 0").await? {
            continue;
        }
        if db.has_rows(&format!("SHOW TABLES FROM mysql LIKE '{EARLIER}'")).await? {
            db.run(&format!("RENAME TABLE mysql.general_log TO mysql.{SPARE}, mysql.{EARLIER} TO mysql.general_log"))
                .await?;
        } else if was_empty == "1" {
            db.run("TRUNCATE mysql.general_log").await?;
        }
        if db.has_rows(&format!("SHOW TABLES FROM mysql LIKE '{SPARE}'")).await? {
            db.run(&format!("DROP TABLE mysql.{SPARE}")).await?;
        }
        db.run(&format!("SET GLOBAL log_output = {}; SET GLOBAL general_log = {on}", literal(&output))).await?;
    }
    db.run(&format!("DELETE FROM {saved}")).await
}
