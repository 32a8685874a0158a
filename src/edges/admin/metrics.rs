//! `/metrics`, for Prometheus. Labels come from the mapping, the config and fixed lists, never from a request.

use std::sync::{Arc, atomic::AtomicU64};

use axum::{extract::State, http::header, response::IntoResponse};
use prometheus_client::{
    encoding::text::encode,
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

use super::Admin;
use crate::counters::Counts;

type Labels = Vec<(&'static str, String)>;

struct Metrics(Registry);

impl Metrics {
    fn counters(&mut self, name: &str, help: &str, values: impl IntoIterator<Item = (Labels, f64)>) {
        let family = Family::<Labels, Counter<f64, AtomicU64>>::default();
        values.into_iter().for_each(|(labels, value)| _ = family.get_or_create(&labels).inc_by(value));
        self.0.register(name, help, family);
    }

    fn gauges(&mut self, name: &str, help: &str, values: impl IntoIterator<Item = (Labels, f64)>) {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        values.into_iter().for_each(|(labels, value)| _ = family.get_or_create(&labels).set(value));
        self.0.register(name, help, family);
    }
}

/// The encoder writes a value as it is given, and a route may hold a quote or a backslash.
fn label(name: &'static str, value: &str) -> (&'static str, String) {
    (name, value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

fn one(value: f64) -> [(Labels, f64); 1] {
    [(Vec::new(), value)]
}

fn by<'a>(name: &'static str, counts: impl IntoIterator<Item = (&'a str, u64)>) -> Vec<(Labels, f64)> {
    counts.into_iter().map(|(value, count)| (vec![label(name, value)], count as f64)).collect()
}

fn gather(admin: &Admin) -> Registry {
    let mut metrics = Metrics(Registry::with_prefix("rowfresh"));
    let routes = admin.counters.by_route();
    let responses = routes.iter().flat_map(|(route, counts)| {
        counts
            .responses
            .iter()
            .map(|(reason, count)| (vec![label("route", route), label("detail", reason)], *count as f64))
    });
    metrics.counters("responses", "Responses, by route and Cache-Status detail", responses);
    let saved = routes.iter().map(|(route, counts)| (vec![label("route", route)], counts.saved_seconds));
    metrics.counters("saved_seconds", "Render time that hits spared the origin", saved);

    let of_routes =
        |count: fn(&Counts) -> u64| by("route", routes.iter().map(|(route, counts)| (route.as_str(), count(counts))));
    metrics.counters("page_views", "GETs of pages: on a mapped route, or in HTML", of_routes(|counts| counts.views));
    metrics.counters(
        "renders",
        "Pages that the origin rendered, for visitors or for us",
        of_routes(|counts| counts.renders),
    );
    let (store, setup, audits) = (admin.store.totals(), admin.setup.load(), admin.audits.findings());
    metrics.gauges("pages", "Stored pages", one(store.pages as f64));
    metrics.gauges("store_bytes", "What the stored pages count for against the size", one(store.bytes as f64));
    metrics.counters(
        "removals",
        "Pages that left the store",
        by("cause", [("dropped", store.dropped), ("evicted", store.evicted)]),
    );
    let fills = admin.filler.report();
    metrics.gauges("fills", "Keys that are being filled, or await their turn", one(fills.keys as f64));
    metrics.gauges("waiting_requests", "Requests that wait for another's fill", one(fills.waiting as f64));
    let verdicts = [("fresh", audits.fresh), ("stale", audits.stale), ("undecided", audits.undecided)];
    metrics.counters("audits", "Hits that were rendered again and compared", by("verdict", verdicts));
    let origins = setup
        .origin
        .servers
        .iter()
        .map(|server| (vec![label("origin", &server.base.to_string())], server.is_healthy().into()));
    metrics.gauges("origin_up", "Whether the origin passed its last health check", origins);

    let outdated = admin.setup.load().site.outdated_routes().len() as f64;
    metrics.gauges("outdated_routes", "Routes whose pages are no longer those that were probed", one(outdated));

    if let Some(binlog) = admin.freshness.report() {
        metrics.gauges("binlog_current", "Whether mapped pages are being served", one(binlog.current.into()));
        metrics.gauges("binlog_lag_seconds", "How old an undelivered write may be", one(binlog.lag_seconds));
        metrics.counters("changes", "Changes read from the binlog", one(binlog.changes as f64));
        metrics.counters("widenings", "Changes taken for more than they were", by("reason", binlog.widenings));
    }
    if let Some(tap) = admin.tap.as_ref().map(|tap| tap.report()) {
        metrics.counters("tap_fills", "Fills that the tap listened to", one(tap.fills as f64));
        metrics.counters("tap_fallbacks", "Fills that got the mapping's watches", by("reason", tap.fallbacks));
        let doubts = [("kept", tap.pages_kept), ("dropped", tap.pages_not_kept)];
        metrics.counters("tap_doubts", "Matched pages whose queries were to be asked again", by("outcome", doubts));
    }
    if let Some(front) = admin.front.as_ref().map(|front| front.report()) {
        metrics.counters(
            "front_purges",
            "Purge requests to the cache in front",
            by("outcome", [("sent", front.sent), ("failed", front.failed)]),
        );
    }
    metrics.0
}

pub(super) async fn metrics(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    let mut text = String::new();
    encode(&mut text, &gather(&admin)).expect("writing to a string does not fail");
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}
