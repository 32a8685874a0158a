//! Which pages fetch a memo and make no use of what it holds? A memo that is mutated itself is merely computed again.
//! So it is deleted, and the tables that it is then computed from are mutated instead.

use std::collections::BTreeSet;

use mapping::sql::Read;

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

/// How many mutations are tried of each column that the memo is handed.
const ROUNDS: usize = 2;

/// The places of the subjects whose pages stay as they are while the memo comes out otherwise.
pub async fn unused_by(
    harness: &mut Harness<'_>,
    scopes: &Scopes<'_>,
    pairs: KeyValueTable<'_>,
    memo: &String,
    subjects: &[&Subject<'_>],
) -> Result<Vec<usize>> {
    let asks = |sample: &&Sample| sample.reads().flat_map(|(read, _)| criteria(read)).any(|each| each.value == *memo);
    let readers = subjects.iter().enumerate().filter(|(_, subject)| subject.probed.iter().any(asks));
    let mut unmoved = Vec::from_iter(readers.map(|(at, subject)| (at, Pages::all_of(subject))));
    let witness = unmoved.iter().find_map(|(_, pages)| Some([pages.only(pages.samples.iter().copied().find(asks)?)]));
    let (Some(witness), Some(scope)) = (witness, scopes.get(&pairs.table.name)) else { return Ok(Vec::new()) };
    let gone = deletion(pairs, scope, &[memo]);
    let sources = sources(harness, pairs, &gone, witness[0].samples[0]).await?;
    let Some(rounds) = mutations(scopes, &sources).filter(|_| !sources.is_empty()) else { return Ok(Vec::new()) };
    let (value, path, key) = (&pairs.value.sql, &pairs.table.path, &pairs.key.sql);
    let checksum = format!("SELECT CRC32({value}) FROM {path} WHERE {key} = {}", literal(memo));
    // The first two rounds mutate nothing: a memo that differs by itself would prove nothing.
    let mut values = Vec::new();
    for round in [Vec::new(), Vec::new()].iter().chain(&rounds) {
        if harness.mutate(&Vec::from_iter(round.iter().chain([&gone]))).await?.contains(&false) {
            return harness.undo().await.map(|()| Vec::new());
        }
        probe::observe(harness.site, &witness).await;
        values.push(harness.db().column(&checksum).await?);
        let pages = unmoved.iter().map(|(_, pages)| pages.clone()).filter(|_| !round.is_empty());
        let moved = probe::observe(harness.site, &Vec::from_iter(pages)).await;
        harness.undo().await?;
        unmoved = (0..).zip(unmoved).filter(|(at, _)| !moved.contains_key(at)).map(|(_, each)| each).collect();
        if unmoved.is_empty() || values.get(1).is_some_and(|second| *second != values[0]) {
            return Ok(Vec::new());
        }
    }
    let has_changed = values.iter().any(|value| *value != values[0] && !value.is_empty());
    Ok(unmoved.into_iter().map(|(at, _)| at).filter(|_| has_changed).collect())
}

/// The reads of other tables that a page makes only when the memo is gone. Empty if that cannot be seen.
async fn sources(
    harness: &mut Harness<'_>,
    pairs: KeyValueTable<'_>,
    gone: &Mutation,
    sample: &Sample,
) -> Result<Vec<Read>> {
    if harness.is_out_of_time() {
        return Ok(Vec::new());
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
    Ok(reads)
}

/// The mutations of each round: of the columns that are handed over, of those that steer, and of the rows as such.
/// `None` unless all rows of every source can be mutated.
fn mutations(scopes: &Scopes, sources: &[Read]) -> Option<Vec<Vec<Mutation>>> {
    let (mut shown, mut steering, mut rows) = (vec![Vec::new(); ROUNDS], Vec::new(), Vec::new());
    for table in BTreeSet::from_iter(sources.iter().map(|read| &read.table)) {
        let scope = scopes.get(table).filter(|scope| scope.rows == ALL_ROWS)?;
        let reads = || sources.iter().filter(|read| read.table == *table);
        let pairs = KeyValueTable::of(scope.table);
        for column in scope.table.columns.iter().filter(|column| !column.primary) {
            let updates = scope.updates(column, ALL_ROWS);
            // A value that has lost its key would be no part of the memo at all.
            let is_key = pairs.is_some_and(|pairs| pairs.value.name != column.name);
            if !is_key && reads().any(|read| read.shown.contains(&column.name)) {
                shown.iter_mut().zip(updates).for_each(|(round, update)| round.push(update));
            } else if reads().any(|read| read.steering.contains(&column.name)) {
                steering.extend(updates.into_iter().next());
            }
        }
        rows.push(scope.deletion(ALL_ROWS));
    }
    Some(shown.into_iter().chain([steering, rows]).filter(|round| !round.is_empty()).collect())
}
