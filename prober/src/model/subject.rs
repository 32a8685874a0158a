//! Subjects: the things whose dependencies are to be found.

use std::collections::{BTreeMap, BTreeSet};

use mapping::{Filter, Name, Pattern};

use super::{
    masking::Masking,
    sample::{Audience, Sample},
    values::skeleton,
};
use crate::visitor::{Page, Variant};

/// The most of staging's URLs of a route that are fetched after a mutation, with one kind of request.
const MOST_PROBED: usize = 4;

/// What tells one subject from another.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct SubjectId {
    pub route: Pattern,
    pub audience: Audience,
}

/// One route as one audience sees it, if the server could store that.
pub struct Subject<'a> {
    pub route: Pattern,
    pub audience: Audience,
    /// Whether it is the members', and they see other pages than strangers do.
    pub personal: bool,
    /// Whether it is the members', and its headers forbid storing it.
    pub is_marked: bool,
    /// Whether it may make reads that the general log did not show.
    pub untraced: bool,
    pub samples: Vec<&'a Sample>,
    /// The samples that are fetched after a mutation: some of each variant, the plain request's first.
    pub probed: Vec<&'a Sample>,
    pub masking: Masking,
    /// Each probed sample's digest, by its variant and target.
    digests: BTreeMap<&'a Variant, BTreeMap<&'a str, [u8; 16]>>,
}

impl<'a> Subject<'a> {
    /// `samples` are all of one audience, and include a real page.
    pub fn new(route: &Pattern, samples: Vec<&'a Sample>, masking: Masking, members_differ: bool) -> Self {
        let untraced = samples.iter().any(|sample| sample.trace.as_ref().is_none_or(|trace| trace.opaque));
        let mut probed = Vec::<&'a Sample>::new();
        for variant in BTreeSet::from_iter(samples.iter().map(|sample| &sample.variant)) {
            let own = Vec::from_iter(samples.iter().copied().filter(|sample| sample.variant == *variant));
            let fewest = if variant.is_plain() { 2 } else { 1 };
            probed.extend(richest(&own, if untraced { MOST_PROBED } else { fewest }));
        }
        probed.extend(samples.iter().filter(|sample| sample.made_up));
        // A variant may be a redirect, or an error page with data of its own.
        for sample in samples.iter().filter(|sample| !sample.variant.is_plain()) {
            if probed.iter().all(|other| other.variant != sample.variant) {
                probed.push(sample);
            }
        }
        let mut digests = BTreeMap::<_, BTreeMap<_, _>>::new();
        for &sample in &probed {
            digests.entry(&sample.variant).or_default().insert(sample.target.as_str(), masking.digest(&sample.page));
        }
        let audience = samples[0].audience;
        let personal = audience == Audience::Member && members_differ;
        Self { route: route.clone(), audience, personal, is_marked: false, untraced, samples, probed, masking, digests }
    }

    pub fn id(&self) -> SubjectId {
        SubjectId { route: self.route.clone(), audience: self.audience }
    }

    pub fn is_members(&self) -> bool {
        self.audience == Audience::Member
    }

    /// Whether it is the members' own, is stored, and has all its reads known. Probes find what such a subject leaves
    /// unused, but do not narrow its rows.
    pub fn is_prunable(&self) -> bool {
        self.personal && !self.is_marked && !self.untraced
    }

    /// Whether it is the strangers', steady, and with all its reads known. Probes narrow only such a subject's rows.
    pub fn is_narrowable(&self) -> bool {
        !self.is_members() && !self.untraced && !self.is_random()
    }

    /// Whether its pages differ at random, so that no mutation can be seen to move them.
    pub fn is_random(&self) -> bool {
        self.masking.is_random()
    }

    /// Whether a render of a probed sample is, but for noise, what it was in the survey.
    pub fn is_unmoved(&self, sample: &Sample, page: &Page) -> bool {
        self.digest(sample) == Some(&self.masking.digest(page))
    }

    /// What a probed sample was in the survey.
    pub fn digest(&self, sample: &Sample) -> Option<&[u8; 16]> {
        self.digests.get(&sample.variant)?.get(sample.target.as_str())
    }

    /// For each host, the first of its probed pages.
    pub fn first_of_each_host(&self) -> impl Iterator<Item = &'a Sample> {
        let mut hosts = BTreeSet::new();
        self.probed.iter().copied().filter(move |&sample| sample.is_real() && hosts.insert(&sample.variant.host))
    }

    /// The rows of a table that the probed pages may have been handed.
    pub fn fetched(&self, table: &Name) -> Option<Filter> {
        let reads = self.probed.iter().flat_map(|sample| sample.reads()).map(|(read, _)| read);
        let shown = reads.filter(|read| read.table == *table && !read.shown.is_empty());
        shown.map(|read| read.rows.clone()).reduce(Filter::or)
    }
}

/// Chooses the real samples that teach the most, and at least `fewest`. A page comes first if its queries gave rows where those of the others gave none, as
/// a post with comments does.
pub fn richest<'a>(samples: &[&'a Sample], fewest: usize) -> Vec<&'a Sample> {
    let answered = |sample: &Sample| -> BTreeSet<_> {
        sample.reads().filter(|(_, seen)| seen.answered).map(|(read, _)| skeleton(read)).collect()
    };
    let real = samples.iter().filter(|sample| sample.is_real());
    let mut rest = Vec::from_iter(real.map(|sample| (*sample, answered(sample))));
    let (mut chosen, mut covered) = (Vec::new(), BTreeSet::new());
    while chosen.len() < MOST_PROBED {
        let gains = rest.iter().map(|(_, answered)| answered.difference(&covered).count()).enumerate();
        let Some((at, gain)) = gains.max_by_key(|(_, gain)| *gain) else { break };
        if gain == 0 && chosen.len() >= fewest {
            break;
        }
        let (sample, answered) = rest.remove(at);
        chosen.push(sample);
        covered.extend(answered);
        // Ties go to the last, so the next comes from the other end.
        rest.reverse();
    }
    chosen
}
