//! Which of the application's servers are up.

use std::{
    io,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use anyhow::{bail, ensure};
use futures_util::future::join_all;
use http::{Request, Uri, header};
use tokio::{net::TcpStream, time::timeout};

use super::{CONNECT_TIMEOUT, Origin, Upload};

pub struct Server {
    pub base: Uri,
    healthy: AtomicBool,
}

impl Server {
    pub fn new(url: &str) -> anyhow::Result<Self> {
        let is_bare = |uri: &Uri| {
            matches!(uri.scheme_str(), Some("http" | "https"))
                && uri.path_and_query().is_none_or(|rest| rest == "/")
                && uri
                    .authority()
                    .is_some_and(|at| !at.as_str().contains('@') && (at.port().is_some() || at == at.host()))
        };
        let Some(base) = url.parse().ok().filter(is_bare) else {
            bail!(
                "the origin must be a scheme, a host and a port, with no path or password, like http://127.0.0.1:8000"
            );
        };
        Ok(Self { base, healthy: AtomicBool::new(true) })
    }

    pub fn is_secure(&self) -> bool {
        self.base.scheme_str() == Some("https")
    }

    pub fn is_healthy(&self) -> bool {
        self.healthy.load(Relaxed)
    }

    pub(super) fn mark(&self, fault: Option<&anyhow::Error>) {
        match (self.healthy.swap(fault.is_none(), Relaxed), fault) {
            (true, Some(fault)) => tracing::warn!(origin = %self.base, "the origin is down: {fault:#}"),
            (false, None) => tracing::info!(origin = %self.base, "the origin is up"),
            _ => {}
        }
    }
}

impl Origin {
    /// Checks every server now, and gives the fault of each that has one.
    pub async fn check(&self) -> Vec<anyhow::Error> {
        let faults = join_all(self.servers.iter().map(async |server| {
            let checked = timeout(CONNECT_TIMEOUT, self.examine(server)).await;
            let fault = checked.unwrap_or_else(|late| Err(late.into())).err();
            server.mark(fault.as_ref());
            fault.map(|fault| fault.context(format!("cannot reach the origin {}", server.base)))
        }));
        faults.await.into_iter().flatten().collect()
    }

    async fn examine(&self, server: &Server) -> anyhow::Result<()> {
        let Some(path) = &self.settings.health_path else {
            let host = server.base.host().unwrap_or_default().trim_matches(['[', ']']);
            let port = server.base.port_u16().unwrap_or(if server.is_secure() { 443 } else { 80 });
            let stream = TcpStream::connect((host, port)).await?;
            if server.is_secure() {
                let failure = self.tls.connect(host.to_owned().try_into()?, stream).await.err();
                // A server whose certificate is not trusted is up, and each request to it says what is wrong.
                let is_untrusted = |error: &io::Error| {
                    matches!(
                        error.get_ref().and_then(|inner| inner.downcast_ref()),
                        Some(rustls::Error::InvalidCertificate(_))
                    )
                };
                if let Some(error) = failure.filter(|error| !is_untrusted(error)) {
                    bail!("it does not speak TLS ({error}); check the scheme");
                }
            }
            return Ok(());
        };
        let mut request = Request::get(format!("{}{}", server.base, path.trim_start_matches('/')));
        request = self.settings.health_host.iter().fold(request, |request, host| request.header(header::HOST, host));
        let request = request.header(header::USER_AGENT, "rowfresh-health").body(Upload::default())?;
        let status = self.client.request(request).await?.status();
        ensure!(status.is_success() || status.is_redirection(), "{path} answers {status}");
        Ok(())
    }
}
