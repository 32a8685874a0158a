//! `/status`, the server's counters, and `/overview`, which adds all else that the dashboard shows.

use std::{collections::BTreeMap, sync::Arc};

use axum::{Json, extract::State};
use mapping::{Filter, Operand};
use serde_json::{Value, json};

use super::Admin;
use crate::{counters::UNMAPPED, eviction::RouteId, reason::Reason, setup::Setup, store::Suspect};

const MOST_LISTED: usize = 50;

pub(super) async fn status(State(admin): State<Arc<Admin>>) -> Json<Value> {
    Json(counters(&admin))
}

fn counters(admin: &Admin) -> Value {
    let (setup, total) = (admin.setup.load(), admin.counters.total());
    let origins = setup.origin.servers.iter().map(|server| (server.base.to_string(), server.is_healthy()));
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "pid": std::process::id(),
        "shadow": setup.shadow,
        "requests": total.requests,
        "hits": total.hits,
        "views": total.views,
        "renders": total.renders,
        "offload": total.offload(),
        "saved_seconds": total.saved_seconds,
        "responses": total.responses,
        "size": admin.size,
        "store": admin.store.totals(),
        "fills": admin.filler.report(),
        "origins": origins.collect::<BTreeMap<_, _>>(),
        "binlog": admin.freshness.report(),
        "tap": admin.tap.as_ref().map(|tap| tap.report()),
        "prefetch": admin.prefetcher.as_ref().map(|prefetcher| prefetcher.report()),
        "front": admin.front.as_ref().map(|front| front.report()),
        "audits": admin.audits.findings(),
        "learning": admin.store.trust_report(),
        "outdated_routes": setup.site.outdated_routes(),
    })
}

pub(super) async fn overview(State(admin): State<Arc<Admin>>) -> Json<Value> {
    let (admin, setup) = (&*admin, admin.setup.load());
    let reasons = Reason::ALL
        .iter()
        .map(|reason| (reason.label(), json!({ "meaning": reason.meaning(), "hit": reason.is_hit() })));
    let suspects = admin
        .store
        .suspects()
        .into_iter()
        .take(MOST_LISTED)
        .map(|(suspect, renders)| json!({ "rule": ignore_rule(&suspect), "writes": suspect, "renders": renders }));
    let obstacles = admin.handler.obstacles().ranked().into_iter().take(MOST_LISTED).map(|obstacle| {
        let (reason, cure) = (obstacle.reason.label(), obstacle.reason.cure());
        json!({ "reason": reason, "culprit": obstacle.culprit, "views": obstacle.views, "cure": cure })
    });
    Json(json!({
        "status": counters(admin),
        "reasons": reasons.collect::<BTreeMap<_, _>>(),
        "routes": admin.counters.by_route(),
        "timeline": admin.timeline.seconds(),
        "writes": admin.store.writes().into_iter().take(MOST_LISTED).collect::<Vec<_>>(),
        "obstacles": obstacles.collect::<Vec<_>>(),
        "suspects": suspects.collect::<Vec<_>>(),
        "visits": visits(admin, &setup),
    }))
}

/// The lines of the config that would ignore these writes.
fn ignore_rule(Suspect { table, columns, key }: &Suspect) -> String {
    let text = |text: &str| toml::Value::from(text);
    let mut rule = format!("[[ignore]]\ntable = {}\n", text(table));
    if !columns.is_empty() {
        rule += &format!("columns = {}\n", toml::Value::Array(columns.iter().map(|column| text(column)).collect()));
    }
    if let Some((column, key)) = key {
        let rows = Filter::In { column: column.clone(), values: vec![Operand::text(key)], negated: false };
        rule += &format!("rows = {}\n", text(&String::from(rows)));
    }
    rule
}

/// The busiest steps from route to route. Unmapped URLs count as one route: a visitor's own may hold a token.
fn visits(admin: &Admin, setup: &Setup) -> Vec<Value> {
    let name =
        |id: RouteId| setup.site.mapping.routes.get(id.0 as usize).map_or(UNMAPPED, |route| route.route.as_str());
    let mut steps = BTreeMap::<_, u64>::new();
    for ((from, to), count) in admin.store.transitions() {
        *steps.entry((name(from), name(to))).or_default() += count;
    }
    let mut steps: Vec<_> = steps.into_iter().collect();
    steps.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    steps
        .into_iter()
        .take(MOST_LISTED)
        .map(|((from, to), count)| json!({ "from": from, "to": to, "count": count }))
        .collect()
}
