//! The connection to the staging database.

use std::time::Duration;

use mapping::{
    DatabaseUrl,
    information_schema::{Description, Rows},
};
use sqlx::{AssertSqlSafe, ConnectOptions, MySqlConnection, Row, mysql::MySqlDatabaseError};

use super::{
    database_url::connect_options,
    error::{Result, StagingError},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The session's settings, whatever the server's defaults are. No cascade may follow a mutation, a restored 0 must
/// not become the next AUTO_INCREMENT value, no transaction may stay open, and no statement may be cut short.
const SESSION: &str = "SET NAMES utf8mb4, time_zone = '+00:00', foreign_key_checks = 0, \
    sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES', autocommit = 1, completion_type = 0, \
    sql_safe_updates = 0, sql_big_selects = 1, sql_select_limit = 18446744073709551615, lock_wait_timeout = 60";

/// Settings that only some servers have. Without the first, MySQL reports table statistics that are a day old.
const OPTIONAL_SETTINGS: [&str; 3] = ["information_schema_stats_expiry", "max_execution_time", "max_statement_time"];

/// The server's error numbers for a lock that was never freed, and for a deadlock.
const LOCK_ERRORS: [u16; 2] = [1205, 1213];

/// One session on the staging server. Statements name their tables in full, so its default schema may be any.
pub struct Connection {
    pub(super) inner: MySqlConnection,
    /// The schema of the database URL.
    pub schema: String,
    /// The server's address, for messages.
    pub server: String,
}

/// The server's own error, if it refused a statement. An error about locks is no refusal: it may have rolled back
/// earlier mutations, which would then pass for harmless.
pub fn refusal(error: &sqlx::Error) -> Option<&MySqlDatabaseError> {
    let error: &MySqlDatabaseError = error.as_database_error()?.try_downcast_ref()?;
    (!LOCK_ERRORS.contains(&error.number())).then_some(error)
}

/// Turns a [`refusal`] into `None`.
pub fn unless_refused<T>(outcome: sqlx::Result<T>) -> sqlx::Result<Option<T>> {
    match outcome {
        Err(error) if refusal(&error).is_some() => Ok(None),
        other => other.map(Some),
    }
}

impl Connection {
    pub async fn open(url: &str) -> Result<Self> {
        let url = DatabaseUrl::parse(url).map_err(StagingError::BadUrl)?;
        let options = connect_options(&url).map_err(StagingError::BadUrl)?;
        let (server, schema) = (url.address(), url.schema);
        let connected = tokio::time::timeout(CONNECT_TIMEOUT, options.disable_statement_logging().connect()).await;
        let inner = match connected.unwrap_or_else(|late| Err(sqlx::Error::Io(late.into()))) {
            Ok(inner) => inner,
            Err(cause @ sqlx::Error::Database(_)) => return Err(StagingError::Denied { server, cause }),
            Err(cause) => return Err(StagingError::Unreachable { server, cause }),
        };
        let mut db = Self { inner, schema, server };
        db.reset_session().await?;
        for setting in OPTIONAL_SETTINGS {
            db.try_run(&format!("SET {setting} = 0")).await?;
        }
        Ok(db)
    }

    /// Opens a connection that holds the probers' lock, waiting for another prober's connection to end. There is one
    /// lock for the whole server, as there is one general log.
    pub async fn open_locked(url: &str, wait: Duration) -> Result<Self> {
        let mut db = Self::open(url).await?;
        let [locked] = db.row(&format!("SELECT GET_LOCK('rowfresh_prober', {})", wait.as_secs())).await?;
        if locked == "1" { Ok(db) } else { Err(StagingError::Locked { server: db.server }) }
    }

    /// Returns to the prober's own session settings.
    pub async fn reset_session(&mut self) -> sqlx::Result<()> {
        self.run(SESSION).await
    }

    pub async fn run(&mut self, sql: &str) -> sqlx::Result<()> {
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut self.inner).await.map(drop)
    }

    /// Runs statements, and says whether the server took them all.
    pub async fn try_run(&mut self, sql: &str) -> sqlx::Result<bool> {
        Ok(unless_refused(self.run(sql).await)?.is_some())
    }

    /// A result as text, with NULL as the empty text.
    pub async fn text(&mut self, sql: &str) -> sqlx::Result<Rows> {
        let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&mut self.inner).await?;
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        let cells = |row: &sqlx::mysql::MySqlRow| {
            (0..row.len()).map(|at| text(row.try_get_unchecked(at).unwrap_or_default())).collect()
        };
        Ok(rows.iter().map(cells).collect())
    }

    /// A result's first `N` columns as text, with NULL as the empty text.
    pub async fn rows<const N: usize>(&mut self, sql: &str) -> sqlx::Result<Vec<[String; N]>> {
        let rows = self.text(sql).await?.into_iter().map(Vec::into_iter);
        Ok(rows.map(|mut cells| std::array::from_fn(|_| cells.next().unwrap_or_default())).collect())
    }

    /// The last row of a result that must have one.
    pub async fn row<const N: usize>(&mut self, sql: &str) -> sqlx::Result<[String; N]> {
        self.rows(sql).await?.pop().ok_or(sqlx::Error::RowNotFound)
    }

    /// A result's first column.
    pub async fn column(&mut self, sql: &str) -> sqlx::Result<Vec<String>> {
        Ok(self.rows::<1>(sql).await?.into_flattened())
    }

    pub async fn has_rows(&mut self, sql: &str) -> sqlx::Result<bool> {
        Ok(!self.rows::<0>(sql).await?.is_empty())
    }

    /// The server's tables and views.
    pub async fn describe(&mut self) -> sqlx::Result<Description> {
        let [tables, columns, views] = Description::queries();
        Ok(Description::from_rows([self.text(&tables).await?, self.text(&columns).await?, self.text(&views).await?]))
    }

    /// A number that grows with every write on the server.
    pub async fn write_count(&mut self) -> sqlx::Result<u64> {
        let counters = "SHOW GLOBAL STATUS WHERE variable_name REGEXP '^Com_(insert|update|delete|replace|load)'";
        Ok(self.rows::<2>(counters).await?.iter().filter_map(|[_, count]| count.parse::<u64>().ok()).sum())
    }
}
