//! The admin port: the dashboard, metrics, health, `explain` and `purge`. It shows no page and no cookie.

mod explain;
mod guard;
mod metrics;
mod overview;
mod purge;
mod timeline;

use std::{net::SocketAddr, sync::Arc};

use anyhow::ensure;
use arc_swap::ArcSwapOption;
use axum::{
    Router,
    extract::State,
    http::{HeaderValue, StatusCode, header},
    middleware,
    response::Response,
    routing::{get, post},
    serve::Listener,
};
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::{
    net::{TcpListener, lookup_host},
    task::JoinSet,
};
use tokio_util::sync::CancellationToken;

pub use self::purge::Which;
use self::timeline::Timeline;
use super::listen::{Ports, serve_until};
use crate::{
    audits::Audits,
    counters::Counters,
    fill::Filler,
    freshness::Freshness,
    front::Front,
    request::Handler,
    setup::CurrentSetup,
    site::Site,
    store::{Secret, Store},
    tap::Tap,
    workers::prefetcher,
};

const DEFAULT_ADDRESS: &str = "127.0.0.1:7380";
const ASSETS: [(&str, &str, &str); 3] = [
    ("/", "text/html; charset=utf-8", include_str!("dashboard/index.html")),
    ("/dashboard.css", "text/css", include_str!("dashboard/dashboard.css")),
    ("/dashboard.js", "text/javascript", include_str!("dashboard/dashboard.js")),
];

/// What the admin port shows, and who may see it.
pub struct Admin {
    pub token: ArcSwapOption<Secret>,
    /// The store's size in bytes.
    pub size: u64,
    pub setup: Arc<CurrentSetup>,
    pub store: Arc<Store>,
    pub freshness: Arc<Freshness>,
    pub counters: Counters,
    pub audits: Arc<Audits>,
    pub filler: Arc<Filler>,
    pub handler: Arc<Handler>,
    pub tap: Option<Arc<Tap>>,
    pub prefetcher: Option<prefetcher::Handle>,
    pub front: Option<Arc<Front>>,
    pub timeline: Timeline,
}

/// A bad request to the admin port, with its cause and cure.
type Fault = (StatusCode, String);

/// The admin port's address, by its setting. A bare port is on loopback.
pub fn address(setting: Option<&str>) -> String {
    let setting = setting.unwrap_or(DEFAULT_ADDRESS);
    setting.parse::<u16>().map_or(setting.into(), |port| format!("127.0.0.1:{port}"))
}

/// The address to listen on, unless the port is turned off.
pub async fn checked_address(setting: Option<&str>, has_token: bool) -> anyhow::Result<Option<String>> {
    if setting == Some("off") {
        return Ok(None);
    }
    let address = address(setting);
    for found in lookup_host(&address).await.into_iter().flatten() {
        check_exposure(found, has_token)?;
    }
    Ok(Some(address))
}

/// Opens the port. Only an address that the operator chose has to be free.
pub async fn bind(ports: &mut Ports, setting: Option<&str>, has_token: bool) -> anyhow::Result<Option<TcpListener>> {
    let Some(address) = checked_address(setting, has_token).await? else { return Ok(None) };
    match ports.bind("--admin", &address).await {
        Err(error) if setting.is_none() => {
            tracing::warn!("there is no admin port: {error}");
            Ok(None)
        }
        bound => Ok(Some(bound?)),
    }
}

pub fn check_exposure(address: SocketAddr, has_token: bool) -> anyhow::Result<()> {
    ensure!(
        address.ip().is_loopback() || has_token,
        "the admin port is not on loopback; give --admin-token-file, or --admin 127.0.0.1:PORT"
    );
    Ok(())
}

/// Returns after `closed`, once the requests under way have ended.
pub async fn serve(mut listener: TcpListener, admin: Arc<Admin>, closed: CancellationToken) {
    let assets = ASSETS.into_iter().fold(Router::new(), |router, (path, kind, text)| {
        router.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    });
    let router = assets
        .route("/status", get(overview::status))
        .route("/overview", get(overview::overview))
        .route("/metrics", get(metrics::metrics))
        .route("/explain", get(explain::explain))
        .route("/purge", post(purge::purge))
        .layer(middleware::from_fn_with_state(admin.clone(), guard::guard))
        // A load balancer has no token, and these tell it nothing else.
        .route("/live", get(async || "live\n"))
        .route("/ready", get(ready))
        .layer(middleware::map_response_with_state(closed.clone(), last_if_closed))
        .with_state(admin.clone());
    let accepting = async {
        let mut connections = JoinSet::new();
        while let Some((socket, _)) = closed.run_until_cancelled(Listener::accept(&mut listener)).await {
            let (service, closed) = (TowerToHyperService::new(router.clone()), closed.clone());
            let serving = http1::Builder::new().serve_connection(TokioIo::new(socket), service);
            connections.spawn(async move { serve_until(&closed, serving, || {}).await });
            while connections.try_join_next().is_some() {}
        }
        drop(listener);
        while connections.join_next().await.is_some() {}
    };
    tokio::select! {
        _ = accepting => {}
        _ = admin.timeline.record(&admin.counters, &admin.freshness) => {}
    }
}

async fn last_if_closed(State(closed): State<CancellationToken>, mut response: Response) -> Response {
    response
        .headers_mut()
        .extend(closed.is_cancelled().then(|| (header::CONNECTION, HeaderValue::from_static("close"))));
    response
}

/// The binlog does not count: a node answers correctly without it, and every node loses it at once.
async fn ready(State(admin): State<Arc<Admin>>) -> (StatusCode, &'static str) {
    if admin.setup.load().origin.servers.iter().any(|server| server.is_healthy()) {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "no origin is up\n")
    }
}

/// The host, if one is named, and the path and query as the store has them.
fn split_url(url: &str, site: &Site) -> Result<(Option<String>, String), Fault> {
    let fault = || (StatusCode::BAD_REQUEST, "give a URL like https://example.com/about or /about".to_owned());
    let absolute = if url.starts_with('/') { format!("http://host{url}") } else { url.to_owned() };
    let parsed = url::Url::parse(&absolute).ok().filter(url::Url::has_host).ok_or_else(fault)?;
    let host = (!url.starts_with('/')).then(|| parsed[url::Position::BeforeHost..url::Position::AfterPort].to_owned());
    let target = &parsed[url::Position::BeforePath..url::Position::AfterQuery];
    Ok((host, site.key_target(target)))
}
