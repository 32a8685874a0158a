//! What moves a page though the log showed no read of it? For an untraced subject that is anything at all, and for
//! a member it is what the login copied into the session.

use std::collections::BTreeSet;

use crate::{
    error::Result,
    harness::{
        Harness,
        group_test::{self, Candidate, Trial},
        scope::Scopes,
    },
    model::{
        findings::{Finding, Findings},
        key_value::KeyValueTable,
        profile::{Profile, RouteRead},
    },
    staging::sql::ALL_ROWS,
};

/// How many mutations of each candidate are tried before a login. A login is slow, and what it copies shows with any.
const MUTATIONS_WITH_LOGIN: usize = 2;

/// Finds what moves these subjects' pages, and what could not be tested. The subjects are all of one audience.
pub async fn run(harness: &mut Harness<'_>, profiles: &[&Profile<'_>]) -> Result<Findings> {
    let (layout, mut findings) = (harness.layout, Findings::default());
    let (profiles, restless) = steady_and_restless(harness, profiles).await?;
    restless.iter().for_each(|profile| findings.of_mut(profile.subject).untested = layout.fields());
    let subjects = Vec::from_iter(profiles.iter().map(|profile| profile.subject));
    let scopes = Scopes::choose(harness, &subjects).await?;
    let all = scopes.iter().flat_map(|scope| scope.table.columns.iter().map(move |column| (scope, column)));
    let columns = Vec::from_iter(all.map(|(scope, column)| Candidate::column(scope, column, ALL_ROWS)));
    let rows = scopes
        .iter()
        .map(|scope| Candidate::rows(scope, vec![scope.deletion(ALL_ROWS), scope.insertion(&BTreeSet::new())]));
    // Deleting a table's rows would hide what mutating its columns does, so the columns go first and alone.
    for mut candidates in [columns, rows.collect()] {
        if subjects.iter().all(|subject| subject.is_members() && !subject.untraced) {
            candidates.iter_mut().for_each(|candidate| candidate.mutations.truncate(MUTATIONS_WITH_LOGIN));
        }
        let trials = profiles.iter().map(|profile @ Profile { subject, .. }| {
            let trial = Trial::new(subject, &candidates, |each| !is_known(profile, findings.of(subject), each));
            if subject.untraced { trial } else { trial.on(subject.probed[0]) }
        });
        let verdicts = group_test::run(harness, &candidates, trials.collect()).await?;
        for (profile, verdict) in profiles.iter().zip(verdicts) {
            findings.login_needs.extend(verdict.broke_login.iter().flat_map(|at| candidates[*at].field()));
            findings.refused.extend(verdict.refused.iter().flat_map(|at| candidates[*at].field()));
            let finding = findings.of_mut(profile.subject);
            for (at, candidate @ Candidate { table, name, .. }) in candidates.iter().enumerate() {
                let fields = match () {
                    _ if verdict.moved.contains(&at) => &mut finding.moved,
                    _ if verdict.inert.contains(&at) || is_known(profile, finding, candidate) => continue,
                    _ => &mut finding.untested,
                };
                fields.entry(table.clone()).or_default().extend((!name.is_empty()).then(|| name.clone()));
            }
        }
    }
    // A key that staging lacks may matter even if none that it has does.
    let mut unknowable = layout.fields();
    unknowable.retain(|name, _| scopes.get(name).is_none() || KeyValueTable::of(&layout.tables[name]).is_some());
    for subject in subjects.iter().filter(|subject| subject.untraced) {
        findings.of_mut(subject).untested.extend(unknowable.clone());
    }
    Ok(findings)
}

/// Sets apart the subjects whose pages move with no mutation, as where a member is shown what they last looked at.
/// Every probe would move those.
async fn steady_and_restless<'p, 'a>(
    harness: &mut Harness<'_>,
    profiles: &[&'p Profile<'a>],
) -> Result<(Vec<&'p Profile<'a>>, Vec<&'p Profile<'a>>)> {
    let trials = Vec::from_iter(profiles.iter().map(|Profile { subject, .. }| {
        let trial = Trial::of_pages(subject);
        if subject.untraced { trial } else { trial.on(subject.probed[0]) }
    }));
    let moved = group_test::observe(harness.site, &Vec::from_iter(&trials)).await.moved;
    harness.undo().await?;
    let restless = BTreeSet::from_iter(moved.into_iter().map(|at| profiles[at].subject.id()));
    Ok(profiles.iter().copied().partition(|each| !each.subject.is_random() && !restless.contains(&each.subject.id())))
}

/// Whether a candidate is a dependency already, and so needs no test.
fn is_known(profile: &Profile, finding: &Finding, Candidate { table, name, .. }: &Candidate) -> bool {
    let names =
        |each: &RouteRead| name.is_empty() || each.read.shown.contains(name) || each.read.steering.contains(name);
    let is_whole = |each: &&RouteRead| !profile.subject.untraced || each.read.rows.is_any();
    profile.reads_of(table).filter(is_whole).any(names) || (name.is_empty() && finding.moved.contains_key(table))
}
