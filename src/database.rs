//! The server's own queries of the application's tables, which must never harm the database.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use mapping::{IdList, Lookup, Parameters};
use mysql_async::{Conn, Opts, OptsBuilder, Params, Row, prelude::Queryable};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

const MOST_CONNECTIONS: usize = 4;
/// The longest that a fill waits for its lookup.
const PATIENCE: Duration = Duration::from_millis(250);
/// After a failure, its query is not made for this long.
const PAUSE: Duration = Duration::from_secs(1);
/// A list that has changed is not used for this long, since the application may still keep what the old ids named.
const SETTLING: Duration = Duration::from_secs(3600);

/// A connection that cannot write, holds no snapshot between statements, and has each stopped at `limit`.
pub async fn connect(options: OptsBuilder, settings: &[String], limit: Duration) -> mysql_async::Result<Conn> {
    let mut connection = Conn::new(options).await?;
    let version: Option<String> = connection.query_first("SELECT VERSION()").await?;
    let limit = match version.is_some_and(|version| version.contains("MariaDB")) {
        true => format!("max_statement_time = {}", limit.as_secs_f64()),
        false => format!("max_execution_time = {}", limit.as_millis()),
    };
    connection.query_drop("SET SESSION TRANSACTION READ ONLY").await?;
    for setting in settings {
        connection.query_drop(setting).await?;
    }
    // An application's setting may have come in one statement with others that must not hold here.
    connection.query_drop(format!("SET autocommit = 1, {limit}")).await?;
    Ok(connection)
}

/// Finds the ids that [`Lookup`]s and [`IdList`]s stand for. A page whose ids are not found watches every row instead.
pub struct Lookups {
    options: Opts,
    turns: Semaphore,
    idle: Mutex<Vec<Conn>>,
    /// Until when each query is not to be made.
    paused: Mutex<HashMap<String, Instant>>,
    /// The latest ids of each list, in order.
    lists: Mutex<HashMap<IdList, Vec<i128>>>,
}

impl Lookups {
    pub fn new(options: Opts) -> Self {
        let (idle, paused, lists) = Default::default();
        Self { options, turns: Semaphore::new(MOST_CONNECTIONS), idle, paused, lists }
    }

    pub async fn id(&self, lookup: &Lookup, parameters: &Parameters) -> Option<String> {
        let (sql, value) = lookup.query(parameters)?;
        let [id] = self.ids(&lookup.table, &sql, (value,).into()).await?.try_into().ok()?;
        Some(id.to_string())
    }

    /// `None` also if the list is too long, or has lately changed.
    pub async fn list(&self, list: &IdList) -> Option<Vec<i128>> {
        let sql = list.query();
        let mut ids = self.ids(&list.table, &sql, Params::Empty).await?;
        let is_small = ids.len() <= IdList::MOST_ROWS;
        ids.sort_unstable();
        ids.dedup();
        let mut lists = self.lists.lock();
        if !is_small || lists.insert(list.clone(), ids.clone()).is_some_and(|old| old != ids) {
            self.pause(&sql, SETTLING);
        }
        // Another fill may have seen the change while this one was asking.
        Some(ids).filter(|_| !self.is_paused(&sql))
    }

    fn pause(&self, sql: &str, time: Duration) {
        let (mut paused, until) = (self.paused.lock(), Instant::now() + time);
        paused.entry(sql.into()).and_modify(|known| *known = until.max(*known)).or_insert(until);
    }

    fn is_paused(&self, sql: &str) -> bool {
        self.paused.lock().get(sql).is_some_and(|until| Instant::now() < *until)
    }

    async fn ids(&self, table: &str, sql: &str, values: Params) -> Option<Vec<i128>> {
        if self.is_paused(sql) {
            return None;
        }
        // The server's message may quote the value, which came from a visitor.
        let fault = match tokio::time::timeout(PATIENCE, self.ask(sql, values)).await {
            Ok(Ok(rows)) => return rows.iter().map(|row| row.get_opt(0)?.ok()).collect(),
            Ok(Err(mysql_async::Error::Server(error))) => format!("error {}", error.code),
            Ok(Err(_)) => "no connection".into(),
            Err(_) => format!("no answer in {PATIENCE:?}"),
        };
        self.pause(sql, PAUSE);
        tracing::warn!(table, "a lookup failed ({fault}), so its page watches more rows than it needs");
        None
    }

    /// The connection is put back only after a success.
    async fn ask(&self, sql: &str, values: Params) -> mysql_async::Result<Vec<Row>> {
        let _turn = self.turns.acquire().await;
        let idle = self.idle.lock().pop();
        let mut connection = match idle {
            Some(connection) => connection,
            None => connect(OptsBuilder::from_opts(self.options.clone()), &[], PATIENCE).await?,
        };
        let ids = connection.exec(sql, values).await?;
        self.idle.lock().push(connection);
        Ok(ids)
    }
}

#[tokio::test]
async fn a_connection_leaves_no_transaction_open_whatever_the_server_and_the_application_set() {
    let server = testkit::Database::start();
    let options = Opts::from_url(&server.create_database("app")).unwrap();
    server.sql("CREATE TABLE app.t (n INT); SET GLOBAL autocommit = 0");
    for settings in [&[][..], &["SET autocommit = 0, time_zone = '+01:00'".to_owned()]] {
        let options = OptsBuilder::from_opts(options.clone()).prefer_socket(false);
        let mut connection = connect(options, settings, Duration::from_secs(60)).await.unwrap();
        connection.query_drop("SELECT * FROM t").await.unwrap();
        // An open transaction would hold the table's metadata lock.
        server.sql("SET lock_wait_timeout = 1; ALTER TABLE app.t COMMENT 'altered'");
    }
}
