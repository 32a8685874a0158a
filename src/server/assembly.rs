//! The one place where the server's parts are put together, from the lowest layer up.

use std::{sync::Arc, time::Instant};

use anyhow::Context;
use arc_swap::ArcSwapOption;
use tokio::task::JoinSet;

use crate::{
    audits::Audits,
    config::Config,
    counters::Counters,
    database::Lookups,
    edges::{admin::Admin, listen::bind},
    fill::{Filler, Watcher},
    freshness::Freshness,
    front::Front,
    prefetch::patterns::Patterns,
    request::{Handler, Observers, Sampler},
    setup::{CurrentSetup, Setup},
    site::Site,
    store::Store,
    tap::Tap,
    workers::{auditor, health, prefetcher},
};

/// The parts that the server still needs once they run.
pub struct Assembly {
    pub setup: Arc<CurrentSetup>,
    pub store: Arc<Store>,
    freshness: Arc<Freshness>,
    pub front: Option<Arc<Front>>,
    pub handler: Arc<Handler>,
    pub admin: Arc<Admin>,
}

impl Assembly {
    /// Makes every part, and starts the workers in `background`.
    pub async fn start(config: &Config, background: &mut JoinSet<()>) -> anyhow::Result<Self> {
        let counters = Counters::default();
        let setup = Arc::new(CurrentSetup::from_pointee(config.setup(config.site()?, 0, &counters)?));
        let token = ArcSwapOption::from_pointee(config.admin_token()?);
        let patterns = config.eviction.patterns.as_deref().map(Patterns::load).transpose()?;
        let (prefetcher, prefetching) = prefetcher::new(&config.prefetch, patterns.as_ref())?.unzip();
        let front = config.front.as_ref().map(Front::new).transpose()?;
        let store = store(config, &setup.load().site, patterns.as_ref());
        let (purger, refiller) = (front.clone(), prefetcher.clone());
        store.on_removal(move |page, cause| {
            purger.iter().for_each(|front| front.withdraw(page));
            refiller.iter().for_each(|prefetcher| prefetcher.removed(page, cause));
        });

        let database = config.database_url()?.map(|url| config.invalidator_options(&url));
        let freshness = Arc::new(Freshness::start(database.clone(), setup.clone(), store.clone()).await?);
        let connection = database.map(|database| database.connection()).transpose()?;
        let mut tap = None;
        if let Some(address) = &config.tap {
            let database =
                connection.clone().context("the tap has nowhere to lead; give --database and --mapping too")?;
            tap = Some(Tap::start(bind("--tap", address).await?, database, config.checks, &store, background)?);
        }
        // The origin is checked once the tap is up, since its health page may use the database.
        verify(&setup.load_full(), &freshness).await?;

        let audits = Arc::new(Audits::new(store.clone(), freshness.clone()));
        let watcher = Watcher { freshness: freshness.clone(), tap: tap.clone(), lookups: connection.map(Lookups::new) };
        let filler =
            Arc::new(Filler::new(store.clone(), freshness.clone(), audits.clone(), watcher, config.limits.fills.get()));
        let sampler = Arc::new(Sampler::default());
        let observers =
            Observers { sampler: sampler.clone(), prefetcher: prefetcher.as_ref().map(prefetcher::Handle::requests) };
        let handler = Arc::new(Handler::new(
            setup.clone(),
            store.clone(),
            freshness.clone(),
            audits.clone(),
            filler.clone(),
            front.clone(),
            observers,
        ));

        background.spawn(health::run(setup.clone()));
        if !config.audit_interval.is_zero() {
            background.spawn(auditor::run(setup.clone(), sampler, audits.clone(), config.audit_interval));
        }
        if let Some(worker) = prefetching {
            background.spawn(worker.run(setup.clone(), store.clone(), filler.clone()));
        }
        if let Some(front) = front.clone() {
            let freshness = freshness.clone();
            background.spawn(async move { front.run(|| freshness.is_current(Instant::now())).await });
        }

        let admin = Arc::new(Admin {
            token,
            size: config.size.as_u64(),
            setup: setup.clone(),
            store: store.clone(),
            freshness: freshness.clone(),
            counters,
            audits,
            filler,
            tap,
            prefetcher,
            front: front.clone(),
            timeline: Default::default(),
        });
        Ok(Self { setup, store, freshness, front, handler, admin })
    }

    /// Checks a new setup against the running origin and database.
    pub async fn verify(&self, setup: &Setup) -> anyhow::Result<()> {
        verify(setup, &self.freshness).await
    }
}

async fn verify(setup: &Setup, freshness: &Freshness) -> anyhow::Result<()> {
    setup.origin.ensure_up().await?;
    freshness.invalidator().map_or(Ok(()), |invalidator| setup.site.check_against(&invalidator.catalog()))
}

fn store(config: &Config, site: &Site, patterns: Option<&Patterns>) -> Arc<Store> {
    let mut policy = config.eviction.policy.build(config.size.as_u64());
    if let Some(patterns) = patterns {
        policy.seed(&patterns.graph(|target| site.find(target).map_or(site.unmapped(), |matched| matched.id)));
    }
    let store = Store::with_settings(config.store_settings(), policy);
    store.name_keys(site.key_columns());
    store
}
