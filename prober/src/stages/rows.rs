//! Do the row filters hold? Rows are inserted and deleted outside them, and no page may move.

use mapping::{Filter, IdList};

use crate::{
    error::Result,
    harness::{
        Harness,
        group_test::{self, Candidate, Trial},
        probe::Pages,
        scope::Scopes,
    },
    model::{findings::Findings, profile::Profile, values::looked_up},
    staging::{
        layout::Table,
        sql::{condition, quoted, spelling},
    },
};

/// Finds the tables in which a subject lists ids by a filter and then fetches them, so that a new row outside that
/// filter moves nothing.
pub async fn insertions(harness: &mut Harness<'_>, scopes: &Scopes<'_>, profiles: &[&Profile<'_>]) -> Result<Findings> {
    let candidates = Vec::from_iter(scopes.iter().map(|scope| {
        let listing = profiles.iter().filter(|profile| lists_then_fetches(profile, scope.table));
        let filters = listing.flat_map(|profile| profile.reads_of(&scope.table.name)).map(|each| &each.read.rows);
        Candidate::rows(scope, vec![scope.insertion(&filters.flat_map(Filter::columns).collect())])
    }));
    let tables = &harness.layout.tables;
    let trials = profiles.iter().map(|profile| {
        Trial::new(Pages::all_of(profile.subject), &candidates, |candidate| {
            lists_then_fetches(profile, &tables[&candidate.table])
        })
    });
    let verdicts = group_test::run(harness, &candidates, trials.collect()).await?;
    let mut findings = Findings::default();
    for (profile, verdict) in profiles.iter().zip(verdicts) {
        findings.of_mut(profile.subject).existing.extend(verdict.inert.iter().map(|at| candidates[*at].table.clone()));
    }
    Ok(findings)
}

/// Deletes the rows outside the filters that follow from `narrowed`, and finds the tables in which that moves a page
/// or is refused.
pub async fn deletions(
    harness: &mut Harness<'_>,
    scopes: &Scopes<'_>,
    profiles: &[&Profile<'_>],
    narrowed: &Findings,
) -> Result<Findings> {
    let mut findings = Findings::default();
    let pages =
        profiles.iter().flat_map(|profile| profile.subject.first_of_each_host().map(move |sample| (profile, sample)));
    for (profile, sample) in Vec::from_iter(pages) {
        let subject = profile.subject;
        let (mut dependencies, parameters) = (narrowed.of(subject).dependencies(profile), profile.parameters(sample));
        for list in profile.id_lists() {
            let ids = ids(harness, list).await?;
            dependencies.iter_mut().for_each(|each| list.bind(&mut each.watch.rows, &ids));
        }
        let candidates = Vec::from_iter(scopes.iter().filter_map(|scope| {
            let own = dependencies.iter().filter(|each| each.watch.table == scope.table.name);
            let rows = own.map(|each| each.bind(&parameters).rows).reduce(Filter::or).filter(|rows| !rows.is_any())?;
            Some(Candidate::rows(scope, vec![scope.deletion(&format!("({}) IS NOT TRUE", condition(&rows)))]))
        }));
        let mut pages = Pages::all_of(subject);
        pages.samples.retain(|other| other.target == sample.target && other.variant.host == sample.variant.host);
        let trial = Trial::new(pages, &candidates, |_| true);
        let verdict = group_test::run_one(harness, &candidates, trial).await?;
        let unconfirmed = verdict.moved.union(&verdict.refused);
        findings.of_mut(subject).unfiltered.extend(unconfirmed.map(|at| candidates[*at].table.clone()));
    }
    Ok(findings)
}

async fn ids(harness: &mut Harness<'_>, list: &IdList) -> Result<Vec<i128>> {
    let schema = quoted(&harness.layout.schemas.main);
    harness.db().run(&format!("USE {schema}")).await?;
    Ok(harness.db().column(&list.query()).await?.iter().filter_map(|id| id.parse().ok()).collect())
}

/// Whether a subject fetches rows only by ids that its own queries listed. An id that stands in the URL, as in
/// `/12-a-title`, can name a row that is yet to come.
fn lists_then_fetches(profile: &Profile, table: &Table) -> bool {
    let (fetches, lists): (Vec<_>, Vec<_>) = profile.reads_of(&table.name).partition(|each| each.by_id);
    let id_is_in_url = profile.subject.samples.iter().filter(|sample| sample.is_real()).all(|sample| {
        let reads = sample.reads().filter(|(read, _)| read.table == table.name);
        let mut ids =
            reads.filter_map(|(read, _)| looked_up(read, table)).flat_map(|(_, ids)| ids).filter_map(spelling);
        let numbers = sample.parameters.values().flat_map(|value| value.split(|c: char| !c.is_ascii_digit()));
        ids.any(|id| numbers.clone().any(|number| number.trim_start_matches('0') == id))
    });
    !fetches.is_empty() && !lists.is_empty() && lists.iter().all(|each| !each.read.rows.is_any()) && !id_is_in_url
}
