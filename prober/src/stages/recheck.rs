//! With nothing mutated, are the pages still what they were in the survey?

use std::collections::BTreeSet;

use mapping::Pattern;

use crate::{
    error::Result,
    harness::{
        Harness,
        probe::{self, Pages},
    },
    model::subject::Subject,
};

/// The routes of which a page has changed by itself. Their probes may have taken that for a mutation's doing.
pub async fn run(harness: &mut Harness<'_>, subjects: &[Subject<'_>]) -> Result<BTreeSet<Pattern>> {
    let probed = Vec::from_iter(subjects.iter().filter(|subject| !subject.is_members() || subject.personal));
    let moved =
        probe::observe(harness.site, &Vec::from_iter(probed.iter().map(|subject| Pages::all_of(subject)))).await;
    harness.undo().await?;
    Ok(moved.into_keys().map(|at| probed[at].route.clone()).collect())
}
