//! The SQL tap, with an application whose every page is the result of the queries in its URL.

mod attribution;
mod bypass;
mod checks;
mod connections;
mod grammar;
mod processes;
mod protocol;
mod separate;
mod soundness;
mod tls;
mod transactions;
mod upgrades;

use std::{net::SocketAddr, sync::Arc};

use axum::{
    Router,
    extract::{Query, State},
    http::{HeaderMap, StatusCode},
};
use mysql_async::{Conn, Opts, OptsBuilder, Row, prelude::Queryable};
use parking_lot::Mutex;
use rowfresh::{config::Config, server::Server};
use serde_json::{Value, json};
use testkit::Database;
use tokio::sync::{MutexGuard, oneshot};

use crate::rig::{DATABASE, Seen, TURN, seen};

#[derive(Default)]
struct App {
    /// A connection that the next render uses instead of a new one.
    pooled: Mutex<Option<Conn>>,
    /// Tells that the next render has made its reads, and then holds it.
    hold: Mutex<Option<(oneshot::Sender<()>, oneshot::Receiver<()>)>>,
}

/// Statements are split at `|`. Each `?` is bound to 1, as a DOUBLE if the statement has that word. `TRACE` becomes a
/// comment with the request's traceparent.
async fn render(
    State((app, database)): State<(Arc<App>, Opts)>,
    Query(query): Query<Vec<(String, String)>>,
    headers: HeaderMap,
) -> Result<String, StatusCode> {
    let Some((_, statements)) = query.first() else { return Ok(String::new()) };
    let failed = |_| StatusCode::SERVICE_UNAVAILABLE;
    let pooled = app.pooled.lock().take();
    let mut connection = match pooled {
        Some(connection) => connection,
        None => Conn::new(database).await.map_err(failed)?,
    };
    let mut page = Vec::new();
    for sql in statements.split('|') {
        let trace = headers.get("traceparent").map_or("", |trace| trace.to_str().unwrap());
        let sql = sql.replace("TRACE", &format!("/*traceparent='{trace}'*/"));
        let rows: Vec<Row> = match sql.matches('?').count() {
            0 => connection.query(sql).await,
            marks if sql.contains("DOUBLE") => connection.exec(sql, vec![1.0_f64; marks]).await,
            marks => connection.exec(sql, vec![1; marks]).await,
        }
        .map_err(failed)?;
        page.extend(rows.into_iter().map(|row| row.unwrap()[0].as_sql(true).replace('\'', "")));
    }
    let hold = app.hold.lock().take();
    if let Some((has_read, released)) = hold {
        has_read.send(()).unwrap();
        let _ = released.await;
    }
    Ok(page.join(","))
}

struct Site {
    app: Arc<App>,
    server: Server,
    /// The ports of the cache that requests go to: `server`'s, unless a test has started another.
    address: SocketAddr,
    admin: SocketAddr,
    /// The server's config file, without its ports.
    config: String,
    _mapping: tempfile::NamedTempFile,
    /// The database, by way of the tap.
    tapped: Opts,
    direct: Opts,
    client: reqwest::Client,
    _turn: MutexGuard<'static, ()>,
}

impl Site {
    /// The route uses `item.name` and `item.price`, but not `item.views`. `more` are its other dependencies.
    async fn start(schema: &str, settings: &str, more: &[Value]) -> Self {
        Self::start_on(&DATABASE, schema, settings, more, false).await
    }

    async fn start_on(database: &Database, schema: &str, settings: &str, more: &[Value], per_request: bool) -> Self {
        let port = testkit::free_port();
        let settings = format!("tap = '127.0.0.1:{port}'\n{settings}");
        Self::start_with_tap_on(port, database, schema, &settings, more, per_request).await
    }

