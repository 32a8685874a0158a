//! Which page a request gets, before applications that each test scripts, under mappings written by hand.

mod pages;
mod sessions;
mod trials;
mod variants;

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use axum::{Router, extract::Request, http::request::Parts, response::Response};
use bytes::Bytes;
use parking_lot::Mutex;
use rowfresh::{config::Config, server::Server};
use serde_json::{Value, json};

use crate::rig::{DATABASE, Seen, TURN, client, seen, until};

/// A request as the application got it.
#[derive(Clone)]
struct Asked(Parts, Bytes);

impl Asked {
    fn header(&self, name: &str) -> &str {
        self.0.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    fn cookie(&self, name: &str) -> &str {
        self.header("cookie")
            .split("; ")
            .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
            .unwrap_or_default()
    }
}

/// A cache before one application. Its one route, `/page/{id}`, watches one row of `item`, and never `other`.
struct Site {
    server: Server,
    client: reqwest::Client,
    asked: Arc<Mutex<Vec<Asked>>>,
    schema: String,
    _turn: tokio::sync::MutexGuard<'static, ()>,
}

impl Site {
    /// `mapping` and `route` have keys that are laid over those of the mapping and of its route.
    async fn start(
        mapping: Value,
        route: Value,
        settings: &str,
        application: impl Fn(&Asked) -> Response + Send + Sync + 'static,
    ) -> Self {
        static SCHEMAS: AtomicUsize = AtomicUsize::new(0);
        let (turn, schema) = (TURN.lock().await, format!("visitors{}", SCHEMAS.fetch_add(1, SeqCst)));
        let url = DATABASE.create_database(&schema);
        DATABASE.sql(&format!("USE {schema}; CREATE TABLE item (id INT PRIMARY KEY); CREATE TABLE other (n INT)"));

        let (asked, application) = (Arc::new(Mutex::new(Vec::new())), Arc::new(application));
        let log = asked.clone();
        let respond = async move |request: Request| {
            let (head, body) = request.into_parts();
            let request = Asked(head, axum::body::to_bytes(body, usize::MAX).await.unwrap());
            log.lock().push(request.clone());
            application(&request)
        };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, Router::new().fallback(respond)).into_future());

        let over = |mut base: Value, more: Value| {
            base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
            base
        };
        let depends = json!([{"table": "item", "rows": "id = {id}"}]);
        let route = over(json!({"route": "/page/{id:int}", "anonymous": "shared", "depends": depends}), route);
        let tables = json!({"item": ["id"], "other": ["n"]});
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(
            &file,
            over(json!({"version": 2, "requests_varied": true, "tables": tables, "routes": [route]}), mapping)
                .to_string(),
        )
        .unwrap();
        let audits = if settings.contains("audit_interval") { "" } else { "audit_interval = '0s'" };
        let settings = format!(
            "listen = '127.0.0.1:0'\nadmin = '0'\norigin = 'http://{origin}'\ndatabase = '{url}'\nmax_lag = '60s'\nmapping = {:?}\n{audits}\n{settings}",
            file.path()
        );
        let server = Server::start(Config::parse(&settings).unwrap()).await.unwrap();
        Self { server, client: client().build().unwrap(), asked, schema, _turn: turn }
    }

    fn request(&self, method: &str, path: &str, headers: &[(&str, &str)]) -> reqwest::RequestBuilder {
        let request = self.client.request(method.parse().unwrap(), format!("http://{}{path}", self.server.address));
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value))
    }

    async fn get(&self, path: &str, headers: &[(&str, &str)]) -> Seen {
        seen(self.request("GET", path, headers)).await
    }

    /// Asks until the answer is a hit. Every answer on the way must be this page too.
    async fn until_hit(&self, path: &str, headers: &[(&str, &str)], page: &str) {
        until(async || {
            let Seen(body, detail) = self.get(path, headers).await;
            assert_eq!(body, page, "{headers:?} ({detail})");
            detail == "shared"
        })
        .await;
    }

    /// Asks often enough for any trial to end, and gives the one detail that the last answers had.
    async fn settles_as(&self, path: &str, headers: &[(&str, &str)], page: &str) -> String {
        let mut details = Vec::new();
        for _ in 0..20 {
            let Seen(body, detail) = self.get(path, headers).await;
            assert_eq!(body, page, "{headers:?} ({detail})");
            details.push(detail);
        }
        assert!(details[15..].iter().all(|detail| *detail == details[19]), "{details:?}");
        details.pop().unwrap()
    }

    /// Writes to a table that the route does not depend on, and waits for the stream.
    async fn write_elsewhere(&self) {
        DATABASE.sql(&format!("INSERT INTO {}.other VALUES (1)", self.schema));
        seen(self.request("POST", "/sync", &[])).await;
    }

    fn last(&self) -> Asked {
        self.asked.lock().last().unwrap().clone()
    }

    async fn overview(&self) -> Value {
        let text = self
            .client
            .get(format!("http://{}/overview", self.server.admin.unwrap()))
            .send()
            .await
            .unwrap()
            .text()
            .await;
        serde_json::from_str(&text.unwrap()).unwrap()
    }
}

fn html(body: impl Into<String>, headers: &[(&str, &str)]) -> Response {
    let response = Response::builder().header("content-type", "text/html");
    headers
        .iter()
        .fold(response, |response, (name, value)| response.header(*name, *value))
        .body(body.into().into())
        .unwrap()
}
