//! The mapping, from all that the other stages found.

mod notes;
mod visitors;

use std::collections::{BTreeMap, BTreeSet};

use mapping::{Footprint, Lookup, Mapping, Name, Pattern, Route, Unused};

pub use self::visitors::Visitors;
use crate::{
    error::{Result, RunError},
    harness::scope::Scopes,
    model::{
        findings::{Finding, Findings, covers},
        pins,
        profile::Profile,
        sample::{Sample, Survey},
        shareable::Variants,
    },
    staging::layout::Layout,
};

/// The seconds that a list from an index lasts, since the index may follow a write by any time.
const INDEX_LIFETIME: u64 = 60;

/// The results of a run's stages.
pub struct Results<'a> {
    pub layout: &'a Layout,
    /// The note of the URLs that were left out.
    pub left_out: Option<String>,
    /// The hosts that were probed, if any was named.
    pub hosts: &'a [String],
    pub visitors: Visitors<'a>,
    pub variants: &'a Variants<'a>,
    pub survey: &'a Survey,
    pub scopes: &'a Scopes<'a>,
    pub profiles: &'a [Profile<'a>],
    pub findings: Findings,
    /// The routes that changed with no mutation.
    pub restless: BTreeSet<Pattern>,
    /// Whether the application's cache was emptied after each mutation.
    pub resets: bool,
    /// How each route's statements are told from others' on a pooled connection.
    pub footprints: BTreeMap<Pattern, Footprint>,
    /// If the run ended early, what the next one need not do again.
    pub unfinished: Option<BTreeSet<String>>,
}

/// Gives the routes their dependencies, and makes the mapping of them.
pub fn run(mut routes: Vec<Route>, results: Results) -> Result<Mapping> {
    let Results { layout, hosts, visitors, survey, profiles, findings, .. } = &results;
    if profiles.iter().all(|profile| profile.reads.is_empty() && findings.of(profile.subject).unseen.is_empty()) {
        return Err(RunError::NoReads);
    }
    // What one page read only on its first render, any may read when the application's own cache is cold.
    let all = survey.values().flatten().filter(|sample| sample.is_strangers()).flat_map(Sample::reads);
    let occasional = BTreeSet::from_iter(all.filter(|(_, seen)| seen.cold).map(|(read, _)| read.kind()));
    for route in &mut routes {
        route.footprint = results.footprints.get(&route.route).cloned();
        for profile in profiles.iter() {
            if profile.subject.route == route.route {
                record(route, profile, findings.of(profile.subject), &occasional, layout);
            }
        }
    }
    Ok(Mapping {
        id_lists: profiles.iter().flat_map(Profile::id_lists).cloned().collect(),
        session_cookies: visitors.session_cookies(),
        hosts: hosts.to_vec(),
        requests_varied: true,
        idle_cookies: visitors.idle_cookies(&routes),
        strangers: visitors.strangers(profiles.iter().map(|profile| profile.subject)),
        connection_per_request: survey.values().flatten().all(Sample::connects_itself),
        tables: layout.fields(),
        renewed: findings.renewed.clone(),
        memos: findings.memos.clone(),
        routes,
        notes: notes::of(&results),
        unfinished: results.unfinished.clone(),
        ..Mapping::default()
    })
}

/// Records one subject in its route. The members' dependencies leave out the strangers', which must be there already.
fn record(route: &mut Route, profile: &Profile, finding: &Finding, occasional: &BTreeSet<u32>, layout: &Layout) {
    let mut depends = finding.dependencies(profile);
    for watch in depends.iter().map(|dependency| &dependency.watch) {
        let columns: BTreeSet<Name> = watch.columns.iter().flatten().cloned().chain(watch.rows.columns()).collect();
        let known = route.evidence.entry(watch.table.clone()).or_default();
        for column in columns {
            let evidence = finding.evidence(profile, &watch.table, &column);
            known.entry(column).and_modify(|known| *known = evidence.max(*known)).or_insert(evidence);
        }
    }
    if finding.is_indexed {
        route.lifetime = Some(route.lifetime.map_or(INDEX_LIFETIME, |known| known.min(INDEX_LIFETIME)));
        route.ages = false;
    }
    let own = profile.subject.samples.iter().flat_map(|sample| sample.reads()).map(|(read, _)| read.kind());
    let kinds = own.chain(occasional.iter().copied());
    if profile.subject.is_members() {
        depends.retain(|dependency| !route.depends.iter().any(|other| covers(other, dependency)));
        (route.session_depends, route.session_unused) = (depends, finding.confirmed_unused());
        if !route.session_unused.is_empty() {
            route.session_reads = kinds.collect();
        }
    } else {
        (route.depends, route.unused) = (depends, finding.confirmed_unused());
        let traces = profile.subject.samples.iter().filter_map(|sample| sample.trace.as_ref());
        let sessions = BTreeSet::from_iter(traces.flat_map(|trace| &trace.session_tables));
        let unread = sessions.into_iter().filter(|table| profile.reads_of(table).next().is_none());
        route.unused.extend(unread.map(|table| Unused { table: table.clone(), columns: None, except: None }));
        route.unused_on = finding.unused_on.clone();
        if !route.unused.is_empty() || !route.unused_on.is_empty() {
            route.reads = kinds.collect();
        }
        if profile.subject.is_narrowable() {
            route.conditional = conditional_tables(&profile.subject.samples, layout);
        }
        route.asks = pins::always_asked(&profile.subject.samples);
        let is_used = |lookup: &Lookup| {
            route.depends.iter().any(|each| each.watch.rows.parameters().contains(&*lookup.parameter))
        };
        route.lookup = profile.family.as_ref().map(|family| family.lookup.clone()).filter(is_used);
    }
}

/// The tables that some real pages do not read at all, and that the others read on every render. Whether a page reads
/// one is then up to its data, and not to a cache.
fn conditional_tables(samples: &[&Sample], layout: &Layout) -> BTreeSet<Name> {
    let reads = || samples.iter().flat_map(|sample| sample.reads());
    let is_conditional = |table: &&Name| {
        let own = || reads().filter(|(read, _)| read.table == **table).map(|(_, seen)| seen);
        // Some caches keep every answer but an empty one.
        let is_telling =
            own().any(|seen| seen.answered) || layout.tables.get(*table).is_some_and(|table| table.rows == 0);
        is_telling
            && own().all(|seen| !seen.cached)
            && samples.iter().any(|sample| sample.is_real() && !sample.tables().contains(table))
    };
    BTreeSet::from_iter(reads().map(|(read, _)| &read.table)).into_iter().filter(is_conditional).cloned().collect()
}
