//! The one place where the server's parts are put together, from the lowest layer up.

use std::{collections::BTreeMap, fs::File, sync::Arc, time::Instant};

use arc_swap::ArcSwapOption;
use mysql_async::Opts;
use tokio::task::JoinSet;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::restart;

use crate::{
    audits::Audits,
    config::{Config, TapPlace},
    counters::Counters,
    database::Lookups,
    edges::{admin::Admin, listen::Ports},
    eviction::graph::Graph,
    fill::{Filler, Watcher},
    freshness::Freshness,
    front::Front,
    prefetching::patterns::Patterns,
    request::{Handler, Observers, Sampler},
    row_keys,
    setup::{CurrentSetup, Setup},
    site::Site,
    state::{Habits, Unusable},
    store::Store,
    tap::{RecentChanges, Tap},
    workers::{auditor, checker, health, prefetcher, reaper, refiller},
};

/// The parts that the server still needs once they run.
pub struct Assembly {
    pub setup: Arc<CurrentSetup>,
    pub store: Arc<Store>,
    freshness: Arc<Freshness>,
    database: Option<Opts>,
    pub front: Option<Arc<Front>>,
    pub handler: Arc<Handler>,
    pub admin: Arc<Admin>,
    pub relay: OwnRelay,
}

/// The relay of a tap in this process, if there is one. It ends with its last connection, once it is closed.
#[derive(Clone, Default)]
pub struct OwnRelay {
    closed: CancellationToken,
    running: TaskTracker,
}

impl OwnRelay {
    /// Takes no more connections, and returns once the last has ended.
    pub async fn drain(&self) {
        self.closed.cancel();
        self.running.close();
        self.running.wait().await;
    }
}

impl Assembly {
    /// Makes every part, with the pages of a `saved` state file, and starts the workers in `background`. `takes_over`
    /// is whether another process is still serving.
    pub async fn start(
        config: &Config,
        ports: &mut Ports,
        saved: Result<Option<File>, Unusable>,
        takes_over: bool,
        background: &mut JoinSet<()>,
    ) -> anyhow::Result<Self> {
        let (counters, mut site) = (Counters::default(), config.site()?);
        let (mut bookmark, mut graph, mut habits, mut pages) = (None, None, Habits::default(), None);
        let mut distrusted = Vec::new();
        if let Some((head, rest)) = restart::open(saved, config, &site) {
            site.recall(head.experience);
            distrusted = head.distrusted;
            (bookmark, graph, habits, pages) =
                (head.bookmark, restart::graph(&head.transitions), head.habits, Some(rest));
        }
        let setup = Arc::new(CurrentSetup::from_pointee(config.setup(site, 0, &counters)?));
        let token = ArcSwapOption::from_pointee(config.admin_token()?);
        let patterns = config.patterns()?;
        let (prefetcher, prefetching) = prefetcher::new(&config.prefetch, patterns.as_ref(), habits)?.unzip();
        let front = config.front.as_ref().map(Front::new).transpose()?;

        let store = store(config, &setup.load().site, patterns.as_ref(), graph);
        store.distrust(distrusted);
        let is_restored = match pages {
            Some(pages) => restart::restore(pages, store.clone(), config.has_tap()).await,
            None => false,
        };
        let (purger, listener) = (front.clone(), prefetcher.clone());
        store.on_removal(move |page, cause| {
            purger.iter().for_each(|front| front.withdraw(page));
            listener.iter().for_each(|prefetcher| prefetcher.removed(page, cause));
        });

        // Two readers with one server id would end each other's streams.
        let options = if takes_over { Config::onlooker_options } else { Config::invalidator_options };
        let database = config.database_url()?.map(|url| options(config, &url));
        let recent = config.has_tap().then(Arc::<RecentChanges>::default);
        let through = |sink| recent.iter().fold(sink, |sink, recent| recent.in_front_of(sink));
        let bookmark = bookmark.filter(|_| is_restored);
        let freshness =
            Arc::new(Freshness::start(database.clone(), bookmark, setup.clone(), store.clone(), through).await?);
        if is_restored && store.totals().pages > 0 {
            tracing::info!(pages = store.totals().pages, "starting with the saved pages");
        }
        let connection = match database {
            Some(database) => Some(database.negotiate().await?),
            None => None,
        };
        let relay = OwnRelay::default();
        let tap =
            tap(config, ports, connection.clone(), recent.unwrap_or_default(), takes_over, &relay, background).await?;
        if let Some(tap) = &tap {
            background.spawn(checker::run(tap.clone(), store.clone(), front.is_some()));
        }
        // The origin is checked once the tap is up, since its health page may use the database.
        verify(&setup.load_full(), &freshness).await?;

        let audits = Arc::new(Audits::new(store.clone(), freshness.clone()));
        let watcher = Watcher {
            store: store.clone(),
            freshness: freshness.clone(),
            tap: tap.clone(),
            lookups: connection.clone().map(Lookups::new),
        };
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
        background.spawn(reaper::remove_expired(store.clone()));
        background.spawn(reaper::free_withdrawn(store.clone()));
        if !config.audit_interval.is_zero() {
            background.spawn(auditor::run(setup.clone(), sampler, audits.clone(), config.audit_interval));
        }
        if let Some(prefetcher) = prefetcher.clone().filter(|_| config.prefetch.refill) {
            background.spawn(refiller::run(prefetcher, setup.clone(), store.clone(), filler.clone()));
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
            handler: handler.clone(),
            tap,
            prefetcher,
            front: front.clone(),
            timeline: Default::default(),
        });
        let parts = Self { setup, store, freshness, database: connection, front, handler, admin, relay };
        parts.name_keys().await;
        Ok(parts)
    }

    /// Tells the store's statistics the routes, and by which column each table's rows are known. The mapping's word
    /// counts most.
    pub async fn name_keys(&self) {
        self.store
            .name_routes(self.setup.load().site.mapping.routes.iter().map(|each| each.route.to_string()).collect());
        let mut keys = BTreeMap::new();
        if let (Some(database), Some(invalidator)) = (&self.database, self.freshness.invalidator()) {
            match row_keys::read(database.clone(), &invalidator.catalog()).await {
                Ok(read) => keys = read,
                Err(error) => {
                    tracing::warn!("the tables' keys are unknown, so the dashboard suggests no rules: {error}")
                }
            }
        }
        keys.extend(self.setup.load().site.key_columns());
        self.store.name_keys(keys);
    }

    /// Checks a new setup against the running origin and database.
    pub async fn verify(&self, setup: &Setup) -> anyhow::Result<()> {
        verify(setup, &self.freshness).await
    }
}

