//! All that a reload replaces. A request loads it once, and so sees one config and one mapping throughout.

use std::sync::Arc;

use anyhow::{bail, ensure};
use parking_lot::Mutex;
use tokio_rustls::TlsAcceptor;

use crate::{
    access_log::AccessLog,
    config::Config,
    eviction::{RouteId, Routes},
    origin::Origin,
    proxy::{Tallies, Tally, UNMAPPED},
    site::Site,
    store::Secret,
    tls,
};

const SHORTEST_TOKEN: usize = 16;

pub struct Setup {
    pub config: Config,
    pub site: Site,
    /// Rises with each reload that the stored pages do not survive.
    pub generation: u64,
    pub origin: Arc<Origin>,
    pub tls: Option<TlsAcceptor>,
    pub access_log: Option<AccessLog>,
    pub admin_token: Option<Secret>,
    /// Routes for the URLs that the mapping lacks, which eviction needs too.
    pub inferred: Mutex<Routes>,
    /// One for each route, and a last for all else.
    tallies: Vec<Arc<Tally>>,
}

impl Setup {
    pub async fn load(config: Config, before: Option<&Self>, tallies: &Tallies) -> anyhow::Result<Self> {
        match (config.database.is_some() || config.database_file.is_some(), &config.mapping) {
            (false, Some(_)) => bail!("nothing would keep mapped pages fresh; give --database as well as --mapping"),
            (true, None) => bail!("nothing says which pages a write changes; give --mapping, from `prober map`"),
            _ => {}
        }
        let site = Site::load(&config)?;
        let token = config
            .admin_token_file
            .as_deref()
            .map(|path| inputs::files::read_secret(path, "admin token"))
            .transpose()?;
        ensure!(
            token.as_ref().is_none_or(|token| token.len() >= SHORTEST_TOKEN),
            "the admin token is shorter than {SHORTEST_TOKEN} characters; make one with `openssl rand -hex 24`"
        );
        let outdates = |before: &Self| before.site.mapping != site.mapping || !before.config.stores_like(&config);
        let names = site.mapping.routes.iter().map(|route| route.route.as_str()).chain([UNMAPPED]);
        Ok(Self {
            generation: before.map_or(0, |before| before.generation + u64::from(outdates(before))),
            tls: config.tls.as_ref().map(tls::acceptor).transpose()?,
            origin: Origin::connect(&config).await?,
            access_log: config.access_log.as_deref().map(AccessLog::open).transpose()?,
            admin_token: token.map(|token| Secret::of([token.as_bytes()])),
            inferred: Routes::new(RouteId(site.mapping.routes.len().try_into()?)).into(),
            tallies: names.map(|name| tallies.of(name)).collect(),
            site,
            config,
        })
    }

    pub fn tally(&self, route: Option<RouteId>) -> &Tally {
        &self.tallies[route.map_or(self.tallies.len() - 1, |route| route.0 as usize)]
    }

    /// Better to lose a step than to make a request wait for another's inference.
    pub fn infer(&self, target: &str) -> RouteId {
        let other = RouteId(self.site.mapping.routes.len() as u32);
        self.inferred.try_lock().map_or(other, |mut routes| routes.of(target))
    }
}
