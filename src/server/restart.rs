//! A warm restart: what the server saves in its [state file](crate::state), and how it starts from one.

use std::{fs::File, sync::Arc, time::SystemTime};

use mapping::DatabaseUrl;
use sha2::{Digest, Sha256};

use crate::{
    config::Config,
    edges::admin::Admin,
    eviction::graph::{Graph, MAX_DEPTH},
    site::Site,
    state::{self, Head, SavedPages, Unusable},
    store::{Cause, Page, Selector, Store},
};

/// What the pages are good under: the mapping with its rules, the settings, and the schema's name.
fn fingerprint(config: &Config, site: &Site) -> [u8; 32] {
    let url = config.database_url().ok().flatten().and_then(|url| DatabaseUrl::parse(&url).ok());
    let all = (&site.mapping, config.page_settings(), url.map(|url| url.schema));
    Sha256::digest(serde_json::to_vec(&all).expect("a mapping has only text keys")).into()
}

/// All that is to be saved. The place in the binlog is taken first, so no page lacks a write before it.
pub fn snapshot(config: &Config, parts: &Admin) -> (Head, Vec<Arc<Page>>) {
    let (bookmark, setup) = (parts.freshness.bookmark(), parts.setup.load());
    let mut pages = parts.store.select(&Selector::All);
    pages.retain(|page| page.generation == setup.generation);
    // A smaller store keeps the pages that come last.
    pages.sort_by_cached_key(|page| page.hits.load(std::sync::atomic::Ordering::Relaxed));
    // The numbers of unmapped routes hold for one run only.
    let is_mapped = |node: usize| node < setup.site.mapping.routes.len();
    let head = Head {
        fingerprint: fingerprint(config, &setup.site),
        saved: SystemTime::now(),
        bookmark,
        experience: setup.site.experience(),
        transitions: parts.store.learned_graph().edges().filter(|(_, from, to, _)| is_mapped(*from.max(to))).collect(),
        habits: parts.prefetcher.as_ref().map(|prefetcher| prefetcher.habits()).unwrap_or_default(),
        distrusted: parts.store.distrusted(),
    };
    (head, pages)
}

/// Reads the head of a state file, or logs why the file is of no use.
pub fn open(file: Result<Option<File>, Unusable>, config: &Config, site: &Site) -> Option<(Head, SavedPages)> {
    file.transpose()?.and_then(|file| state::read(file, fingerprint(config, site))).inspect_err(warn).ok()
}

/// The transitions of a file's head. `None` if it has none.
pub fn graph(transitions: &[(usize, usize, usize, f64)]) -> Option<Graph> {
    let mut graph = Graph::default();
    for &(distance, from, to, count) in transitions.iter().filter(|edge| (1..=MAX_DEPTH).contains(&edge.0)) {
        graph.add(distance, from, to, count);
    }
    (graph.nodes() > 0).then_some(graph)
}

/// Fills the store with all of a file's pages, or logs why it stays empty. Says which.
pub async fn restore(pages: SavedPages, store: Arc<Store>, with_checks: bool) -> bool {
    let restoring = move || {
        let restored = pages.restore(&store, with_checks).inspect_err(warn).is_ok();
        if !restored {
            store.purge(Selector::All, &Cause::Purge);
        }
        restored
    };
    tokio::task::spawn_blocking(restoring).await.expect("reading the file does not panic")
}

fn warn(why: &Unusable) {
    tracing::warn!("the saved pages are not used: {why}");
}
