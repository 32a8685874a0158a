//! Visitors' connections: HTTP/1 and HTTP/2, with or without TLS.

mod connection;
mod ports;
mod service;
mod short_loop;
mod simple;
mod socket;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::{
    connection::{Connection, Requests},
    socket::Socket,
};
pub use self::{
    ports::{Ports, raise_open_files},
    service::serve_until,
};
use crate::{message::forwarded::Peer, request::Handler, stall::unless_stalled};

const FULL: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 0\r\n\
    cache-status: rowfresh; detail=connections\r\n\r\n";

/// What each new connection is set up with.
pub struct Settings {
    pub tls: Option<TlsAcceptor>,
    pub header_size: u64,
    pub client_timeout: Duration,
}

/// The ports on which visitors connect, and their connections.
#[derive(Clone)]
pub struct Listeners {
    handler: Arc<Handler>,
    settings: Arc<ArcSwap<Settings>>,
    /// One permit for each connection that may be open.
    permits: Arc<Semaphore>,
    closed: CancellationToken,
    tasks: TaskTracker,
}

impl Listeners {
    pub fn new(handler: Arc<Handler>, settings: Settings, most_connections: usize) -> Self {
        Self {
            handler,
            settings: Arc::new(ArcSwap::from_pointee(settings)),
            permits: Arc::new(Semaphore::new(ports::connections_that_fit(most_connections))),
            closed: CancellationToken::new(),
            tasks: TaskTracker::new(),
        }
    }

    /// Takes a port's connections in the background, until [`Self::close`].
    pub fn listen(&self, listener: TcpListener, secure: bool) {
        let this = self.clone();
        self.tasks.spawn(async move {
            while let Some(accepted) = this.closed.run_until_cancelled(listener.accept()).await {
                match accepted {
                    Ok((stream, address)) => this.admit(stream, address, secure),
                    Err(error) => {
                        tracing::warn!("cannot accept a connection: {error}");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            }
        });
    }

    /// Runs another server, such as the admin port's, which is told when to close and is drained with these.
    pub fn alongside<F: Future<Output = ()> + Send + 'static>(&self, server: impl FnOnce(CancellationToken) -> F) {
        self.tasks.spawn(server(self.closed.clone()));
    }

    /// Connections that are open keep the settings that they have.
    pub fn reload(&self, settings: Settings) {
        self.settings.store(Arc::new(settings));
    }

    /// Takes no more connections, and ends each open one after its current request.
    pub fn close(&self) {
        self.closed.cancel();
    }

    /// Closes, and returns once the last connection has ended.
    pub async fn drain(&self) {
        self.close();
        self.tasks.close();
        self.tasks.wait().await;
    }

    fn admit(&self, stream: TcpStream, address: SocketAddr, secure: bool) {
        let Ok(permit) = self.permits.clone().try_acquire_owned() else {
            static REFUSED: AtomicU64 = AtomicU64::new(0);
            let refused = REFUSED.fetch_add(1, Relaxed) + 1;
            if refused.is_power_of_two() {
                tracing::warn!(
                    refused,
                    "too many connections are open; raise limits.connections, and `ulimit -n` with it"
                );
            }
            if !secure {
                let _ = rustix::io::write(&stream, FULL);
            }
            return;
        };
        let _ = stream.set_nodelay(true);
        let connection = Connection::new(Peer { address: address.ip().to_canonical(), secure });
        let socket = Socket { stream, connection: connection.clone(), _permit: permit };
        let settings = self.settings.load();
        let Settings { ref tls, header_size, client_timeout } = **settings;
        let requests = Requests { handler: self.handler.clone(), connection: connection.clone() };
        let (closed, progress) = (self.closed.child_token(), move || connection.progress());
        match tls.clone().filter(|_| secure) {
            None => {
                self.tasks.spawn(unless_stalled(requests.serve(socket, header_size, closed), client_timeout, progress))
            }
            Some(tls) => {
                let work = async move { requests.serve(tls.accept(socket).await.ok()?, header_size, closed).await };
                self.tasks.spawn(unless_stalled(work, client_timeout, progress))
            }
        };
    }
}
