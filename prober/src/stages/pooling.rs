//! Where connections are pooled, does a request keep to one of them? Pages are fetched all at once, and the reads that
//! only one of them makes must all have come by one connection.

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
    let own_reads = Vec::from_iter(pages.iter().map(|page| {
        let others = pages.iter().filter(|other| !other.is_twin_of(page)).flat_map(|other| other.reads());
        &steady_reads(page) - &others.map(|(read, _)| read).collect()
    }));
    let mut has_shown = false;
    for _ in (0..ROUNDS).filter(|_| is_pooled && own_reads.iter().any(|own| own.len() >= FEWEST_OWN_READS)) {
        if harness.is_out_of_time() {
            break;
        }
        let connections = tracer.fetch_together(harness, &pages).await?.map(|logged| logged.connections);
        let reads_of = |statements: &Vec<_>| -> BTreeSet<Read> {
            statements.iter().flat_map(|statement| tracer.analyze(statement).reads).collect()
        };
        let made = Vec::from_iter(connections.iter().flatten().map(reads_of));
        // For each page, how many of its own reads came by each connection that had any. A worker may have cached some.
        let spread = Vec::from_iter(own_reads.iter().map(|own| {
            let counts = made.iter().map(|made| own.iter().filter(|read| made.contains(**read)).count());
            Vec::from_iter(counts.filter(|count| *count > 0))
        }));
        if spread.iter().any(|counts| counts.len() > 1) {
            has_shown = false;
            break;
        }
        // A staging site with one worker shows nothing of a live one with many.
        let telling = spread.iter().flatten().filter(|count| **count >= FEWEST_OWN_READS).count();
        has_shown |= telling > 1 && made.iter().filter(|made| !made.is_empty()).count() > 1;
    }
    harness.undo().await?;
    let all = subjects.iter().flat_map(|subject| &subject.samples).flat_map(|sample| sample.reads());
    let cached = BTreeSet::from_iter(all.filter(|(_, seen)| seen.cold).map(|(read, _)| read.kind()));
    let shown = subjects.iter().filter(|_| has_shown && !harness.has_run_out());
    Ok(shown.map(|subject| (subject.route.clone(), footprint(subject, &cached))).collect())
}

/// The reads that a page makes on every render.
fn steady_reads(sample: &Sample) -> BTreeSet<&Read> {
    sample.reads().filter(|(_, seen)| !seen.cold).map(|(read, _)| read).collect()
}

/// `cached` are the kinds of read that the application was seen to keep.
fn footprint(subject: &Subject, cached: &BTreeSet<u32>) -> Footprint {
    let real = subject.samples.iter().filter(|sample| sample.is_real());
    let kinds = real.map(|sample| BTreeSet::from_iter(steady_reads(sample).into_iter().map(Read::kind)));
    let mut openers = subject.samples.iter().map(|sample| sample.trace.as_ref()?.opener);
    let first = openers.next().flatten();
    Footprint {
        opener: first.filter(|_| openers.all(|other| other == first)),
        reads: &kinds.reduce(|all, own| &all & &own).unwrap_or_default() - cached,
    }
}
