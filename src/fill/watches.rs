//! What a mapped page is to watch: the reads that the tap saw, or else its route's dependencies.

use std::{borrow::Cow, sync::Arc};

use http::{HeaderMap, StatusCode};
use mapping::{Dependency, Mapping, Name, Route, Via, Watch};

use crate::{
    database::Lookups,
    eviction::RouteId,
    freshness::Freshness,
    origin::{Company, Origin},
    site::{Matched, Sign, Site},
    store::{Cause, Checks, Selector, Store, watch_size},
    tap::{Lack, Mapped, Recording, Render, Tap},
};

/// The sources of watches, besides the mapping.
pub struct Watcher {
    pub store: Arc<Store>,
    pub freshness: Arc<Freshness>,
    pub tap: Option<Arc<Tap>>,
    pub lookups: Option<Lookups>,
}

/// A fill whose render is under way.
pub struct Watching {
    route: Matched,
    personal: bool,
    recording: Option<(Recording, Company)>,
}

#[derive(Default)]
pub struct Watched {
    pub watches: Vec<Watch>,
    pub checks: Checks,
    /// The page may show rows that had changed before the fill began.
    pub outdated: bool,
}

impl Watcher {
    /// Call before the request is sent. The tap may add a header to it.
    pub(super) async fn begin(
        &self,
        route: Matched,
        personal: bool,
        origin: &Origin,
        request: &mut HeaderMap,
    ) -> Watching {
        let recording = match &self.tap {
            Some(tap) => Some((tap.record(request).await, origin.company())),
            None => None,
        };
        Watching { route, personal, recording }
    }

    /// Notes whether a fill was as the prober saw its route. The pages of a route that has gone out of date go too.
    pub(super) fn note(&self, site: &Site, id: RouteId, sign: Sign, is_familiar: bool) {
        if site.lessons(id).drift.note(sign, is_familiar) {
            let what = match sign {
                Sign::Frame => "have lost the frame",
                Sign::Statements => "make other queries than those",
            };
            tracing::warn!(
                route = site.route(id).route.as_str(),
                "this route's pages {what} that the prober saw, so more writes drop them; if a theme, a plugin or the \
                 code has changed, run `prober map` again"
            );
            self.store.purge(Selector::Route(id), &Cause::Audit);
        }
    }

    /// Call once the response has ended. The ticket is still held, so a write that has changed the ids which are looked up
    /// here refuses the page.
    pub(super) async fn finish(&self, watching: Watching, site: &Site, status: StatusCode, probed: bool) -> Watched {
        let mut watched = self.find(watching, site, status, probed).await;
        for list in &site.mapping.id_lists {
            if let Some(lookups) = &self.lookups
                && watched.watches.iter().any(|watch| list.is_in(&watch.rows))
                && let Some(ids) = lookups.list(list).await
            {
                watched.watches.iter_mut().for_each(|watch| list.bind(&mut watch.rows, &ids));
                watched.watches.push(list.watch());
            }
        }
        watched
    }

    async fn find(&self, watching: Watching, site: &Site, status: StatusCode, probed: bool) -> Watched {
        let Watching { route: Matched { id, mut parameters }, personal, recording } = watching;
        let mapping = &site.mapping;
        let (probed, is_doubted) = (probed && status == StatusCode::OK, site.lessons(id).drift.lacks(Sign::Statements));
        let mut route =
            if probed { Cow::Borrowed(site.route(id)) } else { Cow::Owned(on_every_table(site.route(id), mapping)) };
        let mut outdated = false;
        if let (Some((recording, company)), Some(tap), Some(invalidator)) =
            (recording, &self.tap, self.freshness.invalidator())
        {
            let mapped = Mapped { mapping, route: &route, personal, parameters: &parameters };
            let holds_connection = !site.strays.lock().are_shown();
            let render =
                Render { alone: company.is_alone(), ok: status == StatusCode::OK, is_doubted, holds_connection };
            let found = tap.dependencies(recording, invalidator, &mapped, render).await;
            if found.distrust {
                let dropped = self.store.purge(Selector::All, &Cause::Audit);
                tracing::warn!(dropped, "an application server bypasses the tap, so no stored page can be trusted");
            }
            if let Some(Lack { unmade, elsewhere }) = found.lack
                && site.strays.lock().note(id, mapped.hash(), &unmade, elsewhere)
            {
                let dropped = self.store.purge(Selector::All, &Cause::Audit);
                tracing::warn!(
                    dropped,
                    "requests change connections, so each fill is now given all of the pool's statements"
                );
            }
            tap.count_watch_bytes(found.checks.size() + found.watches.iter().map(watch_size).sum::<usize>());
            found.is_familiar.into_iter().for_each(|is_familiar| self.note(site, id, Sign::Statements, is_familiar));
            outdated = found.outdated;
            if found.narrowed {
                return Watched { watches: found.watches, checks: found.checks, outdated };
            }
        }
        if probed && is_doubted {
            route = Cow::Owned(on_every_table(site.route(id), mapping));
        }
        let mut basis = None;
        if let (Some(lookup), Some(lookups)) = (&route.lookup, &self.lookups)
            && let Some(id) = lookups.id(lookup, &parameters).await
        {
            basis = Some(lookup.watch(&parameters));
            parameters.insert(lookup.parameter.clone(), id);
        }
        let watches =
            route.dependencies(personal).map(|dependency| dependency.bind(&parameters)).chain(basis).collect();
        Watched { watches, checks: Checks::default(), outdated }
    }
}

/// The route, for a response that the prober never saw. A 404, a redirect, another host or a new variant takes other paths through the
/// application, which may read any table.
fn on_every_table(route: &Route, mapping: &Mapping) -> Route {
    let whole = |table: &Name| Dependency { watch: Watch::table(table.clone()), via: Via::Query };
    let unqueried = route.depends.iter().filter(|dependency| dependency.via != Via::Query).cloned();
    let depends = unqueried.chain(mapping.tables.keys().map(whole)).collect();
    let (unused, unused_on, reads, session_unused, session_reads, conditional, footprint, lookup) = Default::default();
    Route {
        depends,
        unused,
        unused_on,
        reads,
        session_unused,
        session_reads,
        conditional,
        footprint,
        lookup,
        ..route.clone()
    }
}