async fn verify(setup: &Setup, freshness: &Freshness) -> anyhow::Result<()> {
    setup.origin.ensure_up().await?;
    let Some(catalog) = freshness.invalidator().map(|invalidator| invalidator.catalog()) else { return Ok(()) };
    setup.site.idle_rules(&catalog).iter().for_each(|warning| tracing::warn!("{warning}"));
    setup.site.check_against(&catalog)
}

/// The tap that the config asks for: one with its relay in this process, or one that attaches to `rowfresh tap`.
async fn tap(
    config: &Config,
    ports: &mut Ports,
    database: Option<Opts>,
    recent: Arc<RecentChanges>,
    takes_over: bool,
    own: &OwnRelay,
    background: &mut JoinSet<()>,
) -> anyhow::Result<Option<Arc<Tap>>> {
    let Some((place, database)) = config.tap_place()?.zip(database) else { return Ok(None) };
    Ok(Some(match place {
        TapPlace::InProcess { address, relay } => {
            let (tap, listener) =
                (Tap::in_process(recent, database, config.checks), ports.bind("--tap", address).await?);
            tap.set_shared(takes_over);
            let relaying =
                own.running.track_future(tap.clone().relay(relay, listener, own.closed.clone().cancelled_owned()));
            background.spawn(async {
                relaying.await;
                std::future::pending().await
            });
            tap
        }
        TapPlace::Separate { control } => {
            Tap::attached(control.into(), recent, database, config.checks, background).await
        }
    }))
}

/// `learned` is an earlier run's graph, which has the pattern file's in it.
fn store(config: &Config, site: &Site, patterns: Option<&Patterns>, learned: Option<Graph>) -> Arc<Store> {
    let mut policy = config.eviction.policy.build(config.size.as_u64());
    let route_of = |target: &str| site.find(target).map_or(site.unmapped(), |matched| matched.id);
    if let Some(graph) = learned.or_else(|| Some(patterns?.graph(route_of))) {
        policy.seed(&graph);
    }
    Store::with_settings(config.store_settings(), policy)
}
