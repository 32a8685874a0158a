//! The invalidator's settings.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use mapping::Schemas;
use mysql_async::Opts;

use crate::connector::Connector;
use crate::error::Error;

/// Which server to tail, and how. It is not `Debug`, since the URL holds a password.
#[derive(Clone)]
pub struct Options {
    /// The server and the application's schema, as a [`mapping::DatabaseUrl`].
    pub url: String,
    /// How far behind the stream may be while pages are still served.
    pub max_lag: Duration,
    /// The time that is added after a write is visible, for applications that clear their own cache after the commit.
    pub settle: Duration,
    /// How long a logged write takes to become visible, on a server that cannot tell us (MySQL without GTIDs).
    pub visibility_delay: Duration,
    /// Our id as a replica; random when absent.
    pub server_id: Option<u32>,
    /// A PEM file with the only authority to trust. It turns TLS on.
    pub tls_ca: Option<PathBuf>,
    /// The application's other schemas: each one's alias, and its name on this server.
    pub schemas: BTreeMap<String, String>,
}

impl Options {
    /// The default settings for the server at `url`.
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            max_lag: Duration::from_secs(1),
            settle: Duration::ZERO,
            visibility_delay: Duration::from_millis(250),
            server_id: None,
            tls_ca: None,
            schemas: BTreeMap::new(),
        }
    }

    /// Connects once, and returns the driver's options with the TLS settings that the server took.
    pub async fn negotiate(&self) -> Result<Opts, Error> {
        let (connector, _) = self.resolve()?;
        let (conn, options) = connector.negotiate().await?;
        let _ = conn.disconnect().await;
        Ok(options)
    }

    /// Like [`Self::negotiate`] without asking the server, so `ssl-mode=preferred` gives a plain connection.
    pub fn connection(&self) -> Result<Opts, Error> {
        self.resolve().map(|(connector, _)| connector.fallback().clone())
    }

    /// Reads the URL, and the files that it names.
    pub(crate) fn resolve(&self) -> Result<(Connector, Schemas), Error> {
        let connector = Connector::new(&self.url, self.tls_ca.as_deref())?;
        let schemas = Schemas { main: connector.schema.clone(), aliases: self.schemas.clone() };
        Ok((connector, schemas))
    }

    /// How long a connection may be silent. Pages stop being served sooner, after `max_lag`.
    pub(crate) fn silence_timeout(&self) -> Duration {
        (self.max_lag * 3).max(Duration::from_secs(2))
    }
}
