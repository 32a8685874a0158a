//! Which keys does the application write by itself, and with what?

use std::collections::{BTreeMap, BTreeSet};

use mapping::Watch;

use crate::{
    error::Result,
    harness::{
        CLOCK_TICK, Harness,
        group_test::{self, Candidate, Trial},
        mutation::Scope,
        probe::{self, Pages},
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
    let page = [Pages::all_of(subject).only(subject.probed[0])];
    // Groups are first tried apart, so that a key whose absence is slow to mend, as a version's is, slows few probes.
    // Then they pile up, so that two keys that are missed only together cost one of them and not their whole group.
    let mut spare = keys.to_vec();
    for piles_up in [false, true] {
        let keys = std::mem::take(&mut spare);
        let mut groups = Vec::from_iter((!keys.is_empty()).then_some(&keys[..]));
        while let Some(group) = groups.pop() {
            let deleted = [if piles_up { &spare[..] } else { &[] }, group].concat();
            let probed = probe::run(harness, &[&deletion(pairs, scope, &deleted)], &page).await?;
            match group.split_at(group.len() / 2) {
                _ if harness.has_run_out() => return Ok(Rewritten::default()),
                _ if probed.taken == [true] && probed.moved.is_empty() => spare.extend(group),
                ([], _) => {}
                (one, other) => groups.extend([one, other]),
            }
        }
    }
    let deletion = deletion(pairs, scope, &spare);
    let first = left_behind(harness, pairs, &deletion, &page).await?;
    tokio::time::sleep(CLOCK_TICK).await;
    let second = left_behind(harness, pairs, &deletion, &page).await?;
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
    let mut candidates = Vec::from_iter(keys.iter().map(|key| Candidate {
        table: pairs.table.name.clone(),
        name: key.as_str().into(),
        mutations: vec![deletion(pairs, scope, &[key])],
    }));
    for Profile { subject, .. } in profiles {
        let trial = Trial::new(Pages::all_of(subject).only(subject.probed[0]), &candidates, |_| true);
        let inert = group_test::run_one(harness, &candidates, trial).await?.inert;
        candidates = (0..).zip(candidates).filter(|(at, _)| inert.contains(at)).map(|(_, each)| each).collect();
    }
    Ok(candidates.iter().map(|candidate| candidate.name.to_string()).collect())
}

pub fn deletion(pairs: KeyValueTable, scope: &Scope, keys: &[&String]) -> Mutation {
    scope.deletion(&if keys.is_empty() { "FALSE".into() } else { format!("{} IN ({})", pairs.key.sql, literals(keys)) })
}

/// A checksum of each key's values after a deletion, a visit and a login.
async fn left_behind(
    harness: &mut Harness<'_>,
    pairs: KeyValueTable<'_>,
    deletion: &Mutation,
    page: &[Pages<'_>],
) -> Result<BTreeMap<String, String>> {
    if harness.mutate(&[deletion]).await? != [true] {
        return harness.undo().await.map(|()| BTreeMap::new());
    }
    probe::observe(harness.site, page).await;
    harness.site.visitor(Audience::Member).await;
    let (key, value, path) = (&pairs.key.sql, &pairs.value.sql, &pairs.table.path);
    let sums = harness.db().rows(&format!("SELECT {key}, SUM(CRC32({value})) FROM {path} GROUP BY {key}")).await?;
    harness.undo().await?;
    Ok(sums.into_iter().map(|[key, sum]| (key, sum)).collect())
}
