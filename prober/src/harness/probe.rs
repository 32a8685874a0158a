//! One probe: some mutations, and a look at which pages they moved.

use std::collections::BTreeMap;

use super::Harness;
use crate::{
    error::Result,
    model::{
        profile::Profile,
        sample::{Audience, Sample},
        subject::Subject,
    },
    site::Site,
    staging::sandbox::Mutation,
    visitor::Visitor,
};

/// Some of a subject's probed pages.
#[derive(Clone)]
pub struct Pages<'a> {
    pub subject: &'a Subject<'a>,
    pub samples: Vec<&'a Sample>,
    /// For members: whether they log in after the mutation, which shows what a login copies. Otherwise they log in
    /// before it, which shows what ends a session too.
    pub logs_in_late: bool,
}

/// By the place of its [`Pages`], the first page that is no longer what it was.
pub type Moved<'a> = BTreeMap<usize, &'a Sample>;

/// What came of a probe.
pub struct Probed<'a> {
    /// For each mutation, whether it was made.
    pub taken: Vec<bool>,
    pub moved: Moved<'a>,
    pub login_failed: bool,
}

impl<'a> Pages<'a> {
    pub fn all_of(subject: &'a Subject<'a>) -> Self {
        Self { subject, samples: subject.probed.clone(), logs_in_late: false }
    }

    /// Only one of them.
    pub fn only(&self, sample: &'a Sample) -> Self {
        Self { samples: vec![sample], ..*self }
    }

    /// That some mutations `moved` a page, or did not.
    fn fact(&self, made: &str, sample: &Sample, moved: bool) -> String {
        let page = (&sample.target, &sample.variant, self.subject.digest(sample));
        format!("{made} {page:?} {} {} {moved}", self.subject.is_members(), self.logs_in_late)
    }
}

/// Makes the mutations, fetches the pages and undoes it all, unless the outcome is known already.
pub async fn run<'a>(harness: &mut Harness<'_>, mutations: &[&Mutation], all: &[Pages<'a>]) -> Result<Probed<'a>> {
    let expected = Vec::from_iter(mutations.iter().map(|each| !harness.memory.knows(("refused", &each.sql))));
    let (known, unknown) = recall(harness, &text(mutations, &expected), all);
    if unknown.iter().all(|pages| pages.samples.is_empty()) || !expected.contains(&true) {
        return Ok(Probed { taken: expected, moved: known, login_failed: false });
    } else if harness.is_out_of_time() {
        return Ok(Probed { taken: vec![false; mutations.len()], moved: Moved::new(), login_failed: false });
    }
    let (site, logs_in_late) = (harness.site, all.iter().any(|pages| pages.logs_in_late));
    let early = if logs_in_late { None } else { member(site, &unknown).await };
    let taken = harness.mutate(mutations).await?;
    let made = text(mutations, &taken);
    let (mut moved, unknown) = recall(harness, &made, all);
    let mut login_failed = false;
    if taken.contains(&true) {
        let member = if logs_in_late { member(site, &unknown).await } else { early };
        login_failed = member.is_none() && has_members(&unknown);
        for (at, sample, has_moved) in fetch(site, &unknown, member).await {
            if !login_failed {
                harness.memory.learn(all[at].fact(&made, sample, has_moved));
            }
            if has_moved {
                moved.entry(at).or_insert(sample);
            }
        }
    }
    harness.undo().await?;
    for (mutation, _) in mutations.iter().zip(&taken).filter(|(_, taken)| !**taken) {
        if !harness.has_run_out() {
            harness.memory.learn(("refused", &mutation.sql));
        }
    }
    Ok(Probed { taken, moved, login_failed: login_failed && logs_in_late })
}

/// Fetches pages as things stand, and compares them with the survey's. Members log in now.
pub async fn observe<'a>(site: &Site, all: &[Pages<'a>]) -> Moved<'a> {
    let seen = fetch(site, all, member(site, all).await).await;
    seen.into_iter().rev().filter(|(.., has_moved)| *has_moved).map(|(at, sample, _)| (at, sample)).collect()
}

