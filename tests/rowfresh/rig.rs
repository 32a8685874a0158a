//! A database, a scripted application and a cache, for one test.

use std::sync::{
    Arc, LazyLock,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use axum::{
    Router,
    extract::{Request, State},
    http::HeaderMap,
    response::{IntoResponse, Response},
};
pub use inputs::client;
use parking_lot::Mutex;
use rowfresh::{config::Config, server::Server};
use serde_json::{Value, json};
use sqlx::MySqlPool;
use testkit::MariaDb;
use tokio::sync::oneshot;

/// Shared by the tests that leave the server itself alone. Each has a schema of its own.
pub static DATABASE: LazyLock<MariaDb> = LazyLock::new(MariaDb::start);
/// A schema's creation may empty other caches on the same server, so those tests take turns.
pub static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

pub fn mapping() -> Value {
    let item = json!([{"table": "item", "columns": ["name"], "rows": "id = {id}"}]);
    let route = |route, anonymous, session| json!({"route": route, "anonymous": anonymous, "session": session, "depends": item});
    json!({
        "version": 1,
        "session_cookies": ["sid*"],
        "tables": {"item": ["id", "name", "stock"], "log": ["line"]},
        "routes": [
            route("/item/{id:int}", "shared", "same"),
            route("/verified/{id:int}", "verified", "never"),
            route("/mine/{id:int}", "never", "personal"),
        ],
    })
}

/// `GET /ANY/ID` shows an item's name and the request's cookies. `POST /ANY/ID` renames the item to the body.
pub struct App {
    pub pool: MySqlPool,
    /// The pool of renders, which goes through the tap if there is one.
    reads: MySqlPool,
    pub renders: AtomicUsize,
    /// Added to every response.
    pub headers: Mutex<HeaderMap>,
    /// Ends every page, as a template would.
    pub footer: Mutex<String>,
    hold: Mutex<Option<(oneshot::Sender<()>, oneshot::Receiver<()>)>>,
}

impl App {
    /// Stops the next render after it has read the database. The first channel tells of that; the second lets it go.
    pub fn hold(&self) -> (oneshot::Receiver<()>, oneshot::Sender<()>) {
        let ((has_read, read), (release, released)) = (oneshot::channel(), oneshot::channel());
        *self.hold.lock() = Some((has_read, released));
        (read, release)
    }

    /// Every render from now on is a 503.
    pub async fn fail(&self) {
        self.reads.close().await;
    }

    pub fn answer_with(&self, headers: &[(&'static str, &str)]) {
        *self.headers.lock() =
            headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
    }
}

async fn respond(State(app): State<Arc<App>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let id = head.uri.path().rsplit('/').next().unwrap().parse().unwrap_or(1_i64);
    if head.method == "POST" {
        let name = String::from_utf8(axum::body::to_bytes(body, 1 << 20).await.unwrap().into()).unwrap();
        sqlx::query("UPDATE item SET name = ? WHERE id = ?").bind(name).bind(id).execute(&app.pool).await.unwrap();
        return "saved".into_response();
    }
    app.renders.fetch_add(1, SeqCst);
    let trace = head.headers.get("traceparent").map(|trace| format!("/*traceparent='{}'*/", trace.to_str().unwrap()));
    let sql = format!("SELECT name FROM item WHERE id = {id} {}", trace.unwrap_or_default());
    let Ok(rows) = sqlx::raw_sql(sqlx::AssertSqlSafe(sql)).fetch_all(&app.reads).await else {
        return axum::http::StatusCode::SERVICE_UNAVAILABLE.into_response();
    };
    let name: Option<String> = rows.first().map(|row| sqlx::Row::get(row, 0));
    let hold = app.hold.lock().take();
    if let Some((has_read, released)) = hold {
        // A test may end while it holds a render.
        let _ = has_read.send(());
        let _ = released.await;
    }
    let Some(name) = name else { return axum::http::StatusCode::NOT_FOUND.into_response() };
    let cookies = head.headers.get("cookie").map(|line| format!(" for {}", line.to_str().unwrap())).unwrap_or_default();
    (app.headers.lock().clone(), format!("{name}{cookies}{}", app.footer.lock())).into_response()
}

pub struct Rig {
    pub app: Arc<App>,
    pub server: Server,
    pub client: reqwest::Client,
    pub config: Config,
    _mapping: tempfile::NamedTempFile,
    _turn: Option<tokio::sync::MutexGuard<'static, ()>>,
}

/// A response's body, and the `detail` of its `Cache-Status`.
#[derive(Debug)]
pub struct Seen(pub String, pub String);

impl PartialEq<(&str, &str)> for Seen {
    fn eq(&self, (body, detail): &(&str, &str)) -> bool {
        self.0 == *body && self.1 == *detail
    }
}

impl Rig {
    /// `settings` are lines of the config file, in which `{schema}` stands for the schema of the test.
    pub async fn start(settings: &str) -> Self {
        let turn = TURN.lock().await;
        Self { _turn: Some(turn), ..Self::start_on(&DATABASE, &format!("max_lag = '60s'\n{settings}")).await }
    }

    pub async fn start_on(database: &MariaDb, settings: &str) -> Self {
        static SCHEMAS: AtomicUsize = AtomicUsize::new(0);
        let schema = format!("site{}", SCHEMAS.fetch_add(1, SeqCst));
        let url = database.create_database(&schema);
        let items = Vec::from_iter((1..=100).map(|id| format!("({id}, 'item {id}', 0)"))).join(", ");
        database.sql(&format!(
            "USE {schema}; CREATE TABLE item (id INT PRIMARY KEY, name VARCHAR(99), stock INT); CREATE TABLE log (line TEXT);
             INSERT INTO item VALUES {items}"
        ));
        let mut config = Config::parse(&settings.replace("{schema}", &schema)).unwrap();
        let direct = format!("127.0.0.1:{}", database.port());
        // MySQL offers TLS, which the tap could not read.
        let reads = url.replace(&direct, config.tap.as_ref().unwrap_or(&direct)) + "?ssl-mode=disabled";
        let reads = MySqlPool::connect_lazy(&reads).unwrap();
        let (renders, headers, footer, hold) = Default::default();
        let app =
            Arc::new(App { pool: MySqlPool::connect(&url).await.unwrap(), reads, renders, headers, footer, hold });
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, Router::new().fallback(respond).with_state(app.clone())).into_future());

        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, mapping().to_string()).unwrap();
        config.listen.get_or_insert("127.0.0.1:0".into());
        config.admin = Some("0".into());
        (config.origin, config.mapping) = (vec![format!("http://{origin}")], Some(file.path().into()));
        config.database.get_or_insert(url);
        if !settings.contains("audit_interval") {
            config.audit_interval = std::time::Duration::ZERO;
        }
        let server = Server::start(config.clone()).await.unwrap();
        let client = client().build().unwrap();
        Self { app, server, client, config, _mapping: file, _turn: None }
    }

    /// Stops the server, does something while it is down, and starts it again with the rig's config.
    pub async fn restart(mut self, meanwhile: impl AsyncFnOnce(&App, &mut Config)) -> Self {
        // An idle connection would hold the stop up for a second.
        self.client = client().build().unwrap();
        let address = self.server.address;
        self.server.stop().await;
        // A program that another test is starting holds a copy of each of our sockets for a moment.
        until(async || tokio::net::TcpStream::connect(address).await.is_err()).await;
        meanwhile(&self.app, &mut self.config).await;
        self.server = Server::start(self.config.clone()).await.unwrap();
        self
    }

    pub fn request(&self, method: &str, path: &str, headers: &[(&str, &str)]) -> reqwest::RequestBuilder {
        let request = self.client.request(method.parse().unwrap(), format!("http://{}{path}", self.server.address));
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value))
    }

    pub async fn get(&self, path: &str) -> Seen {
        self.get_with(path, &[]).await
    }

    pub async fn get_with(&self, path: &str, headers: &[(&str, &str)]) -> Seen {
        seen(self.request("GET", path, headers)).await
    }

    /// Fetches a page until it is a hit: just after a write, a fill may be refused.
    pub async fn stored(&self, path: &str) {
        until(async || self.get(path).await.1 == "shared").await;
    }

    /// Writes straight to the database, then waits for the stream as any POST through the cache does.
    pub async fn write(&self, sql: &'static str) {
        sqlx::raw_sql(sql).execute(&self.app.pool).await.unwrap();
        assert_eq!(seen(self.request("POST", "/item/0", &[])).await, ("saved", "method"));
    }

    pub async fn status(&self) -> Value {
        status(&self.server).await
    }

    /// The text of an admin route.
    pub async fn admin(&self, route: &str) -> String {
        admin(&self.server, route).await
    }
}

