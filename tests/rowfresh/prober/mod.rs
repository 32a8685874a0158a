//! The prober's program, on a private database and applications that each test scripts.

mod caches;
mod columns;
mod copy;
mod grants;
mod indexes;
mod journal;
mod members;
mod memos;
mod noise;
mod pages;
mod pools;
mod resume;
mod rows;
mod safety;
mod servers;
mod shop;
mod stall;
mod strangers;
mod trails;
mod variants;

use std::{
    collections::BTreeSet,
    fs,
    process::{Output, Stdio},
    sync::Arc,
};

use axum::{Router, extract::Request, http::HeaderMap, response::Response};
use mapping::{Change, Collation, Dependency, Mapping, Route, RowChange, Value, Via};
use parking_lot::Mutex;
use sqlx::{AssertSqlSafe, MySqlPool, Row};
use tempfile::TempDir;
use testkit::Database;
use tokio::process::Command;

struct Staging {
    database: Database,
    url: String,
    folder: TempDir,
}

impl Staging {
    fn new(urls: &str, tables: &str) -> Self {
        let (database, folder) = (Database::start(), tempfile::tempdir().unwrap());
        let staging = Self { url: database.create_database("staging_copy"), database, folder };
        staging.save("urls.txt", urls);
        staging.sql(tables);
        staging
    }

    fn sql(&self, statements: &str) -> String {
        self.database.sql(&format!("USE staging_copy; {statements}"))
    }

    /// The URL of an account that may not use the general log.
    fn plain_url(&self) -> String {
        self.sql(
            "CREATE USER plain@'127.0.0.1'; GRANT ALL ON staging_copy.* TO plain@'127.0.0.1';
            GRANT ALL ON `rowfresh\\_journal\\_%`.* TO plain@'127.0.0.1'",
        );
        format!("mysql://plain@127.0.0.1:{}/staging_copy", self.database.port())
    }

    fn save(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.folder.path().join(name), bytes).unwrap();
    }

    fn prober(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_prober"));
        command.current_dir(&self.folder).args(arguments).stdin(Stdio::null()).kill_on_drop(true);
        command.env("PROBER_DATABASE", &self.url).env("SHOP_PASSWORD", ::shop::PASSWORD);
        command
    }

    /// `verb` is `map` or `check`.
    fn probing(&self, verb: &str, origin: &str) -> Command {
        self.prober(&[verb, "--origin", origin, "--urls", "urls.txt", "--yes", "--force"])
    }

    async fn map(&self, origin: &str, flags: &[&str]) -> Mapping {
        let output = self.probing("map", origin).args(flags).output().await.unwrap();
        assert!(output.status.success(), "{}", said(&output));
        Mapping::parse(&fs::read(self.folder.path().join("mapping.json")).unwrap()).unwrap()
    }

    /// Every row, definition and trigger, the list of schemas, and the general log.
    fn state(&self) -> String {
        let tables = self.sql("SHOW TABLES");
        let dump: String =
            tables.lines().map(|name| format!("SHOW CREATE TABLE {name}; SELECT * FROM {name};")).collect();
        self.sql(&format!(
            "{dump} SELECT trigger_name, action_order, action_statement, sql_mode, definer, character_set_client
             FROM information_schema.triggers WHERE trigger_schema = DATABASE() ORDER BY 1;
             SHOW DATABASES; SHOW TABLES FROM mysql; SELECT @@general_log, @@log_output; SELECT * FROM mysql.general_log"
        ))
    }

    /// Serves an application that answers each path and query, and returns its origin.
    async fn serve<F>(&self, page: impl Fn(Db, String) -> F + Clone + Send + Sync + 'static) -> (String, Db)
    where
        F: Future<Output = Response> + Send + 'static,
    {
        self.serve_requests(move |db, request| page(db, request.target)).await
    }

    /// The same for an application that reads headers and cookies.
    async fn serve_requests<F>(&self, page: impl Fn(Db, Asked) -> F + Clone + Send + Sync + 'static) -> (String, Db)
    where
        F: Future<Output = Response> + Send + 'static,
    {
        let db = Db(Arc::new(MySqlPool::connect_lazy(&self.url).unwrap().into()));
        let (listener, shared) = (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), db.clone());
        let origin = format!("http://{}", listener.local_addr().unwrap());
        let router = Router::new().fallback(move |request: Request| {
            page(shared.clone(), Asked { target: request.uri().to_string(), headers: request.headers().clone() })
        });
        tokio::spawn(axum::serve(listener, router).into_future());
        (origin, db)
    }
}

