//! Which values in the pages' queries are constants of the code? `status = 'live'` is. `id IN (67, 66, 65)` and
//! `currency = 'EUR'` may be the same on every page too, but come from data, and are gone once that is mutated.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    error::Result,
    harness::{Harness, scope::Scopes, tracer::Tracer},
    model::{
        sample::Sample,
        subject::Subject,
        values::{Constants, Criterion, agreed, criteria},
    },
    staging::{
        connection::unless_refused,
        layout::{Column, Table},
        sql::literals,
    },
};

/// The most pages that are fetched to see whether a criterion is still made.
const MOST_WITNESSES: usize = 3;

/// The criteria that may be constants, each with some pages that make it.
type Candidates<'a> = BTreeMap<Criterion, Vec<&'a Sample>>;

/// The criteria that pages still make after each cell that holds their value has been mutated.
pub async fn run(
    harness: &mut Harness<'_>,
    tracer: &mut Tracer,
    scopes: &Scopes<'_>,
    subjects: &[Subject<'_>],
) -> Result<Constants> {
    let (layout, mut candidates) = (harness.layout, candidates(harness, subjects));
    let reads = subjects.iter().flat_map(|subject| &subject.samples).flat_map(|sample| sample.reads());
    let sources =
        reads.flat_map(|(read, _)| (&read.shown | &read.steering).into_iter().map(|name| (read.table.clone(), name)));
    for (table, column) in BTreeSet::from_iter(sources) {
        let Some(table) = layout.tables.get(&table) else { continue };
        let Some(column) = table.column(&column) else { continue };
        let held = held(harness, table, column, candidates.keys().map(|each| &each.value).collect()).await?;
        let is_among = |each: &Criterion, values: &[String]| values.contains(&each.value.to_lowercase());
        let mut doubted = BTreeSet::from_iter(candidates.keys().filter(|each| is_among(each, &held)).cloned());
        // Mutating all the values at once may break the pages, so what is still in doubt is then tried alone.
        let alone = held.chunks(1).filter(|_| held.len() > 1);
        for values in [&held[..]].into_iter().chain(alone) {
            if !doubted.iter().any(|each| is_among(each, values)) {
                continue;
            }
            let rows = format!("{} IN ({})", column.sql, literals(values));
            let updates = scopes.get(&table.name).map(|scope| scope.updates(column, &rows)).unwrap_or_default();
            let Some(update) = updates.first() else { break };
            if harness.mutate(&[update]).await? == [true] {
                let tried = doubted.iter().filter(|each| is_among(each, values)).cloned().collect();
                doubted = &doubted - &still_made(harness, tracer, &tried, &candidates).await?;
            }
            harness.undo().await?;
        }
        candidates.retain(|each, _| !doubted.contains(each));
    }
    Ok(candidates.into_keys().collect())
}

/// The plausible criteria on which a route's pages agree. Members' pages give none, since what only they ask for
/// may be the member's name, or the session's key.
fn candidates<'a>(harness: &Harness, subjects: &[Subject<'a>]) -> Candidates<'a> {
    let mut candidates = Candidates::new();
    for subject in subjects.iter().filter(|subject| !subject.is_members() && !subject.is_random()) {
        let agreed = agreed(&subject.samples).into_iter().flat_map(|((read, column), values)| {
            values.into_iter().map(move |value| Criterion { table: read.table.clone(), column: column.clone(), value })
        });
        let mut makers = BTreeMap::<_, Vec<&Sample>>::new();
        for sample in &subject.samples {
            let own = BTreeSet::from_iter(sample.reads().flat_map(|(read, _)| criteria(read)));
            own.into_iter().for_each(|criterion| makers.entry(criterion).or_default().push(sample));
        }
        for criterion in BTreeSet::from_iter(agreed) {
            let (makers, text) = (&makers[&criterion], criterion.value.to_lowercase());
            let is_from_request = harness.site.root.is_named_in(&text)
                || makers[0].parameters.iter().any(|(name, given)| {
                    let given_to_all = makers.iter().all(|sample| sample.parameters.get(name) == Some(given));
                    given_to_all && (text.contains(&given.to_lowercase()) || given.to_lowercase().contains(&text))
                });
            let table = harness.layout.tables.get(&criterion.table);
            if !is_from_request && table.is_some_and(|table| is_plausible(&criterion, table)) {
                candidates.entry(criterion).or_default().push(makers[0]);
            }
        }
    }
    candidates
}

/// Whether a value is a word, or a small number that is not an id. Longer numbers, and so dates and hashes, are taken
/// for data.
fn is_plausible(Criterion { column, value, .. }: &Criterion, table: &Table) -> bool {
    let digit = |byte: &u8| byte.is_ascii_digit();
    match value.as_bytes() {
        [only] if digit(only) => !column.ends_with("id") && table.column(column).is_some_and(|column| !column.primary),
        bytes => !bytes.last().is_some_and(digit) && !bytes.windows(2).any(|pair| pair.iter().all(digit)),
    }
}

/// Those of the values that a column holds, in lower case; all that it could hold, if the server refuses to say.
/// The empty text is left out, since it says nothing of where it came from.
async fn held(
    harness: &mut Harness<'_>,
    table: &Table,
    column: &Column,
    mut values: BTreeSet<&String>,
) -> Result<Vec<String>> {
    values.retain(|value| match column.is_integer() {
        true => value.parse::<u8>().is_ok(),
        false => !value.is_empty() && (column.is_text() || column.data_type == "enum"),
    });
    if values.is_empty() {
        return Ok(Vec::new());
    }
    let asked = format!("SELECT DISTINCT {0} FROM {1} WHERE {0} IN ({2})", column.sql, table.path, literals(&values));
    let found = unless_refused(harness.db().column(&asked).await)?;
    let found = found.unwrap_or_else(|| values.into_iter().cloned().collect());
    Ok(found.iter().map(|value| value.trim_end().to_lowercase()).collect())
}

/// Those of the tried criteria that some page still makes.
async fn still_made(
    harness: &mut Harness<'_>,
    tracer: &mut Tracer,
    tried: &BTreeSet<Criterion>,
    candidates: &Candidates<'_>,
) -> Result<BTreeSet<Criterion>> {
    let (mut made, mut fetched) = (BTreeSet::new(), BTreeSet::new());
    for criterion in tried {
        for witness in candidates[criterion].iter().take(MOST_WITNESSES) {
            if !made.contains(criterion) && fetched.insert((&witness.target, &witness.variant)) {
                harness.site.reset_cache().await?;
                made.extend(tracer.criteria(harness, witness).await?);
            }
        }
    }
    Ok(&made & tried)
}
