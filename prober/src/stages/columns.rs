//! Which of the columns that a route is handed do its pages use, and in which rows?

use std::collections::{BTreeMap, BTreeSet};

use mapping::{Filter, Name, Unused};

use crate::{
    error::Result,
    harness::{
        Harness,
        group_test::{self, Candidate, Trial},
        kinds,
        mutation::Scope,
        probe::Pages,
        scope::Scopes,
    },
    model::{
        findings::Findings,
        key_value::KeyValueTable,
        profile::{Profile, RouteRead},
        values::Constants,
    },
    staging::sql::{ALL_ROWS, condition, literal, quoted},
};

/// Finds the columns that move each subject's pages, and those that are unused.
pub async fn run(
    harness: &mut Harness<'_>,
    scopes: &Scopes<'_>,
    profiles: &[&Profile<'_>],
    constants: &Constants,
) -> Result<Findings> {
    // In a key-value table, keys are tested instead.
    let plain = Vec::from_iter(scopes.iter().filter(|scope| KeyValueTable::of(scope.table).is_none()));
    let columns = plain.iter().flat_map(|scope| scope.table.columns.iter().map(move |column| (scope, column)));
    let candidates = Vec::from_iter(columns.map(|(scope, column)| Candidate::column(scope, column, ALL_ROWS)));
    let trials = profiles.iter().map(|profile| {
        Trial::new(Pages::all_of(profile.subject), &candidates, |Candidate { table, name, .. }| {
            let shows = |each: &RouteRead| each.tried && each.read.shown.contains(name);
            scopes.reaches(profile.subject, table) && !profile.steers(table, name) && profile.reads_of(table).any(shows)
        })
    });
    let verdicts = group_test::run(harness, &candidates, trials.collect()).await?;
    let mut findings = Findings::default();
    findings
        .refused
        .extend(verdicts.iter().flat_map(|verdict| &verdict.refused).flat_map(|at| candidates[*at].field()));
    for scope in plain {
        let table = scope.table;
        let kinds = kinds::columns(harness, table, constants).await?;
        let names = |places: &BTreeSet<usize>| -> BTreeSet<Name> {
            let own = places.iter().map(|at| &candidates[*at]).filter(|candidate| candidate.table == table.name);
            own.map(|candidate| candidate.name.clone()).collect()
        };
        for (profile, verdict) in profiles.iter().zip(&verdicts) {
            let (inert, moved) = (names(&verdict.inert), names(&verdict.moved));
            if inert.is_empty() && moved.is_empty() {
                continue;
            }
            let fetched = condition(&profile.subject.fetched(&table.name).unwrap_or_default());
            let unmet = kinds::unmet(harness, table, &kinds, &fetched).await?;
            let pinned = pinned_columns(harness, profile, scope, &moved).await?;
            let is_used = |table: &Name| verdict.moved.iter().any(|at| candidates[*at].table == *table);
            let everywhere = inert.iter().map(|column| (column, None));
            let mut unused = BTreeMap::<Option<Filter>, BTreeSet<Name>>::new();
            for (column, own_rows) in everywhere.chain(pinned.iter().map(|(column, rows)| (column, Some(rows)))) {
                let untried = profile
                    .reads_of(&table.name)
                    .filter(|each| may_use(each, column, &inert, &moved, each.joined.iter().any(is_used)));
                let untried = untried.map(|each| each.narrow(each.read.rows.clone()));
                let except = untried.chain(unmet.iter().chain(own_rows).cloned());
                unused.entry(except.reduce(Filter::or)).or_default().insert(column.clone());
            }
            unused.remove(&Some(Filter::Any));
            let entry = |(except, columns)| Unused { table: table.name.clone(), columns: Some(columns), except };
            let finding = findings.of_mut(profile.subject);
            finding.unused.extend(unused.into_iter().map(entry));
            finding.moved.insert(table.name.clone(), moved);
        }
    }
    Ok(findings)
}

/// Those of the moved columns that count only in the rows that the URL names, each with those rows: a post's text, but
/// not the titles in the list beside it. With the column mutated in all other rows, no page may move.
async fn pinned_columns(
    harness: &mut Harness<'_>,
    profile: &Profile<'_>,
    scope: &Scope<'_>,
    moved: &BTreeSet<Name>,
) -> Result<Vec<(Name, Filter)>> {
    let table = scope.table;
    let pin = profile.pins().into_iter().find(|pin| pin.table == table.name && profile.subject.is_narrowable());
    let Some(pin) = pin else { return Ok(Vec::new()) };
    let rows = pin.filter();
    let wider = profile.reads_of(&table.name).filter(|each| !each.read.rows.implies(&rows));
    let mut pinned = moved & &wider.flat_map(|each| each.read.shown.iter().cloned()).collect();
    for sample in &profile.subject.probed {
        let others = |own: String| format!("NOT ({} <=> {})", quoted(&pin.column), literal(&own));
        let outside = pin.value(&profile.parameters(sample)).map_or(ALL_ROWS.into(), others);
        let columns = pinned.iter().filter_map(|name| table.column(name));
        let candidates = Vec::from_iter(columns.map(|column| Candidate::column(scope, column, &outside)));
        let trial = Trial::new(Pages::all_of(profile.subject).only(sample), &candidates, |_| true);
        let verdict = group_test::run_one(harness, &candidates, trial).await?;
        pinned = verdict.inert.iter().map(|at| candidates[*at].name.clone()).collect();
    }
    Ok(pinned.into_iter().map(|column| (column, rows.clone())).collect())
}

/// Whether a read's rows may have a use for a column that no mutation could show. A query that found nothing may
/// lead to others once it finds something, and one whose answer moved no page may matter in other circumstances.
/// `is_join_used` is whether another table's part of that answer did move one.
fn may_use(
    each: &RouteRead,
    column: &Name,
    inert: &BTreeSet<Name>,
    moved: &BTreeSet<Name>,
    is_join_used: bool,
) -> bool {
    let shown = &each.read.shown;
    match each.tried {
        false => each.real || shown.contains(column),
        true => {
            !each.lookup
                && !is_join_used
                && shown.contains(column)
                && !shown.is_disjoint(inert)
                && shown.is_disjoint(moved)
        }
    }
}
