//! How an application's pages have moved away from its mapping.

use std::collections::BTreeSet;

use mapping::{Anonymous, Dependency, Filter, Mapping, Route, Session, Watch, variation::Input};

/// What a fresh mapping knows and the old one does not. Needless dependencies in the old one do no harm.
pub fn of_pages(mapped: &Mapping, now: &Mapping) -> Vec<String> {
    let mut found = Vec::new();
    for route in &now.routes {
        let faults = match mapped.routes.iter().find(|old| old.route == route.route) {
            Some(old) => of_route(old, route),
            None => Vec::from_iter((route.anonymous != Anonymous::Never).then(|| "is not in the mapping".to_owned())),
        };
        found.extend(faults.into_iter().map(|fault| format!("{} {fault}", route.route)));
    }
    found.extend(
        (&now.session_cookies - &mapped.session_cookies).iter().map(|name| format!("the session cookie {name} is new")),
    );
    let hosts = now.hosts.iter().filter(|host| !mapped.hosts.is_empty() && !mapped.hosts.contains(host));
    found.extend(hosts.map(|host| format!("the host {host} is not in the mapping")));
    if let Some((old, new)) = mapped.strangers.as_ref().zip(now.strangers.as_ref()) {
        found.extend((&new.sessions - &old.sessions).iter().map(|name| format!("strangers' cookie {name} is new")));
        if new.token_places.iter().any(|place| !old.token_places.contains(place)) {
            found.push("a token stands in a new place".into());
        }
    }
    if mapped.connection_per_request && !now.connection_per_request {
        found.push("the application no longer opens a connection for each request".into());
    }
    found
}

fn of_route(old: &Route, now: &Route) -> Vec<String> {
    if old.anonymous != Anonymous::Never && now.anonymous == Anonymous::Never {
        return vec![format!("can no longer be shared: {}", now.why.as_deref().unwrap_or_default())];
    }
    let mut found = BTreeSet::new();
    if old.session == Session::Same && now.session == Session::Personal {
        found.insert("now differs for visitors who have logged in".to_owned());
    }
    if old.footprint.is_some() && now.footprint.is_none() {
        found.insert("no longer keeps to one connection of the pool".to_owned());
    }
    let is_known_input = |input: &Input| old.varies.iter().any(|known| known.input == *input);
    let selecting = now.varies.iter().filter(|new| new.groups.len() != 1 && !is_known_input(&new.input));
    found.extend(selecting.map(|new| format!("now varies on {}", new.input)));
    for session in [false, true]
        .into_iter()
        .filter(|session| if *session { old.session != Session::Never } else { old.anonymous != Anonymous::Never })
    {
        for Dependency { watch, .. } in now.dependencies(session) {
            let known = Vec::from_iter(old.dependencies(session).map(|each| &each.watch));
            let columns = watch.columns.iter().flatten().map(Some).chain([None]);
            let missed = Vec::from_iter(columns.filter(|column| !is_known(&known, watch, *column)));
            let names = Vec::from_iter(missed.iter().flatten().map(|name| &***name)).join(", ");
            let rows = if watch.rows.is_any() { String::new() } else { format!(" where {}", watch.rows) };
            found.extend((!missed.is_empty()).then(|| format!("now depends on {} ({names}){rows}", watch.table)));
        }
    }
    found.into_iter().collect()
}

/// Whether the watches between them see one column of another, or with `None` its rows coming and going.
fn is_known(known: &[&Watch], watch: &Watch, column: Option<&mapping::Name>) -> bool {
    let sees = |other: &&&Watch| {
        let whole = Watch { rows: Filter::Any, ..(**other).clone() };
        whole.covers(&Watch { columns: Some(column.into_iter().cloned().collect()), ..watch.clone() })
    };
    known
        .iter()
        .filter(sees)
        .map(|other| other.rows.clone())
        .reduce(Filter::or)
        .is_some_and(|rows| watch.rows.implies(&rows))
}
