//! `rowfresh serve`: a running cache, from its start through its reloads to its stop.

mod assembly;
mod restart;

use std::{net::SocketAddr, sync::Arc};

use anyhow::Context;
use futures_util::future::BoxFuture;
use tokio::{net::TcpListener, sync::mpsc, task::JoinSet};

use self::assembly::Assembly;
use crate::{
    config::Config,
    edges::{
        admin,
        listen::{Listeners, Ports},
    },
    handover::{Predecessor, Successor, purges},
    state::StateDir,
    store::{Cause, Selector},
    workers::{memory, supervisor},
};

/// The name under which the state file is handed over.
const STATE: &str = "--state-dir";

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
    ports: Ports,
    state: Option<StateDir>,
    /// Holds the background tasks, and ends when one of them does.
    supervisor: JoinSet<anyhow::Error>,
    /// Hands it one more.
    spawner: mpsc::UnboundedSender<BoxFuture<'static, ()>>,
}

impl Server {
    /// Checks the settings, the origin and the database, and returns once visitors are being served.
    pub async fn start(config: Config) -> anyhow::Result<Self> {
        Self::start_with(config, Ports::default(), None).await
    }

    /// The same with the sockets that the process was given, or with those and the pages of a `predecessor`.
    pub(crate) async fn start_with(
        config: Config,
        mut ports: Ports,
        mut predecessor: Option<Predecessor>,
    ) -> anyhow::Result<Self> {
        config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let state = config.state_dir.as_deref().map(StateDir::open).transpose()?;
        let saved = match &mut predecessor {
            Some(old) => {
                let saved = old.take(STATE).map(Into::into);
                ports = Ports::handed_over(old.files.drain(..));
                Ok(saved)
            }
            None => state.as_ref().map_or(Ok(None), StateDir::file),
        };
        let listener = ports.bind("--listen", config.listen_address()?).await?;
        let secure_listener = match &config.tls {
            Some(tls) => Some(ports.bind("[tls] listen", &tls.listen).await?),
            None => None,
        };
        let admin_listener =
            admin::bind(&mut ports, config.admin.as_deref(), config.admin_token_file.is_some()).await?;
        let address_of = |listener: &Option<TcpListener>| listener.as_ref().map(TcpListener::local_addr).transpose();
        let (address, tls, admin) =
            (listener.local_addr()?, address_of(&secure_listener)?, address_of(&admin_listener)?);
        let connections = config.connection_settings()?;

        let mut background = JoinSet::new();
        let parts = Assembly::start(&config, &mut ports, saved, predecessor.is_some(), &mut background).await?;
        ports.close_unused()?;
        state.as_ref().map(StateDir::clear).transpose()?;
        if let Some(old) = predecessor {
            let (old, tap) =
                (purges::Receiver::begin(old.relieve().await?, parts.store.clone()).await, parts.admin.tap.clone());
            tokio::spawn(async move {
                old.finish().await;
                tap.inspect(|tap| tap.set_shared(false));
            });
        }

        let listeners = Listeners::new(parts.handler.clone(), connections, config.limits.connections.get());
        if let Some(listener) = admin_listener {
            tracing::info!("the dashboard is on http://{}", listener.local_addr()?);
            listeners.alongside(|closed| admin::serve(listener, parts.admin.clone(), closed));
        }
        listeners.listen(listener, false);
        if let Some(listener) = secure_listener {
            tracing::info!("serving on https://{}", listener.local_addr()?);
            listeners.listen(listener, true);
        }
        tracing::info!(routes = parts.setup.load().site.mapping.routes.len(), "serving on http://{address}");
        let (spawner, more) = mpsc::unbounded_channel();
        let (mut supervisor, closing) = (JoinSet::new(), listeners.clone());
        supervisor.spawn(supervisor::run(background, more, move || closing.close()));
        Ok(Self { address, tls, admin, config, parts, listeners, ports, state, supervisor, spawner })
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
        let (before, mut site) = (self.parts.setup.load_full(), config.site()?);
        let outdated = before.site.mapping != site.mapping || !self.config.stores_like(&config);
        if !outdated {
            site.carry_on(&before.site);
        }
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

    /// Takes no more connections, lets the requests under way finish, and saves the pages if there is a folder for them.
    pub async fn stop(mut self) {
        self.ports = Ports::default();
        let _ = tokio::time::timeout(self.config.limits.shutdown_timeout, self.listeners.drain()).await;
        // With a worker dead, a page may lack a write.
        if let Some(state) = self.state.take().filter(|_| !self.supervisor.is_empty()) {
            let (head, pages) = restart::snapshot(&self.config, &self.parts.admin);
            match tokio::task::spawn_blocking(move || state.save(&head, &pages)).await.expect("saving does not panic") {
                Ok(pages) => tracing::info!(pages, "saved the pages"),
                Err(error) => tracing::error!("the pages are not saved: {error}; make room in --state-dir"),
            }
        }
        self.leave_front().await;
    }

    /// Starts a process that is to take over, and waits until it is ready. This one goes on serving.
    pub(crate) async fn start_successor(&self) -> anyhow::Result<purges::Sender> {
        let (purges, mut files) = (self.parts.store.follow_purges(), self.ports.copies()?);
        if let Some(state) = self.state.clone() {
            let (config, parts) = (self.config.clone(), self.parts.admin.clone());
            let saving = move || {
                let (head, pages) = restart::snapshot(&config, &parts);
                state.save_unnamed(&head, &pages)
            };
            let file = tokio::task::spawn_blocking(saving)
                .await?
                .context("cannot save the pages; make room in --state-dir")?;
            files.push((STATE, file.into()));
        }
        let set_shared = |is_shared| self.parts.admin.tap.iter().for_each(|tap| tap.set_shared(is_shared));
        // A tap in the new process takes connections from the start, since the origin's health page may need one.
        set_shared(true);
        let Successor { link, id } = Successor::start(files).await.inspect_err(|_| set_shared(false))?;
        tracing::info!("process {id} has taken over, and this one exits with its last request");
        Ok(purges::Sender { link, purges })
    }

    /// Leaves new connections to the successor, and lets the requests under way finish.
    pub(crate) async fn retire(mut self, successor: purges::Sender) {
        self.ports = Ports::default();
        self.listeners.close();
        let drained = async { tokio::join!(self.listeners.drain(), self.parts.relay.drain()) };
        // Nobody waits for this process, so a slow render gets all its time.
        successor
            .run(tokio::time::timeout(self.config.origin_timeout + self.config.limits.shutdown_timeout, drained))
            .await;
        self.leave_front().await;
    }

    async fn leave_front(&self) {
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
