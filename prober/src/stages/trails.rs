//! Where one part of a page uses a column, does another that fetches it too? A post shows the names of its own tags, and
//! not those of the posts in its sidebar. Each fetch's columns are mutated in the rows that it alone is handed.

use std::collections::{BTreeMap, BTreeSet};

use mapping::{Filter, Name, Trail, Unused, UnusedOn, sql::Read};

use crate::{
    error::Result,
    harness::{
        Harness,
        group_test::{self, Candidate, Trial},
        kinds,
        probe::Pages,
        scope::Scopes,
    },
    model::{
        findings::{Finding, Findings},
        key_value::KeyValueTable,
        profile::Profile,
        sample::{Sample, Step},
        values::Constants,
    },
    staging::{layout::count, sql::condition},
};

/// A column of the fetch at the end of a trail.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Field {
    trail: u32,
    table: Name,
    column: Name,
}

/// Finds what each subject's fetches leave unused, of the columns that `narrowed` still counts.
pub async fn run(
    harness: &mut Harness<'_>,
    scopes: &Scopes<'_>,
    profiles: &[&Profile<'_>],
    constants: &Constants,
    narrowed: &Findings,
) -> Result<Findings> {
    // What one route uses is taken to be used by all, which saves them the probes.
    let (mut findings, mut used) = (Findings::default(), BTreeSet::new());
    for (done, profile) in profiles.iter().enumerate() {
        let (subject, mut inert) = (profile.subject, BTreeMap::<Field, Vec<String>>::new());
        let mut needed = BTreeSet::new();
        for &sample in subject.probed.iter().filter(|sample| sample.page.status == 200) {
            let (mut tried, mut candidates) = (Vec::new(), Vec::new());
            for (field, rows) in doubtful(steps(sample), narrowed.of(subject)) {
                let Some(rows) = rows else {
                    needed.insert(field);
                    continue;
                };
                let scope = scopes.get(&field.table).filter(|scope| KeyValueTable::of(scope.table).is_none());
                if let Some(scope) = scope.filter(|_| !used.contains(&field) && scopes.reaches(subject, &field.table))
                    && let Some(column) = scope.table.column(&field.column).filter(|column| !column.primary)
                    && count(harness.db(), &scope.table.path, &rows).await? > 0
                {
                    candidates.push(Candidate::column(scope, column, &rows));
                    tried.push((field, rows));
                }
            }
            let trial = Trial::new(Pages::all_of(subject).only(sample), &candidates, |_| true);
            let verdict = group_test::run_one(harness, &candidates, trial).await?;
            for (at, (field, rows)) in tried.into_iter().enumerate() {
                match verdict.inert.contains(&at) {
                    true => inert.entry(field).or_default().push(rows),
                    false => used.extend([field]),
                }
            }
        }
        inert.retain(|field, _| !used.contains(field) && !needed.contains(field));
        let mut excepts = BTreeMap::new();
        for (field, rows) in inert {
            let table = &harness.layout.tables[&field.table];
            let kinds = kinds::columns(harness, table, constants).await?;
            let unmet = kinds::unmet(harness, table, &kinds, &format!("({})", rows.join(" OR "))).await?;
            excepts.insert(field, unmet.into_iter().reduce(Filter::or));
        }
        excepts.retain(|_, except| *except != Some(Filter::Any));
        let is_used =
            |field: &Field| used.contains(field) || narrowed.of(subject).has_moved(&field.table, &field.column);
        add_orders(&mut excepts, &subject.probed, is_used);
        findings.of_mut(subject).unused_on = safe_in_all(excepts, &subject.samples);
        harness.advance(done + 1, profiles.len());
    }
    Ok(findings)
}

fn steps(sample: &Sample) -> &[Step] {
    sample.trace.as_ref().map_or(&[], |trace| &trace.steps)
}

/// A render's statements in runs, each a statement that is no fetch and the fetches that follow it.
fn runs(steps: &[Step]) -> impl Iterator<Item = &[Step]> {
    steps.chunk_by(|_, next| next.trail.is_some() || next.reads.is_empty())
}

fn reads_of<'a>(steps: &'a [Step], table: &'a Name) -> impl Iterator<Item = (&'a Step, &'a Read)> {
    steps
        .iter()
        .flat_map(move |step| step.reads.iter().filter(move |read| read.table == *table).map(move |read| (step, read)))
}

