//! The connection to the staging database, which one prober holds at a time.

pub mod journal;
pub mod log;
mod safety;
pub mod schema;
mod triggers;

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
pub use mapping::sql::quoted;
use mapping::{Filter, Operand};
use sqlx::{
    AssertSqlSafe, ConnectOptions, MySqlConnection, Row,
    mysql::{MySqlConnectOptions, MySqlDatabaseError},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// No cascade may follow a mutation, and a restored 0 must not become the next AUTO_INCREMENT value.
const SESSION: &str = "SET NAMES utf8mb4, foreign_key_checks = 0, sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES'";

/// Statements name their tables in full, so the connection's default schema may be any.
pub struct Staging {
    connection: MySqlConnection,
    pub schema: String,
    /// `HOST:PORT`.
    pub server: String,
}

/// A text literal that needs no escaping in any SQL mode.
pub fn literal(text: &str) -> String {
    format!("_utf8mb4 X'{}'", text.bytes().map(|byte| format!("{byte:02x}")).collect::<String>())
}

pub fn literals(texts: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    texts.into_iter().map(|text| literal(text.as_ref())).collect::<Vec<_>>().join(", ")
}

/// The text of a literal number or string.
pub fn spelling(operand: &Operand) -> Option<String> {
    operand.spell(&|_| None)
}

/// A filter as a WHERE clause. As in a watch, a value that is not known matches.
pub fn condition(rows: &Filter) -> String {
    let not = |negated: &bool| if *negated { "NOT " } else { "" };
    let joined = |parts: &[Filter], word| format!("({})", Vec::from_iter(parts.iter().map(condition)).join(word));
    match rows {
        Filter::Any | Filter::Range { .. } | Filter::Like { .. } => "TRUE".into(),
        Filter::In { column, values, negated } => match values.iter().map(spelling).collect::<Option<Vec<_>>>() {
            Some(values) => format!("{} {}IN ({})", quoted(column), not(negated), literals(values)),
            None => "TRUE".into(),
        },
        Filter::Null { column, negated } => format!("{} IS {}NULL", quoted(column), not(negated)),
        Filter::And(parts) => joined(parts, " AND "),
        Filter::Or(parts) => joined(parts, " OR "),
    }
}

/// `None` if the server refused the statement. A deadlock or a lock that was never freed is an error all the same:
/// it may have taken back earlier mutations, which would then pass for harmless.
pub fn unless_refused<T>(outcome: sqlx::Result<T>) -> sqlx::Result<Option<T>> {
    let is_about_locks = |error: &MySqlDatabaseError| matches!(error.number(), 1205 | 1213);
    match outcome {
        Err(sqlx::Error::Database(error)) if !error.try_downcast_ref().is_some_and(is_about_locks) => Ok(None),
        other => other.map(Some),
    }
}

impl Staging {
    pub async fn connect(url: &str) -> anyhow::Result<Self> {
        let options = url
            .parse::<MySqlConnectOptions>()
            .ok()
            .filter(|_| url.starts_with("mysql://") || url.starts_with("mariadb://"));
        let schema = options.as_ref().and_then(|options| options.get_database()).map(str::to_owned);
        let (options, schema) =
            options.zip(schema).context("the database URL must look like mysql://USER:PASSWORD@HOST:PORT/SCHEMA")?;
        let server = format!("{}:{}", options.get_host(), options.get_port());
        let connected = tokio::time::timeout(CONNECT_TIMEOUT, options.disable_statement_logging().connect()).await;
        let connection = connected.unwrap_or_else(|late| Err(sqlx::Error::Io(late.into()))).map_err(|error| {
            let cure = match error {
                sqlx::Error::Database(_) => "check the user, password and schema in the URL",
                _ => "check the host and port in the URL, and that the server is running",
            };
            anyhow!("cannot connect to the database at {server}: {error}; {cure}")
        })?;
        let mut staging = Self { connection, schema, server };
        staging.run(SESSION).await?;
        // Only MySQL has it, and would otherwise report AUTO_INCREMENT values that are a day old.
        staging.try_run("SET information_schema_stats_expiry = 0").await?;
        Ok(staging)
    }

    /// Waits up to `patience` seconds for another prober's connection to end. The general log is the whole server's,
    /// and so is the lock.
    pub async fn lock(mut self, patience: u32) -> anyhow::Result<Self> {
        let [locked] = self.row(&format!("SELECT GET_LOCK('rowfresh_prober', {patience})")).await?;
        ensure!(locked == "1", "another prober is working on {}; wait for it to end", self.server);
        Ok(self)
    }

    pub async fn run(&mut self, sql: &str) -> sqlx::Result<()> {
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut self.connection).await.map(drop)
    }

    /// Whether the server took the statements.
    pub async fn try_run(&mut self, sql: &str) -> sqlx::Result<bool> {
        Ok(unless_refused(self.run(sql).await)?.is_some())
    }

    /// A result's first `N` columns as text, with NULL as the empty text.
    pub async fn rows<const N: usize>(&mut self, sql: &str) -> sqlx::Result<Vec<[String; N]>> {
        let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&mut self.connection).await?;
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        Ok(rows
            .iter()
            .map(|row| std::array::from_fn(|at| text(row.try_get_unchecked(at).unwrap_or_default())))
            .collect())
    }

    pub async fn row<const N: usize>(&mut self, sql: &str) -> sqlx::Result<[String; N]> {
        self.rows(sql).await?.pop().ok_or(sqlx::Error::RowNotFound)
    }

    pub async fn column(&mut self, sql: &str) -> sqlx::Result<Vec<String>> {
        Ok(self.rows::<1>(sql).await?.into_flattened())
    }

    pub async fn has_rows(&mut self, sql: &str) -> sqlx::Result<bool> {
        Ok(!self.rows::<0>(sql).await?.is_empty())
    }
}
