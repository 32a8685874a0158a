//! The application behind the cache: one server, or several that take turns.

mod error;
mod health;
mod reused;
mod upload;

use std::{
    collections::VecDeque,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{
            AtomicUsize,
            Ordering::{Relaxed, SeqCst},
        },
    },
    time::Duration,
};

use anyhow::{bail, ensure};
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri, Version, header, uri::PathAndQuery};
use hyper::body::Body;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use tokio_rustls::TlsConnector;

pub use self::{error::Error, upload::Upload};
use self::{health::Server, reused::ReusedConnections};
use crate::{
    message::{
        body::Paced,
        headers::{is_event_stream, strip_hop_by_hop},
    },
    stall::unless_stalled,
    tls,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Under the 5 seconds after which Apache and Node close an idle connection, so that we seldom send on a closing one.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Settings {
    pub urls: Vec<String>,
    /// A PEM file of the authorities to trust, in place of the system's.
    pub authorities: Option<PathBuf>,
    /// Without a path, a server is healthy if it takes a connection.
    pub health_path: Option<String>,
    pub health_host: Option<String>,
    pub health_interval: Duration,
    /// How long the origin may be silent, and how long in an event stream.
    pub timeout: Duration,
    pub stream_timeout: Duration,
    /// The most requests that await it. Visitors' connections do not bound them: HTTP/2 has many requests on one, and
    /// a write outlives its own.
    pub most_requests: usize,
}

pub struct Origin {
    pub servers: Vec<Server>,
    settings: Settings,
    turn: AtomicUsize,
    client: Client<HttpsConnector<HttpConnector>, Upload>,
    /// For health checks that only connect.
    tls: TlsConnector,
    reused: ReusedConnections,
    /// Each request that awaits its answer holds a clone.
    sending: Arc<()>,
    /// How many requests have been sent.
    sent: Arc<AtomicUsize>,
}

/// Tells whether the next request is the only one at the origin.
pub struct Company {
    sent: Arc<AtomicUsize>,
    /// How many requests had been sent before it, if they had all been answered.
    idle_at: Option<usize>,
}

impl Company {
    /// Whether no other request has been awaiting its answer at any time since this was made.
    pub fn is_alone(&self) -> bool {
        self.idle_at.is_some_and(|before| self.sent.load(SeqCst) == before + 1)
    }
}

impl Origin {
    /// Checks the URLs, and connects to nothing yet.
    pub fn new(settings: Settings) -> anyhow::Result<Self> {
        ensure!(!settings.urls.is_empty(), "no application; give --origin, such as http://127.0.0.1:8000");
        let servers: Vec<_> = settings.urls.iter().map(|url| Server::new(url)).collect::<Result<_, _>>()?;
        let tls = tls::client(settings.authorities.as_deref(), servers.iter().any(Server::is_secure))?;
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls.clone()).https_or_http().enable_http1();
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .build(connector.wrap_connector(tcp));
        Ok(Self {
            servers,
            settings,
            turn: AtomicUsize::new(0),
            client,
            tls: Arc::new(tls).into(),
            reused: ReusedConnections::default(),
            sending: Arc::default(),
            sent: Arc::default(),
        })
    }

    /// Checks every server, and fails unless one is up. It gives the faults of the others.
    pub async fn ensure_up(&self) -> anyhow::Result<Vec<anyhow::Error>> {
        let faults = self.check().await;
        if faults.len() == self.servers.len() {
            bail!("{:#}; start the application, or correct --origin", faults[0]);
        }
        Ok(faults)
    }

    pub fn health_interval(&self) -> Duration {
        self.settings.health_interval
    }

    /// How many requests the origin is working on.
    pub fn load(&self) -> usize {
        Arc::strong_count(&self.sending) - 1
    }

    /// Call just before a request is sent.
    pub fn company(&self) -> Company {
        let before = self.sent.load(SeqCst);
        Company { sent: self.sent.clone(), idle_at: (self.load() == 0).then_some(before) }
    }

    /// Sends a request with the visitor's own `Host`. It goes to the next server if this one took no connection. Only a
    /// safe request with no body is ever sent twice, and only after a reused connection failed it.
    pub async fn send(
        &self,
        method: &Method,
        target: &PathAndQuery,
        headers: &HeaderMap,
        upload: Upload,
    ) -> Result<Response<Paced>, Error> {
        if self.load() >= self.settings.most_requests {
            return Err(Error::Busy);
        }
        let _sending = self.sending.clone();
        self.sent.fetch_add(1, SeqCst);
        let (mut servers, mut may_repeat) = (VecDeque::from(self.in_turn()), method.is_safe() && upload.is_absent());
        while let Some(server) = servers.pop_front() {
            let mut uri = server.base.clone().into_parts();
            uri.path_and_query = Some(target.clone());
            let mut request = Request::new(upload.clone());
            *request.uri_mut() = Uri::from_parts(uri).map_err(Error::failed)?;
            (*request.method_mut(), *request.headers_mut()) = (method.clone(), headers.clone());
            // hyper would take a GET of unknown length to have no body.
            if upload.size_hint().exact().is_none() && !headers.contains_key(header::CONTENT_LENGTH) {
                request.headers_mut().insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            let answer =
                unless_stalled(self.client.request(request), self.settings.timeout, || upload.progress()).await;
            match answer.ok_or(Error::TimedOut)? {
                Ok(mut response) => {
                    self.reused.answered(response.extensions());
                    *response.version_mut() = Version::HTTP_11;
                    strip_hop_by_hop(response.headers_mut());
                    let limit = if is_event_stream(response.headers()) {
                        self.settings.stream_timeout
                    } else {
                        self.settings.timeout
                    };
                    return Ok(response.map(|body| Paced::new(body, limit)));
                }
                Err(error) if error.is_connect() => server.mark(Some(&error.into())),
                Err(error) if self.reused.explains(&error) && std::mem::take(&mut may_repeat) => {
                    servers.push_front(server)
                }
                Err(_) if upload.has_failed() => return Err(Error::UploadBroke),
                Err(error) => return Err(Error::failed(anyhow::Error::from(error))),
            }
        }
        Err(Error::Unreachable)
    }

    /// The healthy servers, starting with another each time, and then the others as a last resort.
    fn in_turn(&self) -> Vec<&Server> {
        let (mut order, down): (Vec<_>, Vec<_>) = self.servers.iter().partition(|server| server.is_healthy());
        let first = self.turn.fetch_add(1, Relaxed) % order.len().max(1);
        order.rotate_left(first);
        order.extend(down);
        order
    }
}
