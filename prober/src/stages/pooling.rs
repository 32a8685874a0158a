//! Where connections are pooled, does a request keep to one of them? Pages are fetched all at once, and each one's reads
//! must all have come by one connection.

use std::collections::{BTreeMap, BTreeSet};

use mapping::{Footprint, Pattern, sql::Read};

use crate::{
    error::Result,
    harness::{Harness, tracer::Tracer},
    model::{sample::Sample, subject::Subject},
};

/// How many pages are fetched at once, and how often.
const AT_ONCE: usize = 8;
const ROUNDS: usize = 3;
/// The fewest reads of its own by which a page shows that it has changed connections.
const FEWEST_OWN_READS: usize = 2;

/// Each route's footprint, if the experiment shows that requests hold their connections.
pub async fn run(
    harness: &mut Harness<'_>,
    tracer: &mut Tracer,
    subjects: &[&Subject<'_>],
) -> Result<BTreeMap<Pattern, Footprint>> {
    let traces = || subjects.iter().flat_map(|subject| &subject.samples).filter_map(|sample| sample.trace.as_ref());
    let is_pooled = traces().all(|trace| trace.one_connection) && traces().any(|trace| !trace.own_connection);
    let probed = subjects.iter().flat_map(|subject| subject.probed.iter().copied());
    let mut pages = Vec::from_iter(probed.filter(|sample| sample.is_real() && sample.variant.is_plain()));
    pages.sort_by_key(|sample| std::cmp::Reverse(steady_reads(sample).len()));
    pages.truncate(AT_ONCE);
    let is_telling = |page: &&&Sample| {
        let others = pages.iter().filter(|other| !other.is_twin_of(page)).flat_map(|other| steady_reads(other));
        steady_reads(page).difference(&others.collect()).count() >= FEWEST_OWN_READS
    };
    let (mut holds, mut has_shown) = (is_pooled && pages.iter().filter(is_telling).count() > 1, false);
    for _ in 0..ROUNDS {
        if !holds || harness.is_out_of_time() {
            break;
        }
        let connections = tracer.fetch_together(harness, &pages).await?.map(|logged| logged.connections);
        let reads_of = |statements: &Vec<_>| -> BTreeSet<Read> {
            statements.iter().flat_map(|statement| tracer.analyze(statement).reads).collect()
        };
        let reads = Vec::from_iter(connections.iter().flatten().map(reads_of));
        holds = pages
            .iter()
            .all(|page| reads.iter().any(|made| steady_reads(page).iter().all(|read| made.contains(*read))));
        // A staging site with one worker shows nothing of a live one with many.
        has_shown |= reads.iter().filter(|made| !made.is_empty()).count() > 1;
    }
    harness.undo().await?;
    let shown = subjects.iter().filter(|_| holds && has_shown && !harness.has_run_out());
    Ok(shown.map(|subject| (subject.route.clone(), footprint(subject))).collect())
}

/// The reads that a page makes on every render.
fn steady_reads(sample: &Sample) -> BTreeSet<&Read> {
    sample.reads().filter(|(_, seen)| !seen.cached).map(|(read, _)| read).collect()
}

fn footprint(subject: &Subject) -> Footprint {
    let real = subject.samples.iter().filter(|sample| sample.is_real());
    let kinds = real.map(|sample| BTreeSet::from_iter(steady_reads(sample).into_iter().map(Read::kind)));
    let mut openers = subject.samples.iter().map(|sample| sample.trace.as_ref()?.opener);
    let first = openers.next().flatten();
    Footprint {
        opener: first.filter(|_| openers.all(|other| other == first)),
        reads: kinds.reduce(|all, own| &all & &own).unwrap_or_default(),
    }
}
