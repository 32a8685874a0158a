//! What a mapped page is to watch: the reads that the tap heard, or else its route's dependencies.

use std::{borrow::Cow, sync::Arc};

use http::{HeaderMap, StatusCode};
use mapping::{Dependency, Mapping, Name, Route, Via, Watch};

use crate::{
    database::Lookups,
    freshness::Freshness,
    site::{Matched, Site},
    store::{Checks, Ticket},
    tap::{Listening, Mapped, Tap},
};

/// The sources of watches, besides the mapping.
pub struct Watcher {
    pub freshness: Arc<Freshness>,
    pub tap: Option<Arc<Tap>>,
    pub lookups: Option<Lookups>,
}

/// A fill whose render is under way.
pub struct Watching {
    route: Matched,
    personal: bool,
    listening: Option<Listening>,
}

#[derive(Default)]
pub struct Watched {
    pub watches: Vec<Watch>,
    pub checks: Checks,
}

impl Watcher {
    /// Call before the request is sent. The tap may add a header to it.
    pub(super) fn begin(&self, route: Matched, personal: bool, request: &mut HeaderMap) -> Watching {
        Watching { route, personal, listening: self.tap.as_ref().map(|tap| tap.listen(request)) }
    }

    /// Call once the response has ended.
    pub(super) async fn finish(
        &self,
        watching: Watching,
        site: &Site,
        status: StatusCode,
        ticket: &mut Ticket,
    ) -> Watched {
        let Watching { route: Matched { id, mut parameters }, personal, listening } = watching;
        let mapping = &site.mapping;
        let route = match status {
            StatusCode::OK => Cow::Borrowed(site.route(id)),
            _ => Cow::Owned(on_every_table(site.route(id), mapping)),
        };
        if let (Some(listening), Some(tap), Some(invalidator)) = (listening, &self.tap, self.freshness.invalidator()) {
            let heard = tap.finish(
                listening,
                invalidator,
                &Mapped { mapping, route: &route, personal, parameters: &parameters },
            );
            heard.oldest_snapshot.inspect(|clock| ticket.backdate(*clock));
            return Watched { watches: heard.watches, checks: heard.checks };
        }
        // The ticket is still held, so a write that makes this id differ from the one that was rendered refuses the page.
        let mut basis = None;
        if let (Some(lookup), Some(lookups)) = (&route.lookup, &self.lookups)
            && let Some(id) = lookups.id(lookup, &parameters).await
        {
            basis = Some(lookup.watch(&parameters));
            parameters.insert(lookup.parameter.clone(), id);
        }
        let watches =
            route.dependencies(personal).map(|dependency| dependency.bind(&parameters)).chain(basis).collect();
        Watched { watches, checks: Checks::default() }
    }
}

/// The route, for a response that the prober never saw. A 404 or a redirect takes other paths through the
/// application, which may read any table.
fn on_every_table(route: &Route, mapping: &Mapping) -> Route {
    let whole = |table: &Name| Dependency { watch: Watch::table(table.clone()), via: Via::Query };
    let unqueried = route.depends.iter().filter(|dependency| dependency.via != Via::Query).cloned();
    let depends = unqueried.chain(mapping.tables.keys().map(whole)).collect();
    Route { depends, unused: Vec::new(), lookup: None, ..route.clone() }
}
