//! Whether strangers may share a route's pages. Several stages judge that in turn, each from the last one's verdicts.

use std::collections::BTreeMap;

use mapping::{Pattern, variation::Variation};

use super::{fault::Fault, masking::Masking, sample::Sample};
use crate::staging::layout::Layout;

/// The statuses with which the server stores a mapped page.
pub const STORED: [u16; 6] = [200, 301, 302, 308, 404, 410];

/// The verdict on each route.
pub type Verdicts<'a> = BTreeMap<&'a Pattern, Result<Shareable<'a>, Fault>>;

/// A route whose pages are the same for all strangers.
#[derive(Clone)]
pub struct Shareable<'a> {
    /// The strangers' samples that the server could store. One at least is real.
    pub samples: Vec<&'a Sample>,
    pub masking: Masking,
    /// What its pages hand to each stranger, so that sharing takes `--share-forms`. It completes the word "it".
    pub handout: Option<String>,
}

/// How a shareable route's pages follow the request.
pub struct Varied {
    pub varies: Vec<Variation>,
    /// Samples of each group that `varies` lists, but for the plain one.
    pub samples: Vec<Sample>,
    /// The route's masking, with the noise and tokens of those samples too.
    pub masking: Masking,
    /// Whether campaign parameters change a page.
    pub shows_campaigns: bool,
}

/// What varying the requests showed of each shareable route.
pub type Variants<'a> = BTreeMap<&'a Pattern, Result<Varied, Fault>>;

/// Fails if these real pages all read a schema that was not probed. Other applications on the server are in the log
/// too, but not during every page.
pub fn check_schemas(real: &[&Sample], layout: &Layout) -> Result<(), Fault> {
    let reads = real.iter().take(1).flat_map(|first| first.reads());
    let mut elsewhere = reads.filter(|(read, seen)| !seen.cold && !layout.tables.contains_key(&read.table));
    match elsewhere.find(|(read, _)| real.iter().all(|sample| sample.tables().contains(&read.table))) {
        Some((read, _)) => Err(Fault::Elsewhere(read.table.to_string())),
        None => Ok(()),
    }
}
