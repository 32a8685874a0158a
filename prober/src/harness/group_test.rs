//! Group testing: mutates many candidates at once, and halves a group only for the subjects that it moved.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use mapping::Name;

use super::{
    Harness,
    mutation::Scope,
    probe::{self, Pages, Probed},
};
use crate::{
    error::Result,
    model::sample::Sample,
    staging::{layout::Column, sandbox::Mutation},
};

/// The trials are run in tiers, each about this many times as large as the one before.
const TIER_GROWTH: usize = 3;

/// One thing that pages may depend on: a column, a key, or a table's rows as such.
pub struct Candidate {
    pub table: Name,
    /// The column or the key; empty for the rows as such.
    pub name: Name,
    /// The ways to mutate it, which are tried in turn.
    pub mutations: Vec<Mutation>,
}

/// The candidates that are to be tested on some pages of a subject.
pub struct Trial<'a> {
    pages: Pages<'a>,
    verdict: Verdict,
}

/// The result of one trial, with candidates by their places. One that is neither `inert` nor `moved` is untested.
#[derive(Default)]
pub struct Verdict {
    /// The server took every mutation of these, and none moved a page.
    pub inert: BTreeSet<usize>,
    pub moved: BTreeSet<usize>,
    /// The server refused a mutation of these, and no other moved a page.
    pub refused: BTreeSet<usize>,
    /// A mutation of each of these alone made the login fail.
    pub broke_login: BTreeSet<usize>,
}

impl Candidate {
    /// A column, in the rows of its table's scope that meet a condition.
    pub fn column(scope: &Scope, column: &Column, rows: &str) -> Self {
        Self { table: scope.table.name.clone(), name: column.name.clone(), mutations: scope.updates(column, rows) }
    }

    /// A table's rows as such.
    pub fn rows(scope: &Scope, mutations: Vec<Mutation>) -> Self {
        Self { table: scope.table.name.clone(), name: "".into(), mutations }
    }

    /// `table.column`, unless it is the rows as such.
    pub fn field(&self) -> Option<String> {
        (!self.name.is_empty()).then(|| format!("{}.{}", self.table, self.name))
    }
}

impl<'a> Trial<'a> {
    /// A trial of the wanted candidates.
    pub fn new(pages: Pages<'a>, candidates: &[Candidate], wanted: impl Fn(&Candidate) -> bool) -> Self {
        let is_tested = |at: &usize| !candidates[*at].mutations.is_empty() && wanted(&candidates[*at]);
        let verdict = Verdict { inert: (0..candidates.len()).filter(is_tested).collect(), ..Verdict::default() };
        Self { pages, verdict }
    }

    /// The candidates in a range that have moved nothing yet, and have a mutation for this round.
    fn undecided(&self, candidates: &[Candidate], range: &Range<usize>, round: usize) -> Vec<usize> {
        self.verdict.inert.range(range.clone()).copied().filter(|at| round < candidates[*at].mutations.len()).collect()
    }
}

/// Runs the trials, and returns their verdicts in the same order. Round `n` makes each candidate's `n`th mutation.
///
/// The first trials are finished first, so put the most visited routes there. What moved those is then tried alone on
/// the later ones, which mostly saves them the halving.
///
/// Variants are fetched only for the candidates that moved no plain page. Most move no variant either, which takes one
/// probe in each round to show.
pub async fn run(harness: &mut Harness<'_>, candidates: &[Candidate], trials: Vec<Trial<'_>>) -> Result<Vec<Verdict>> {
    let (count, mut done) = (trials.len(), 0);
    let mut search = Search { candidates, trials, round: 0, movers: BTreeSet::new() };
    while done < count {
        let tier = Vec::from_iter(done..count.min(TIER_GROWTH * done + 1));
        let (plain, variants): (Vec<_>, Vec<_>) = (search.trials[done..][..tier.len()].iter())
            .map(|trial| trial.pages.samples.iter().partition::<Vec<&Sample>, _>(|sample| sample.variant.is_plain()))
            .unzip();
        for (samples, are_plain) in [(plain, true), (variants, false)] {
            tier.iter().zip(samples).for_each(|(at, samples)| search.trials[*at].pages.samples = samples);
            let with_pages = tier.iter().copied().filter(|at| !search.trials[*at].pages.samples.is_empty());
            search.run_rounds(harness, &Vec::from_iter(with_pages), are_plain).await?;
        }
        done += tier.len();
        if count > 1 {
            harness.advance(done, count);
        }
    }
    let settle = |Trial { verdict, .. }| Verdict {
        inert: &verdict.inert - &verdict.refused,
        refused: &verdict.refused - &verdict.moved,
        ..verdict
    };
    Ok(search.trials.into_iter().map(settle).collect())
}

/// Like [`run`], for a single trial.
pub async fn run_one(harness: &mut Harness<'_>, candidates: &[Candidate], trial: Trial<'_>) -> Result<Verdict> {
    Ok(run(harness, candidates, vec![trial]).await?.remove(0))
}