    /// `settings` must give the cache the tap that is on `port`.
    async fn start_with_tap_on(
        port: u16,
        database: &Database,
        schema: &str,
        settings: &str,
        more: &[Value],
        per_request: bool,
    ) -> Self {
        let turn = TURN.lock().await;
        let items = Vec::from_iter((1..=10_000).map(|id| format!("({id}, 'n{id}', {id}, 0)"))).join(", ");
        let url = database.create_database(schema);
        database.sql(&format!(
            "USE {schema}; CREATE TABLE shop (name TEXT); INSERT INTO shop VALUES ('shop');
             CREATE TABLE item (id INT PRIMARY KEY, name VARCHAR(2000), price INT, views INT);
             INSERT INTO item VALUES {items}; COMMIT"
        ));
        let depends = [&[json!({"table": "item", "columns": ["id", "name", "price"]})], more].concat();
        let unused = json!([{"table": "item", "columns": ["views"]}]);
        let mapping = json!({
            "version": 1,
            "connection_per_request": per_request,
            "tables": {"item": ["id", "name", "price", "views"], "shop": ["name"]},
            "renewed": [{"table": "item", "columns": ["id", "name"], "rows": "id = 77"}],
            "routes": [{"route": "/?sql={sql}", "anonymous": "shared", "depends": depends, "unused": unused},
                {"route": "/?sql={sql}&id={id}", "anonymous": "shared", "depends": depends, "asks": [{"table": "item", "rows": "id = {id}"}]}],
        });
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, mapping.to_string()).unwrap();
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let config = format!(
            "origin = 'http://{}'\ndatabase = '{url}'\nmapping = '{}'\nmax_lag = '60s'\naudit_interval = '0s'\n{settings}",
            listener.local_addr().unwrap(),
            file.path().display()
        );
        let direct = Opts::from(OptsBuilder::from_opts(Opts::from_url(&url).unwrap()).prefer_socket(false));
        let (app, tapped) = (Arc::<App>::default(), Opts::from(OptsBuilder::from_opts(direct.clone()).tcp_port(port)));
        let router = Router::new().fallback(render).with_state((app.clone(), tapped.clone()));
        tokio::spawn(axum::serve(listener, router).into_future());
        let ports = "listen = '127.0.0.1:0'\nadmin = '127.0.0.1:0'";
        let server = Server::start(Config::parse(&format!("{ports}\n{config}")).unwrap()).await.unwrap();
        Self {
            app,
            address: server.address,
            admin: server.admin.unwrap(),
            config,
            _mapping: file,
            server,
            tapped,
            direct,
            client: reqwest::Client::builder().no_proxy().build().unwrap(),
            _turn: turn,
        }
    }

    /// An ending such as ` for item 7` becomes a parameter of the URL.
    fn url(&self, sql: &str) -> String {
        let (sql, id) = sql.split_once(" for item ").map_or((sql, None), |(sql, id)| (sql, Some(("id", id))));
        let query = form_urlencoded::Serializer::new(String::new()).append_pair("sql", sql).extend_pairs(id).finish();
        format!("http://{}/?{query}", self.address)
    }

    async fn get(&self, sql: &str) -> Seen {
        seen(self.client.get(self.url(sql))).await
    }

    /// Fetches a page until it is a hit: just after a write, a fill may be refused.
    async fn store(&self, sql: &str) {
        let hit = async { while self.get(sql).await.1 != "shared" {} };
        tokio::time::timeout(std::time::Duration::from_secs(60), hit).await.unwrap();
    }

    /// The first channel tells that the next render has made its reads, and the second lets it end.
    fn hold_next_render(&self) -> (oneshot::Receiver<()>, oneshot::Sender<()>) {
        let ((has_read, read), (release, released)) = (oneshot::channel(), oneshot::channel());
        *self.app.hold.lock() = Some((has_read, released));
        (read, release)
    }

    /// Fetches a page, and does something else between its reads and its end.
    async fn during_fill(&self, sql: &str, meanwhile: impl Future) {
        let (read, release) = self.hold_next_render();
        tokio::join!(self.get(sql), async {
            read.await.unwrap();
            meanwhile.await;
            release.send(()).unwrap();
        });
    }

    /// Writes past the tap, and returns once no page is in doubt of it.
    async fn write(&self, sql: &str) {
        Conn::new(self.direct.clone()).await.unwrap().query_drop(format!("{sql}; COMMIT")).await.unwrap();
        self.client.post(format!("http://{}/", self.address)).send().await.unwrap();
        let settled = async { while self.status().await["store"]["doubts"] != 0 {} };
        tokio::time::timeout(std::time::Duration::from_secs(60), settled).await.unwrap();
    }

    /// Whether a stored page outlives a write.
    async fn survives(&self, page: &str, write: &str) -> bool {
        self.store(page).await;
        self.write(write).await;
        self.get(page).await.1 == "shared"
    }

    async fn status(&self) -> Value {
        let response = self.client.get(format!("http://{}/status", self.admin)).send().await.unwrap();
        serde_json::from_str(&response.text().await.unwrap()).unwrap()
    }

    /// Runs a client during a fill. The page must then watch item 77, which the client reads, and not item 78.
    async fn follows(&self, name: &str, client: impl Future<Output = ()>) {
        let page = read(1, name);
        self.store("SELECT name FROM item WHERE id = 77").await;
        self.during_fill(&page, client).await;
        assert_eq!(self.status().await["tap"]["fallbacks"], json!({}), "{name}");
        assert!(self.survives(&page, "UPDATE item SET price = price + 1 WHERE id = 78").await, "{name}");
        assert!(!self.survives(&page, "UPDATE item SET price = price + 1 WHERE id = 77").await, "{name}");
    }
}

const NO_CHECKS: &str = "[checks]\nrate = 0";
/// A budget that a loaded machine does not use up.
const AMPLE: &str = "[checks]\ntime = '60s'";

/// A page that shows one item. The tag makes it a page of its own.
fn read(id: u32, tag: &str) -> String {
    format!("SELECT name FROM item WHERE id = {id} /* {tag} */")
}

fn rename(id: u32) -> String {
    format!("UPDATE item SET name = CONCAT(name, '+') WHERE id = {id}")
}

/// Runs a client program to its end, and returns what it printed.
async fn output_of(mut program: std::process::Command) -> String {
    let output = tokio::task::spawn_blocking(move || program.output().unwrap()).await.unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim().into()
}
