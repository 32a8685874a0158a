//! Which keys does the application write by itself, and with what?

use std::collections::{BTreeMap, BTreeSet};

use mapping::Watch;

use crate::{
    error::Result,
    harness::{
        CLOCK_TICK, Harness,
        group_test::{self, Candidate, Trial},
        mutation::Scope,
    },
    model::{key_value::KeyValueTable, profile::Profile, sample::Audience, subject::Subject},
    staging::{sandbox::Mutation, sql::literals},
};

/// The keys that the application writes while it answers a visit or a login.
#[derive(Default)]
pub struct Rewritten {
    /// Keys that had another value after each of two visits.
    pub anew: BTreeSet<String>,
    /// Keys that came back alike after each of two deletions.
    pub alike: BTreeSet<String>,
}

/// Deletes as many of the keys as a subject's page can do without, and sees what a visit and a login leave behind.
pub async fn rewritten(
    harness: &mut Harness<'_>,
    pairs: KeyValueTable<'_>,
    scope: &Scope<'_>,
    subject: &Subject<'_>,
    keys: &[&String],
) -> Result<Rewritten> {
    if keys.is_empty() && harness.site.login.is_none() {
        return Ok(Rewritten::default());
    }
    let trial = Trial::of_pages(subject).on(subject.probed[0]);
    let (mut spare, mut groups) = (Vec::new(), Vec::from_iter((!keys.is_empty()).then_some(keys)));
    while let Some(group) = groups.pop() {
        let is_spare = is_unmoved_by(harness, &deletion(pairs, scope, &[&spare, group].concat()), &trial).await?;
        harness.undo().await?;
        match group.split_at(group.len() / 2) {
            _ if is_spare => spare.extend(group),
            ([], _) => {}
            (one, other) => groups.extend([one, other]),
        }
    }
    let deletion = deletion(pairs, scope, &spare);
    let first = left_behind(harness, pairs, &deletion, &trial).await?;
    tokio::time::sleep(CLOCK_TICK).await;
    let second = left_behind(harness, pairs, &deletion, &trial).await?;
    let (alike, anew): (Vec<_>, Vec<_>) =
        first.iter().filter(|(key, _)| second.contains_key(*key)).partition(|(key, sum)| second[*key] == **sum);
    let alike = alike.into_iter().filter(|(key, _)| spare.contains(key)).map(|(key, _)| key.clone()).collect();
    Ok(Rewritten { anew: anew.into_iter().map(|(key, _)| key.clone()).collect(), alike })
}

/// Of keys that come back alike, the rows of those whose absence no page shows.
pub async fn renewed(
    harness: &mut Harness<'_>,
    pairs: KeyValueTable<'_>,
    scope: &Scope<'_>,
    profiles: &[&Profile<'_>],
    keys: BTreeSet<String>,
) -> Result<Option<Watch>> {
    let (table, keys) = (pairs.table, unmissed(harness, pairs, scope, profiles, keys).await?);
    let columns = table.stored().filter(|column| !column.auto_increment).map(|column| column.name.clone());
    let (columns, rows) = (Some(columns.collect()), pairs.among(&keys, false));
    Ok((!keys.is_empty()).then(|| Watch { columns, rows, ..Watch::table(table.name.clone()) }))
}

/// Those of the keys whose absence no page shows.
pub async fn unmissed(
    harness: &mut Harness<'_>,
    pairs: KeyValueTable<'_>,
    scope: &Scope<'_>,
    profiles: &[&Profile<'_>],
    keys: BTreeSet<String>,
) -> Result<BTreeSet<String>> {
    let candidates = Vec::from_iter(keys.iter().map(|key| Candidate {
        table: pairs.table.name.clone(),
        name: key.as_str().into(),
        mutations: vec![deletion(pairs, scope, &[key])],
    }));
    let subjects = profiles.iter().map(|profile| profile.subject);
    let trials = subjects.map(|subject| Trial::new(subject, &candidates, |_| true).on(subject.probed[0]));
    let verdicts = group_test::run(harness, &candidates, trials.collect()).await?;
    let unmissed =
        keys.into_iter().enumerate().filter(|(at, _)| verdicts.iter().all(|verdict| verdict.inert.contains(at)));
    Ok(unmissed.map(|(_, key)| key).collect())
}

pub fn deletion(pairs: KeyValueTable, scope: &Scope, keys: &[&String]) -> Mutation {
    scope.deletion(&if keys.is_empty() { "FALSE".into() } else { format!("{} IN ({})", pairs.key.sql, literals(keys)) })
}

/// Makes a mutation, leaves it standing, and says whether the server took it and the trial's page is the same.
async fn is_unmoved_by(harness: &mut Harness<'_>, mutation: &Mutation, trial: &Trial<'_>) -> Result<bool> {
    let is_taken = harness.mutate(&[mutation]).await? == [true];
    Ok(is_taken && group_test::observe(harness.site, &[trial]).await.moved.is_empty())
}

/// A checksum of each key's values after a deletion, a visit and a login.
async fn left_behind(
    harness: &mut Harness<'_>,
    pairs: KeyValueTable<'_>,
    deletion: &Mutation,
    trial: &Trial<'_>,
) -> Result<BTreeMap<String, String>> {
    is_unmoved_by(harness, deletion, trial).await?;
    harness.site.visitor(Audience::Member).await;
    let (key, value, path) = (&pairs.key.sql, &pairs.value.sql, &pairs.table.path);
    let sums = harness.db().rows(&format!("SELECT {key}, SUM(CRC32({value})) FROM {path} GROUP BY {key}")).await?;
    harness.undo().await?;
    Ok(sums.into_iter().map(|[key, sum]| (key, sum)).collect())
}
