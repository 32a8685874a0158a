//! Paths and signatures that an earlier release made public, kept so that its users' code still compiles.

use std::{convert::Infallible, sync::Arc};

use http::HeaderMap;
use mysql_async::Opts;
use tokio::{net::TcpListener, sync::mpsc, task::JoinSet};

use crate::{
    config::Config,
    eviction::Policy,
    store::{Cause, Key, Page, Store},
    tap::{self, Relay, Tap},
    workers::checker,
};

/// The former place of [`crate::prefetching`] and [`crate::warm`].
pub mod prefetch {
    pub use crate::{commands::warm, prefetching::*};
}

/// The former place of the commands that ask the admin port.
pub mod admin {
    /// See [`crate::Explain`] and [`crate::Purge`].
    pub mod commands {
        pub use crate::commands::admin_client::{Explain, Purge};
    }
}

impl Store {
    /// A store with the config's size and limits. The last argument can only be `None`.
    pub fn new(config: &Config, policy: Box<dyn Policy>, _front: Option<Infallible>) -> Arc<Self> {
        Self::with_settings(config.store_settings(), policy)
    }

    /// The keys of the shared pages that writes drop from now on. Those beyond `backlog` are lost.
    #[deprecated(note = "the server tells its own workers of removals")]
    pub fn watch_drops(&self, backlog: usize) -> mpsc::Receiver<Key> {
        let (sender, receiver) = mpsc::channel(backlog);
        self.on_removal(move |page, cause| {
            if page.is_shared() && matches!(cause, Cause::Write(_)) {
                let _ = sender.try_send(page.key.clone());
            }
        });
        receiver
    }

    /// The former name of [`Self::recently_dropped`].
    #[deprecated(note = "use `recently_dropped`")]
    pub fn fallen(&self, key: &Key, request: &HeaderMap) -> Option<Arc<Page>> {
        self.recently_dropped(key, request)
    }
}

impl Tap {
    /// Relays `listener` to `database` with TLS passing through, and checks the store's pages in doubt.
    #[deprecated(note = "the server starts its own tap")]
    pub fn start(
        listener: TcpListener,
        database: Opts,
        settings: tap::Settings,
        store: &Arc<Store>,
        tasks: &mut JoinSet<()>,
    ) -> anyhow::Result<Arc<Self>> {
        anyhow::ensure!(database.socket().is_none(), tap::Error::DatabaseSocket);
        let relay = Relay::passthrough(database.ip_or_hostname().trim_matches(['[', ']']), database.tcp_port());
        let tap = Self::in_process(Arc::default(), database, settings);
        tasks.spawn(tap.clone().relay(relay, listener, std::future::pending::<()>()));
        tasks.spawn(checker::run(tap.clone(), store.clone(), false));
        Ok(tap)
    }
}
