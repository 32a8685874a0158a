//! The front door, mostly with no database: a cache before an origin that each test scripts.

mod door;
mod framing;
mod mapped;
mod privacy;
mod stampedes;
mod standard;
mod streams;

use std::{net::SocketAddr, sync::Arc};

use axum::{
    Router,
    extract::Request,
    http::{HeaderMap, StatusCode, request::Parts},
};
use parking_lot::Mutex;
use rowfresh::{config::Config, server::Server};
use tokio::sync::RwLock;

use crate::rig::{Seen, client, seen, status, until};

pub const FRESH: (&str, &str) = ("cache-control", "max-age=600");

/// Gives every request the same answer, in which `{n}` is the request's number and `{cookie}` its cookies.
#[derive(Default)]
pub struct Script {
    answer: Mutex<(StatusCode, HeaderMap, String)>,
    asked: Mutex<Vec<Parts>>,
    /// No answer goes out while a test holds this.
    pub gate: RwLock<()>,
}

impl Script {
    pub fn answer(&self, status: u16, headers: &[(&str, &str)], body: &str) {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        *self.answer.lock() = (status.try_into().unwrap(), headers, body.into());
    }

    pub fn count(&self) -> usize {
        self.asked.lock().len()
    }

    pub fn last(&self) -> Parts {
        self.asked.lock().last().unwrap().clone()
    }

    pub async fn listen(self: &Arc<Self>, address: &str) -> SocketAddr {
        let script = self.clone();
        let respond = async move |request: Request| {
            let head = request.into_parts().0;
            let cookie = head.headers.get("cookie").map_or("", |line| line.to_str().unwrap()).to_owned();
            let (status, headers, body) = script.answer.lock().clone();
            script.asked.lock().push(head);
            let body = body.replace("{n}", &script.count().to_string()).replace("{cookie}", &cookie);
            drop(script.gate.read().await);
            (status, headers, body)
        };
        let listener = tokio::net::TcpListener::bind(address).await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, Router::new().fallback(respond)).into_future());
        address
    }
}

pub struct Stage {
    pub origin: Arc<Script>,
    pub server: Server,
    pub client: reqwest::Client,
    address: SocketAddr,
}

impl Stage {
    /// `settings` are lines of the config file, in which `{origin}` stands for the script's URL.
    pub async fn start(settings: &str) -> Self {
        let origin = Arc::new(Script::default());
        origin.answer(200, &[FRESH], "{n}{cookie}");
        let address = origin.listen("127.0.0.1:0").await;
        let server = Server::start(config(address, settings)).await.unwrap();
        Self { origin, server, client: client().build().unwrap(), address }
    }

    pub async fn reload(&mut self, settings: &str) -> anyhow::Result<()> {
        self.server.reload(config(self.address, settings)).await
    }

    pub fn request(&self, method: &str, path: &str, headers: &[(&str, &str)]) -> reqwest::RequestBuilder {
        let request = self.client.request(method.parse().unwrap(), format!("http://{}{path}", self.server.address));
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value))
    }

    pub async fn send(&self, path: &str, headers: &[(&str, &str)]) -> reqwest::Response {
        self.request("GET", path, headers).send().await.unwrap()
    }

    pub async fn get(&self, path: &str, headers: &[(&str, &str)]) -> Seen {
        seen(self.request("GET", path, headers)).await
    }

    /// Waits until a number of `/status`, such as `/fills/waiting`, has this value.
    pub async fn until(&self, pointer: &str, value: u64) {
        until(async || status(&self.server).await.pointer(pointer).unwrap() == value).await;
    }
}

fn config(origin: SocketAddr, settings: &str) -> Config {
    let mut config = Config::parse(&settings.replace("{origin}", &format!("http://{origin}"))).unwrap();
    config.origin.extend(config.origin.is_empty().then(|| format!("http://{origin}")));
    config.admin.get_or_insert("0".into());
    Config { listen: Some("127.0.0.1:0".into()), ..config }
}
