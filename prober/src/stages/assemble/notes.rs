//! What the operator should know of a mapping: where it is wider than it might be, or rests on less.

use std::collections::{BTreeMap, BTreeSet};

use super::Results;
use crate::{
    model::{profile::Profile, sample::Sample},
    staging::layout::Untested,
};

/// The mapping's notes.
pub fn of(results: &Results) -> Vec<String> {
    let Results { left_out, survey, profiles, findings, restless, resets, .. } = results;
    let mut notes = Vec::from_iter(left_out.clone());
    let late =
        "The time ran out, so what was not tested counts as used. Run the same command again to go on from here.";
    notes.extend(results.unfinished.is_some().then(|| late.to_owned()));
    let mut note = |text: &str, items: BTreeSet<String>| {
        notes.extend((!items.is_empty()).then(|| text.replace("{}", &Vec::from_iter(items).join(", "))));
    };
    let routes = |wanted: fn(&Profile) -> bool| -> BTreeSet<String> {
        profiles.iter().filter(|profile| wanted(profile)).map(|profile| profile.subject.route.to_string()).collect()
    };

    let cached = profiles.iter().flat_map(|profile| &profile.reads).filter(|each| each.cached && !resets);
    note(
        "The application kept what it read from {}. If it keeps it outside the database, give --reset.",
        cached.map(|each| each.read.table.to_string()).collect(),
    );
    let indexed = profiles.iter().map(|profile| profile.subject).filter(|subject| findings.of(subject).is_indexed);
    note(
        "These list rows that no query chose, as from a search index. They watch every such row and last a minute; a \
         [[route]] rule sets another lifetime, and if the application caches the list, give --reset: {}.",
        indexed.map(|subject| subject.route.to_string()).collect(),
    );
    for (why, tables) in unmutated_tables(results) {
        note(&format!("Not mutated, since {why}, so all that is read counts: {{}}."), tables);
    }
    let refused = if results.unfinished.is_some() { BTreeSet::new() } else { findings.refused.clone() };
    note("The server refused a mutation of these, so they count as used: {}.", refused);
    note(
        "These changed during the run with no mutation, so their dependencies may be too wide: {}.",
        restless.iter().map(ToString::to_string).collect(),
    );
    note(
        "A hit does not reach the application, so these writes will no longer be made for each view: {}.",
        lost_writes(profiles),
    );
    let campaigns =
        results.variants.iter().filter(|(_, varied)| varied.as_ref().is_ok_and(|varied| varied.shows_campaigns));
    note(
        "These change with campaign parameters, and a hit is the page without them. If that matters, set \
         `ignored_parameters`: {}.",
        campaigns.map(|(route, _)| route.to_string()).collect(),
    );
    let (dropped, cookies) = (results.visitors.dropped.iter().cloned(), results.visitors.cookies);
    let (given_up, unseen) = dropped.partition(|name| cookies.get(name).is_some());
    note("Shared pages will not set these cookies, so what they are for is given up: {}.", given_up);
    note("No page set these cookies of --drop-cookie; check their spelling: {}.", unseen);
    for (at, host) in results.hosts.iter().enumerate().filter(|_| results.hosts.len() > 1) {
        let is_there =
            |sample: &&Sample| sample.is_real() && sample.variant.host.as_ref() == Some(host).filter(|_| at > 0);
        let absent = profiles
            .iter()
            .map(|profile| profile.subject)
            .filter(|subject| !subject.is_members() && !subject.samples.iter().any(is_there));
        note(
            &format!("No URL of these had a page on {host}. If the live site has some, list one and map again: {{}}."),
            absent.map(|subject| subject.route.to_string()).collect(),
        );
    }
    note("The login needs {}.", findings.login_needs.clone());
    let reading = routes(|profile| profile.subject.untraced || !profile.reads.is_empty());
    let idle = &routes(|profile| profile.subject.is_narrowable()) - &reading;
    note("These made no query; if the application caches data, give --reset: {}.", idle);
    if survey.values().flatten().any(|sample| sample.trace.is_some()) {
        let untraced = routes(|profile| profile.subject.untraced);
        note("These made a statement that could not be followed, so they rest on mutations alone: {}.", untraced);
    } else {
        notes.push("The general log could not be read, so dependencies rest on mutations alone.".into());
    }
    notes
}

/// Each shared route that writes as it renders, with the tables.
fn lost_writes(profiles: &[Profile]) -> BTreeSet<String> {
    let shared = profiles.iter().map(|profile| profile.subject).filter(|subject| !subject.is_members());
    let described = shared.filter_map(|subject| {
        let traces =
            subject.samples.iter().filter(|sample| sample.is_real()).filter_map(|sample| sample.trace.as_ref());
        let tables = BTreeSet::from_iter(traces.flat_map(|trace| &trace.writes).map(|table| &**table));
        (!tables.is_empty()).then(|| format!("to {} by {}", Vec::from_iter(tables).join(" and "), subject.route))
    });
    described.collect()
}

/// The tables that a narrowable subject is handed rows of, beyond the reach of mutations.
fn unmutated_tables(Results { layout, scopes, profiles, .. }: &Results) -> BTreeMap<Untested, BTreeSet<String>> {
    let mut tables = BTreeMap::<_, BTreeSet<_>>::new();
    for table in layout.tables.values() {
        let mut subjects = profiles.iter().map(|profile| profile.subject).filter(|subject| subject.is_narrowable());
        if subjects.any(|subject| subject.fetched(&table.name).is_some() && !scopes.reaches(subject, &table.name)) {
            tables.entry(table.untested.unwrap_or(Untested::TooManyRows)).or_default().insert(table.name.to_string());
        }
    }
    tables
}