/// A request to a scripted application.
struct Asked {
    target: String,
    headers: HeaderMap,
}

impl Asked {
    /// The page's name and the row's id, in a URL such as `/name/7`.
    fn page(&self) -> (&str, u32) {
        let path = &mapping::target::path(&self.target)[1..];
        let (name, id) = path.split_once('/').unwrap_or((path, ""));
        (name, id.parse().unwrap_or(0))
    }

    fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    fn cookie(&self, name: &str) -> Option<&str> {
        self.header("cookie").split("; ").find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
    }
}

/// The URLs of two rows of each of these pages.
fn urls_of(pages: &str) -> String {
    pages.split(' ').map(|page| format!("/{page}/1\n/{page}/2\n")).collect()
}

fn why<'a>(mapping: &'a Mapping, target: &str) -> &'a str {
    route(mapping, target).why.as_deref().unwrap_or_default()
}

/// An application's database.
#[derive(Clone)]
struct Db(Arc<Mutex<MySqlPool>>);

impl Db {
    /// Rows as text, with NULL as the empty text.
    async fn rows(&self, sql: &str) -> Vec<Vec<String>> {
        let pool = self.0.lock().clone();
        let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(&pool).await.unwrap_or_default();
        rows.iter()
            .map(|row| (0..row.len()).map(|at| row.try_get_unchecked(at).unwrap_or_default()).collect())
            .collect()
    }

    async fn text(&self, sql: &str) -> String {
        self.rows(sql).await.concat().join(",")
    }
}

/// A derived table whose column `seq` counts from 1 to `count`, which is at most 100,000.
fn sequence(count: u32) -> String {
    let digits = Vec::from_iter((0..10).map(|digit| format!("SELECT {digit} AS n"))).join(" UNION ");
    let places = 0..count.to_string().len() as u32;
    let tables = Vec::from_iter(places.clone().map(|place| format!("({digits}) AS d{place}"))).join(", ");
    let sum: String = places.map(|place| format!(" + {} * d{place}.n", 10_u32.pow(place))).collect();
    format!("(SELECT 1{sum} AS seq FROM {tables} HAVING seq <= {count}) AS numbers")
}

/// Runs the prober, and returns what it said. Its exit status must tell whether it `succeeds`.
async fn run(mut command: Command, succeeds: bool) -> String {
    let output = command.output().await.unwrap();
    assert_eq!(output.status.success(), succeeds, "{}", said(&output));
    said(&output)
}

fn said(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

fn route<'a>(mapping: &'a Mapping, target: &str) -> &'a Route {
    &mapping.routes[mapping.find(target).unwrap_or_else(|| panic!("no route has {target}")).0]
}

fn fields<'a>(dependencies: impl Iterator<Item = &'a Dependency>) -> BTreeSet<String> {
    let each = dependencies.flat_map(|Dependency { watch, via }| {
        let mark = if *via == Via::Login { "login:" } else { "" };
        watch.columns.iter().flatten().map(move |column| format!("{mark}{}.{column}", watch.table))
    });
    each.collect()
}

/// Whether a write drops a page. It reads `TABLE insert COLUMN=VALUE...`, or has `delete` or the column that it updates.
fn drops(mapping: &Mapping, target: &str, write: &str) -> bool {
    let [table, verb, cells @ ..] = &Vec::from_iter(write.split(' '))[..] else { panic!("not a write") };
    let (columns, values): (Vec<_>, Vec<_>) = cells.iter().filter_map(|cell| cell.split_once('=')).unzip();
    let row = Some(values.iter().map(|value| Value::text(value, Collation::Folding)).collect());
    let change = Change::Row(RowChange {
        table: (*table).into(),
        columns: columns.into_iter().map(Into::into).collect(),
        old: row.clone().filter(|_| *verb != "insert"),
        new: row.filter(|_| *verb != "delete"),
        changed: vec![(*verb).into()],
        undecoded: Vec::new(),
    });
    let (at, parameters) = mapping.find(target).unwrap();
    mapping.routes[at].depends.iter().any(|dependency| dependency.bind(&parameters).matches(&change))
}
