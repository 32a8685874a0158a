//! `rowfresh serve`: a running cache, from its start through its reloads to its stop.

mod assembly;

use std::{net::SocketAddr, sync::Arc};

use futures_util::future::BoxFuture;
use tokio::{net::TcpListener, sync::mpsc, task::JoinSet};

use self::assembly::Assembly;
use crate::{
    config::Config,
    edges::{
        admin,
        listen::{Listeners, bind},
    },
    store::{Cause, Selector},
    workers::{memory, supervisor},
};

/// A running cache. Dropping it stops it at once.
pub struct Server {
    /// Where visitors connect.
    pub address: SocketAddr,
    /// Where they connect with TLS.
    pub tls: Option<SocketAddr>,
    /// The admin port.
    pub admin: Option<SocketAddr>,
    config: Config,
    parts: Assembly,
    listeners: Listeners,
    /// Holds the background tasks, and ends when one of them does.
    supervisor: JoinSet<anyhow::Error>,
    /// Hands it one more.
    spawner: mpsc::UnboundedSender<BoxFuture<'static, ()>>,
}

impl Server {
    /// Checks the settings, the origin and the database, and returns once visitors are being served.
    pub async fn start(config: Config) -> anyhow::Result<Self> {
        config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let listener = bind("--listen", config.listen_address()?).await?;
        let secure_listener = match &config.tls {
            Some(tls) => Some(bind("[tls] listen", &tls.listen).await?),
            None => None,
        };
        let admin_listener = admin::bind(config.admin.as_deref(), config.admin_token_file.is_some()).await?;
        let address_of = |listener: &Option<TcpListener>| listener.as_ref().map(TcpListener::local_addr).transpose();
        let (address, tls, admin) =
            (listener.local_addr()?, address_of(&secure_listener)?, address_of(&admin_listener)?);
        let connections = config.connection_settings()?;

        let mut background = JoinSet::new();
        let parts = Assembly::start(&config, &mut background).await?;
        if let Some(listener) = admin_listener {
            tracing::info!("the dashboard is on http://{}", listener.local_addr()?);
            background.spawn(admin::serve(listener, parts.admin.clone()));
        }
        let listeners = Listeners::new(parts.handler.clone(), connections, config.limits.connections.get());
        listeners.listen(listener, false);
        if let Some(listener) = secure_listener {
            tracing::info!("serving on https://{}", listener.local_addr()?);
            listeners.listen(listener, true);
        }
        tracing::info!(routes = parts.setup.load().site.mapping.routes.len(), "serving on http://{address}");
        let (spawner, more) = mpsc::unbounded_channel();
        let (mut supervisor, closing) = (JoinSet::new(), listeners.clone());
        supervisor.spawn(supervisor::run(background, more, move || closing.close()));
        Ok(Self { address, tls, admin, config, parts, listeners, supervisor, spawner })
    }

    /// Makes the store give way whenever the process outgrows its stated memory. For a server that has its process
    /// to itself.
    pub fn bound_memory(&mut self) {
        let _ = self.spawner.send(Box::pin(memory::watch(self.parts.store.clone(), self.config.size.as_u64())));
    }

    /// Returns only if a background task dies. The server has then stopped taking requests, and should be started again.
    pub async fn failure(&mut self) -> anyhow::Error {
        match self.supervisor.join_next().await {
            Some(ended) => ended.unwrap_or_else(Into::into),
            None => std::future::pending().await,
        }
    }

    /// Reads the mapping and every other file again. After an error, nothing has changed.
    pub async fn reload(&mut self, mut config: Config) -> anyhow::Result<()> {
        let fixed = config.keep_fixed(&self.config);
        if let Some(address) = self.admin {
            admin::check_exposure(address, config.admin_token_file.is_some())?;
        }
        let (before, site) = (self.parts.setup.load_full(), config.site()?);
        let outdated = before.site.mapping != site.mapping || !self.config.stores_like(&config);
        let setup = config.setup(site, before.generation + u64::from(outdated), &self.parts.admin.counters)?;
        let (token, connections) = (config.admin_token()?, config.connection_settings()?);
        self.parts.verify(&setup).await?;

        let routes = setup.site.mapping.routes.len();

        self.parts.setup.store(Arc::new(setup));
        self.parts.admin.token.store(token.map(Arc::new));
        self.listeners.reload(connections);
        self.config = config;
        let dropped = if outdated { self.parts.store.purge(Selector::All, &Cause::Reload) } else { 0 };
        self.parts.name_keys().await;
        if !fixed.is_empty() {
            tracing::warn!("these changes wait for a restart: {}", fixed.join(", "));
        }
        tracing::info!(routes, dropped, "reloaded");
        Ok(())
    }

    /// Takes no more connections, and lets the requests under way finish.
    pub async fn stop(self) {
        let _ = tokio::time::timeout(self.config.limits.shutdown_timeout, self.listeners.drain()).await;
        if let Some(front) = &self.parts.front {
            front.leave().await;
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.listeners.close();
    }
}