/// Trials by their places, each with a group of candidates that is known to move this page.
type Suspects<'a> = BTreeMap<usize, (Vec<usize>, &'a Sample)>;

/// The pages to fetch for a trial, by its place.
type Fetched<'a> = (usize, Pages<'a>);

struct Search<'c, 'a> {
    candidates: &'c [Candidate],
    trials: Vec<Trial<'a>>,
    round: usize,
    /// The rounds and the candidates that have moved some trial.
    movers: BTreeSet<(usize, usize)>,
}

impl<'a> Search<'_, 'a> {
    async fn run_rounds(&mut self, harness: &mut Harness<'_>, tier: &[usize], tries_movers: bool) -> Result<()> {
        let all = 0..self.candidates.len();
        for round in 0..self.candidates.iter().map(|candidate| candidate.mutations.len()).max().unwrap_or(0) {
            self.round = round;
            let movers = self.movers.iter().filter(|(other, _)| tries_movers && *other == round);
            for (_, mover) in Vec::from_iter(movers.copied()) {
                let pages = tier.iter().map(|at| (*at, &self.trials[*at].pages));
                let first = pages.map(|(at, pages)| (at, pages.only(pages.samples[0]))).collect();
                let moved = self.probe(harness, &(mover..mover + 1), first).await?;
                moved.into_iter().for_each(|(at, (group, _))| self.mark_moved(at, &group));
            }
            // A group is halved by the one page that it moved. What is left of it is then tried on all pages again.
            let mut open = tier.to_vec();
            while !open.is_empty() {
                let pages = open.iter().map(|at| (*at, self.trials[*at].pages.clone())).collect();
                let moved = self.probe(harness, &all, pages).await?;
                open = moved.keys().copied().collect();
                self.halve(harness, all.clone(), moved).await?;
            }
        }
        Ok(())
    }

    /// Finds at least one mover in each suspect's group, which lies within the range.
    async fn halve(
        &mut self,
        harness: &mut Harness<'_>,
        range: Range<usize>,
        mut suspects: Suspects<'a>,
    ) -> Result<()> {
        for (at, (group, _)) in suspects.extract_if(.., |_, (group, _)| group.len() == 1) {
            self.mark_moved(at, &group);
        }
        let middle = range.start.midpoint(range.end);
        for half in [range.start..middle, middle..range.end].into_iter().filter(|_| !suspects.is_empty()) {
            let (mut moved, mut doubted) = (Suspects::new(), Vec::new());
            for (&at, suspect @ (group, sample)) in &suspects {
                match group.iter().all(|candidate| half.contains(candidate)) {
                    true => moved.extend([(at, suspect.clone())]),
                    false => doubted.push((at, self.trials[at].pages.only(sample))),
                }
            }
            moved.extend(self.probe(harness, &half, doubted).await?);
            Box::pin(self.halve(harness, half, moved)).await?;
        }
        // If a group moves a page while none of its parts does, they all count.
        for (at, (group, _)) in suspects {
            if group.iter().all(|candidate| self.trials[at].verdict.inert.contains(candidate)) {
                self.mark_moved(at, &group);
            }
        }
        Ok(())
    }

    /// Mutates each trial's undecided candidates in a range, and returns the trials that moved. Those with the same
    /// candidates share a probe.
    async fn probe(
        &mut self,
        harness: &mut Harness<'_>,
        range: &Range<usize>,
        fetched: Vec<Fetched<'a>>,
    ) -> Result<Suspects<'a>> {
        let (mut groups, mut suspects) = (BTreeMap::<_, Vec<_>>::new(), Suspects::new());
        for (at, pages) in fetched {
            groups.entry(self.trials[at].undecided(self.candidates, range, self.round)).or_default().push((at, pages));
        }
        for (group, fetched) in groups.into_iter().filter(|(group, _)| !group.is_empty()) {
            let (trials, pages): (Vec<_>, Vec<_>) = fetched.into_iter().unzip();
            let mutations = Vec::from_iter(group.iter().map(|at| &self.candidates[*at].mutations[self.round]));
            let Probed { taken, moved, login_failed } = probe::run(harness, &mutations, &pages).await?;
            let mut taken = taken.into_iter();
            let (made, refused): (Vec<usize>, Vec<usize>) = group.iter().partition(|_| taken.next() == Some(true));
            for at in &trials {
                let verdict = &mut self.trials[*at].verdict;
                verdict.refused.extend(&refused);
                // A later mutation may still show a move, unless even the first and mildest is refused.
                verdict.inert.retain(|candidate| self.round > 0 || !refused.contains(candidate));
                verdict.broke_login.extend(made.iter().filter(|_| login_failed && made.len() == 1));
            }
            suspects.extend(moved.into_iter().map(|(place, sample)| (trials[place], (made.clone(), sample))));
        }
        Ok(suspects)
    }

    fn mark_moved(&mut self, trial: usize, group: &[usize]) {
        let verdict = &mut self.trials[trial].verdict;
        verdict.moved.extend(group.iter().filter(|at| verdict.inert.remove(at)));
        if let [mover] = group {
            self.movers.insert((self.round, *mover));
        }
    }
}