/// Sets apart the subjects whose pages move with no mutation, as where a member is shown what they last looked at.
/// Every probe would move those.
pub async fn steady_and_restless<'p, 'a>(
    harness: &mut Harness<'_>,
    profiles: &[&'p Profile<'a>],
    pages: impl Fn(&'a Subject<'a>) -> Pages<'a>,
) -> Result<(Vec<&'p Profile<'a>>, Vec<&'p Profile<'a>>)> {
    let moved = observe(harness.site, &Vec::from_iter(profiles.iter().map(|profile| pages(profile.subject)))).await;
    harness.undo().await?;
    let restless = Vec::from_iter(moved.into_keys().map(|at| profiles[at].subject.id()));
    Ok(profiles.iter().copied().partition(|each| !each.subject.is_random() && !restless.contains(&each.subject.id())))
}

/// A hash of the statements that were made.
fn text(mutations: &[&Mutation], taken: &[bool]) -> String {
    let made = mutations.iter().zip(taken).filter(|(_, taken)| **taken).map(|(mutation, _)| &*mutation.sql);
    format!("{:?}", mapping::digest(0, [], Vec::from_iter(made).join(";").as_bytes(), &[]))
}

/// The pages that these statements are known to move, and those that are still to be fetched.
fn recall<'a>(harness: &Harness, made: &str, all: &[Pages<'a>]) -> (Moved<'a>, Vec<Pages<'a>>) {
    let (mut moved, mut unknown) = (Moved::new(), all.to_vec());
    for (at, pages) in all.iter().enumerate() {
        let is_known = |sample: &Sample, has_moved| harness.memory.knows(pages.fact(made, sample, has_moved));
        moved.extend(pages.samples.iter().find(|sample| is_known(sample, true)).map(|sample| (at, *sample)));
        unknown[at].samples.retain(|sample| !moved.contains_key(&at) && !is_known(sample, false));
    }
    (moved, unknown)
}

fn has_members(all: &[Pages]) -> bool {
    all.iter().any(|pages| pages.subject.is_members() && !pages.samples.is_empty())
}

async fn member(site: &Site, all: &[Pages<'_>]) -> Option<Visitor> {
    if has_members(all) { site.visitor(Audience::Member).await } else { None }
}

/// Each page that was looked at, with the place of its [`Pages`] and whether it moved. With no member, theirs all have.
async fn fetch<'a>(site: &Site, all: &[Pages<'a>], member: Option<Visitor>) -> Vec<(usize, &'a Sample, bool)> {
    let mut seen = Vec::<(usize, &Sample, bool)>::new();
    // Most mutations that move a route move its first page, so the other pages wait for a second wave.
    for wave in [0..1, 1..usize::MAX] {
        let (mut fetched, mut requests) = (Vec::new(), Vec::new());
        for (at, Pages { subject, samples, .. }) in all.iter().enumerate() {
            if seen.iter().any(|(other, _, has_moved)| *other == at && *has_moved) {
                continue;
            }
            for &sample in samples.iter().take(wave.end).skip(wave.start) {
                match if subject.is_members() { member.clone() } else { Some(site.root.stranger()) } {
                    Some(visitor) => {
                        fetched.push((at, sample));
                        requests.push((visitor.asking(&sample.variant), sample.target.as_str()));
                    }
                    None => seen.push((at, sample, true)),
                }
            }
        }
        let is_unmoved = |place: usize, page: &_| {
            let (at, sample) = fetched[place];
            all[at].subject.is_unmoved(sample, page)
        };
        let failed = site.check_all(requests, is_unmoved).await;
        seen.extend(fetched.iter().enumerate().map(|(place, (at, sample))| (*at, *sample, failed.contains(&place))));
    }
    seen
}
