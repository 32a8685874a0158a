//! Which pages fetch a memo and make no use of what it holds? A memo that is mutated itself is merely computed again.
//! So it is deleted, and the tables that it is then computed from are mutated instead.

use std::collections::BTreeSet;

use mapping::Name;

use super::renewal::deletion;
use crate::{
    error::Result,
    harness::{
        Harness,
        probe::{self, Pages},
        scope::Scopes,
        tracer::Tracer,
    },
    model::{key_value::KeyValueTable, sample::Sample, subject::Subject, values::criteria},
    staging::{
        sandbox::Mutation,
        sql::{ALL_ROWS, literal},
    },
};

/// How many mutations of each column are tried, and on how many pages of a subject.
const ROUNDS: usize = 2;
const PAGES: usize = 2;

/// The places of the subjects whose pages stay as they are while the memo comes out otherwise.
pub async fn unused_by(
    harness: &mut Harness<'_>,
    scopes: &Scopes<'_>,
    pairs: KeyValueTable<'_>,
    memo: &String,
    subjects: &[&Subject<'_>],
) -> Result<Vec<usize>> {
    let asks = |sample: &&Sample| sample.reads().flat_map(|(read, _)| criteria(read)).any(|each| each.value == *memo);
    let pages = subjects.iter().enumerate().map(|(at, subject)| {
        let mut pages = Pages::all_of(subject);
        pages.samples = pages.samples.into_iter().filter(|sample| sample.is_real()).filter(asks).take(PAGES).collect();
        (at, pages)
    });
    let mut unmoved = Vec::from_iter(pages.filter(|(_, pages)| !pages.samples.is_empty()));
    let (Some((_, first)), Some(scope)) = (unmoved.first(), scopes.get(&pairs.table.name)) else {
        return Ok(Vec::new());
    };
    let gone = deletion(pairs, scope, &[memo]);
    let sources = sources(harness, pairs, &gone, first.samples[0]).await?;
    let Some(rounds) = mutations(scopes, &sources).filter(|_| !sources.is_empty()) else { return Ok(Vec::new()) };
    let mut values = BTreeSet::new();
    for round in [Vec::new()].iter().chain(&rounds) {
        if harness.mutate(&Vec::from_iter(round.iter().chain([&gone]))).await?.contains(&false) {
            unmoved.clear();
        }
        let moved = probe::observe(harness.site, &Vec::from_iter(unmoved.iter().map(|(_, pages)| pages.clone()))).await;
        let (value, path, key) = (&pairs.value.sql, &pairs.table.path, &pairs.key.sql);
        let sum =
            harness.db().column(&format!("SELECT CRC32({value}) FROM {path} WHERE {key} = {}", literal(memo))).await?;
        harness.undo().await?;
        values.extend(sum);
        unmoved = (0..).zip(unmoved).filter(|(at, _)| !moved.contains_key(at)).map(|(_, each)| each).collect();
        if unmoved.is_empty() {
            break;
        }
    }
    Ok(unmoved.into_iter().map(|(at, _)| at).filter(|_| values.len() > 1).collect())
}

/// The fields of other tables that a page is handed only when the memo is gone. Empty if that cannot be seen.
async fn sources(
    harness: &mut Harness<'_>,
    pairs: KeyValueTable<'_>,
    gone: &Mutation,
    sample: &Sample,
) -> Result<BTreeSet<(Name, Name)>> {
    if harness.is_out_of_time() {
        return Ok(BTreeSet::new());
    }
    let (mut tracer, visitor) = (Tracer::start(harness).await?, harness.site.root.stranger().asking(&sample.variant));
    // The first render makes the other memos that staging lacks.
    tracer.fetch(harness, &visitor.stranger(), &sample.target).await?;
    let (_, steady) = tracer.fetch(harness, &visitor.stranger(), &sample.target).await?;
    harness.mutate(&[gone]).await?;
    let (_, without) = tracer.fetch(harness, &visitor.stranger(), &sample.target).await?;
    let (steady, mut reads) = (tracer.reads(steady.as_ref()), tracer.reads(without.as_ref()));
    harness.undo().await?;
    tracer.stop(harness).await?;
    reads.retain(|read| read.table != pairs.table.name && !steady.contains(read));
    Ok(reads.iter().flat_map(|read| read.shown.iter().map(|column| (read.table.clone(), column.clone()))).collect())
}

/// The mutations of each round. `None` unless all rows of every source can be mutated.
fn mutations(scopes: &Scopes, sources: &BTreeSet<(Name, Name)>) -> Option<Vec<Vec<Mutation>>> {
    let mut rounds = vec![Vec::new(); ROUNDS];
    for (table, column) in sources {
        let scope = scopes.get(table).filter(|scope| scope.rows == ALL_ROWS)?;
        // A value that has lost its key would be no part of the memo at all.
        let is_key = KeyValueTable::of(scope.table).is_some_and(|pairs| pairs.value.name != *column);
        let column = scope.table.column(column).filter(|column| !is_key && !column.primary);
        let updates = column.into_iter().flat_map(|column| scope.updates(column, ALL_ROWS));
        rounds.iter_mut().zip(updates).for_each(|(round, update)| round.push(update));
    }
    Some(rounds)
}
