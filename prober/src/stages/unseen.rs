//! What moves a page though the log showed no read of it? For an untraced subject that is anything at all, and for
//! a member it is what the login copied into the session.

use std::collections::BTreeSet;

use crate::{
    error::Result,
    harness::{
        Harness,
        group_test::{self, Candidate, Trial},
        probe::{self, Pages},
        scope::Scopes,
    },
    model::{
        findings::{Finding, Findings},
        key_value::KeyValueTable,
        profile::{Profile, RouteRead},
        subject::Subject,
    },
    staging::sql::ALL_ROWS,
};

/// How many mutations of each candidate are tried before a login. A login is slow, and what it copies shows with any.
const MUTATIONS_WITH_LOGIN: usize = 2;

/// Finds what moves these subjects' pages, and what could not be tested. The subjects are all of one audience.
pub async fn run(harness: &mut Harness<'_>, profiles: &[&Profile<'_>]) -> Result<Findings> {
    let (layout, mut findings) = (harness.layout, Findings::default());
    let (profiles, restless) = probe::steady_and_restless(harness, profiles, pages).await?;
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
            Trial::new(pages(subject), &candidates, |each| !is_known(profile, findings.of(subject), each))
        });
        let verdicts = group_test::run(harness, &candidates, trials.collect()).await?;
        for (profile, verdict) in profiles.iter().zip(verdicts) {
            findings.login_needs.extend(verdict.broke_login.iter().flat_map(|at| candidates[*at].field()));
            findings.refused.extend(verdict.refused.iter().flat_map(|at| candidates[*at].field()));
            let finding = findings.of_mut(profile.subject);
            for (at, candidate @ Candidate { table, name, .. }) in candidates.iter().enumerate() {
                let fields = match () {
                    _ if verdict.moved.contains(&at) => &mut finding.unseen,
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

/// The pages that are fetched. What a login copies shows in any of them.
fn pages<'a>(subject: &'a Subject<'a>) -> Pages<'a> {
    let all = Pages { logs_in_late: true, ..Pages::all_of(subject) };
    if subject.untraced { all } else { all.only(subject.probed[0]) }
}

/// Whether a candidate is a dependency already, and so needs no test.
fn is_known(profile: &Profile, finding: &Finding, Candidate { table, name, .. }: &Candidate) -> bool {
    let names =
        |each: &RouteRead| name.is_empty() || each.read.shown.contains(name) || each.read.steering.contains(name);
    let is_whole = |each: &&RouteRead| !profile.subject.untraced || each.read.rows.is_any();
    profile.reads_of(table).filter(is_whole).any(names) || (name.is_empty() && finding.unseen.contains_key(table))
}
