//! An invalidator whose changes are written down as short lines.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mapping::{Change, Value};
use rowfresh_invalidator::{Invalidator, Options, Sink};
use testkit::{Database, Flavor};
use tokio::sync::watch;

#[derive(Default)]
pub struct Seen {
    pub lines: Vec<String>,
    pub batch: u64,
    pub visible: u64,
    pub losses: u32,
    pub caught_up: Option<Instant>,
}

struct Recorder(watch::Sender<Seen>);

impl Sink for Recorder {
    fn changes(&self, batch: u64, changes: Vec<Change>) {
        self.0.send_modify(|seen| {
            seen.batch += 1;
            assert_eq!(batch, seen.batch);
            seen.lines.extend(changes.iter().map(line));
        });
    }
    fn visible(&self, batch: u64) {
        self.0.send_modify(|seen| seen.visible = batch);
    }
    fn caught_up(&self, at: Instant) {
        self.0.send_modify(|seen| seen.caught_up = Some(at));
    }
    fn lost(&self) {
        self.0.send_modify(|seen| seen.losses += 1);
    }
}

/// `t (1,a)>(1,b) name` for a row, `t[name] why` for a table, `* why` for everything.
pub fn line(change: &Change) -> String {
    let value = |value: &Value| match value {
        Value::Null => "NULL".into(),
        Value::Unknown => "?".into(),
        Value::Int(number) => number.to_string(),
        Value::Text(text, _) => text.to_string(),
    };
    let row = |row: &Option<Vec<Value>>| {
        row.as_ref().map_or(String::new(), |row| format!("({})", row.iter().map(value).collect::<Vec<_>>().join(",")))
    };
    match change {
        Change::Row(c) => format!("{} {}>{} {}", c.table, row(&c.old), row(&c.new), c.changed.join(",")).trim().into(),
        Change::Table { table, columns: Some(columns), why } => format!("{table}[{}] {}", columns.join(","), why),
        Change::Table { table, why, .. } => format!("{table} {}", why),
        Change::Everything { why } => format!("* {}", why),
    }
}

pub struct Tail {
    pub invalidator: Invalidator,
    recorder: Arc<Recorder>,
}

impl Tail {
    /// Creates the schema `app`, runs `setup` in it, and tails it.
    pub async fn new(db: &Database, setup: &str) -> Self {
        Self::start(options(&app(db, setup))).await
    }

    pub async fn start(options: Options) -> Self {
        let recorder = Arc::new(Recorder(watch::Sender::default()));
        Self { invalidator: Invalidator::start(options, recorder.clone()).await.unwrap(), recorder }
    }

    pub fn seen(&self) -> watch::Ref<'_, Seen> {
        self.recorder.0.borrow()
    }

    pub async fn until(&self, condition: impl Fn(&Seen) -> bool) {
        let mut seen = self.recorder.0.subscribe();
        tokio::time::timeout(Duration::from_secs(60), seen.wait_for(condition)).await.expect("it happens").unwrap();
    }

    /// What has arrived since the last call, once the stream has caught up.
    pub async fn take(&self) -> Vec<String> {
        let deadline = Instant::now() + Duration::from_secs(60);
        while let Err(error) = self.invalidator.sync().await {
            assert!(Instant::now() < deadline, "{error}");
        }
        let mut lines = Vec::new();
        self.recorder.0.send_modify(|seen| lines = std::mem::take(&mut seen.lines));
        lines
    }

    pub async fn expect(&self, db: &Database, sql: &str, lines: &[&str]) {
        db.sql(&format!("USE app; {sql}"));
        assert_eq!(self.take().await, lines, "{sql}");
    }
}

/// A server for a test of what only MariaDB has: the chosen flavor if it is one.
pub fn mariadb(flags: &[&str]) -> Database {
    Database::start_flavor(
        Some(Flavor::chosen()).filter(|flavor| flavor.is_mariadb()).unwrap_or(Flavor::MariaDb),
        flags,
    )
}

pub fn app(db: &Database, setup: &str) -> String {
    db.sql(&format!("CREATE DATABASE app; USE app; {setup}"));
    db.url("app")
}

/// Patient enough for a loaded machine.
pub fn options(url: &str) -> Options {
    Options { max_lag: Duration::from_secs(20), ..Options::new(url) }
}

/// The URL of an account that has only the grants which the start-up checks ask for.
pub fn least_privileged(db: &Database) -> String {
    db.sql(
        "CREATE USER least IDENTIFIED BY 'pw'; GRANT REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO least;
         GRANT SELECT, SHOW VIEW ON app.* TO least",
    );
    format!("mysql://least:pw@127.0.0.1:{}/app", db.port())
}