async fn admin(server: &Server, route: &str) -> String {
    let response = client().build().unwrap().get(format!("http://{}{route}", server.admin.unwrap())).send().await;
    response.unwrap().error_for_status().unwrap().text().await.unwrap()
}

pub async fn status(server: &Server) -> Value {
    serde_json::from_str(&admin(server, "/status").await).unwrap()
}

/// Waits for what is sure to happen, and fails if it has not in a minute.
pub async fn until(mut happened: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !happened().await {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(std::time::Duration::from_secs(60), waiting).await.expect("it never happened");
}

pub async fn seen(request: reqwest::RequestBuilder) -> Seen {
    let response = request.send().await.unwrap();
    let detail = detail(&response).to_owned();
    Seen(response.text().await.unwrap(), detail)
}

pub fn detail(response: &reqwest::Response) -> &str {
    response.headers()["cache-status"].to_str().unwrap().rsplit("detail=").next().unwrap()
}

/// Opens a URL in a new Chromium, lets its scripts run, and gives the page that it ends on.
pub async fn browse(url: &str) -> String {
    let profile = tempfile::tempdir().unwrap();
    let mut chromium = tokio::process::Command::new("chromium");
    chromium.args(["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]);
    chromium.args(["--disable-component-update", "--no-proxy-server", "--virtual-time-budget=1500", "--dump-dom"]);
    chromium.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    String::from_utf8(chromium.arg(url).kill_on_drop(true).output().await.unwrap().stdout).unwrap()
}