/// The fields that a render's fetches may not use, each with the condition for the rows that no other statement shows.
/// One that is known to count has none.
fn doubtful(steps: &[Step], finding: &Finding) -> Vec<(Field, Option<String>)> {
    let mut found = Vec::new();
    for (run, step) in runs(steps).flat_map(|run| run.iter().map(move |step| (run, step))) {
        let Some(trail) = step.trail else { continue };
        let is_narrow = |read: &&Read| !read.rows.is_any() && !finding.unfiltered.contains(&read.table);
        for Read { table, shown, steering, rows } in step.reads.iter().filter(is_narrow) {
            for column in shown - steering {
                let chooses_rows = reads_of(run, table).any(|(step, other)| {
                    other.steering.contains(&column) && !step.orders.contains(&(table.clone(), column.clone()))
                });
                let others = reads_of(steps, table)
                    .filter(|(step, other)| step.trail != Some(trail) && other.shown.contains(&column));
                let others = others.map(|(_, other)| other.rows.clone()).reduce(Filter::or);
                let counts = chooses_rows || (others.is_none() && finding.has_moved(table, &column));
                if !finding.unused.iter().any(|unused| unused.lists(table, &column)) {
                    let others = others.as_ref().map_or("FALSE".into(), condition);
                    let rows = (!counts).then(|| format!("({}) AND ({others}) IS NOT TRUE", condition(rows)));
                    found.push((Field { trail, table: table.clone(), column }, rows));
                }
            }
        }
    }
    found
}

/// Adds the order of a fetch that only lists ids for the next one, if no part of that next one is in use.
fn add_orders(unused: &mut BTreeMap<Field, Option<Filter>>, samples: &[&Sample], is_used: impl Fn(&Field) -> bool) {
    for [ordered, next] in samples.iter().flat_map(|sample| steps(sample).array_windows()) {
        let lists_ids = next.is_led && ordered.reads.iter().all(|read| read.shown.is_empty());
        let Some((own, later)) = ordered.trail.zip(next.trail).filter(|_| lists_ids) else { continue };
        let field = |trail, table: &Name, column: &Name| Field { trail, table: table.clone(), column: column.clone() };
        let mut handed =
            next.reads.iter().flat_map(|read| read.shown.iter().map(|column| field(later, &read.table, column)));
        if handed.any(|field| is_used(&field) && !unused.contains_key(&field)) {
            continue;
        }
        for (table, column) in &ordered.orders {
            if let Some(except) = unused.get(&field(later, table, column)).cloned() {
                unused.insert(field(own, table, column), except);
            }
        }
    }
}

/// Those of the fields that no later statement of any sample hands over for use.
fn safe_in_all(mut unused: BTreeMap<Field, Option<Filter>>, samples: &[&Sample]) -> UnusedOn {
    loop {
        let (count, mut columns) = (unused.len(), BTreeMap::<_, BTreeSet<Name>>::new());
        for (Field { trail, table, column }, except) in &unused {
            columns.entry((*trail, table.clone(), except.clone())).or_default().insert(column.clone());
        }
        let mut on = UnusedOn::new();
        for ((trail, table, except), columns) in columns {
            on.entry(trail).or_default().push(Unused { table, columns: Some(columns), except });
        }
        for sample in samples {
            let statements = Vec::from_iter(steps(sample).iter().map(|step| (step.trail, &step.reads[..])));
            for ((own, _), left) in statements.iter().zip(Trail::unused_along(&statements, &on)) {
                let is_left = |Field { table, column, .. }: &Field| left.iter().any(|each| each.lists(table, column));
                unused.retain(|field, _| Some(field.trail) != *own || is_left(field));
            }
        }
        if unused.len() == count {
            return on;
        }
    }
}
