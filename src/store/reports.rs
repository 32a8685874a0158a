//! What the store is told and asked that has no bearing on which page is served: browsing, and statistics.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashMap;
use mapping::Name;

use super::{
    Page, Selector, Store, Suspect, Totals, Write,
    drop_log::{Departure, Renders},
    trust::{Distrusted, Report},
};
use crate::eviction::{Hint, RouteId, Step, graph::Graph};

impl Store {
    /// Tells the eviction policy of a request, and of the page that it hit.
    pub fn saw(&self, step: Step, hit: Option<&Page>) {
        self.learning.saw(step, hit);
    }

    /// Whether a hinted page is worth fetching: the policy would keep it, or there is room to spare.
    pub fn hint(&self, hint: &Hint) -> bool {
        self.learning.would_keep(hint) || self.totals().bytes < self.capacity / 10 * 9
    }

    /// How often visitors went straight from one route to another.
    pub fn transitions(&self) -> HashMap<(RouteId, RouteId), u64> {
        self.learning.caught_up().transitions()
    }

    /// What the eviction policy has learned of the order in which routes are visited.
    pub(crate) fn learned_graph(&self) -> Graph {
        self.learning.caught_up().graph()
    }

    /// The stored pages that a purge with this selector would drop.
    pub fn select(&self, selector: &Selector) -> Vec<Arc<Page>> {
        let state = self.state.lock();
        let pages = state.candidates(selector).into_iter().filter_map(|slot| state.page(slot));
        pages.filter(|page| selector.selects(page)).cloned().collect()
    }

    /// What is stored now, and what has left since the start.
    pub fn totals(&self) -> Totals {
        self.state.lock().totals
    }

    /// Names the column that tells each table's rows apart, so that the statistics count its writes by key.
    pub fn name_keys(&self, keys: BTreeMap<Name, Name>) {
        self.drop_log.lock().keys = keys;
    }

    /// Names the mapped routes, so that what is learned live holds for each under any mapping.
    pub(crate) fn name_routes(&self, routes: Vec<String>) {
        if let Some(trust) = &self.trust {
            trust.lock().name_routes(routes);
        }
    }

    /// What has been learned live. `None` if that is off.
    pub(crate) fn trust_report(&self) -> Option<Report> {
        Some(self.trust.as_ref()?.lock().report())
    }

    /// The writes that are never to be trusted, for a later run.
    pub(crate) fn distrusted(&self) -> Vec<Distrusted> {
        self.trust.as_ref().map(|trust| trust.lock().distrusted()).unwrap_or_default()
    }

    /// Takes over those of an earlier run.
    pub(crate) fn distrust(&self, all: Vec<Distrusted>) {
        if let Some(trust) = &self.trust {
            trust.lock().distrust(all);
        }
    }

    /// The latest writes, the newest first.
    pub fn writes(&self) -> Vec<Arc<Write>> {
        self.drop_log.lock().writes()
    }

    /// When and why the shared page at this path and query last left.
    pub fn last_departure(&self, target: &str) -> Option<Departure> {
        self.drop_log.lock().last_departure(target)
    }

    /// The writes of one key whose dropped pages have always come back the same, the most wasteful first.
    pub fn suspects(&self) -> Vec<(Suspect, Renders)> {
        self.drop_log.lock().suspects()
    }
}
