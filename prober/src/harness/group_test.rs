//! Group testing: mutates many candidates at once, and halves a group only for the subjects that it moved.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use mapping::Name;

use super::{Harness, mutation::Scope};
use crate::{
    error::Result,
    model::{
        sample::{Audience, Sample},
        subject::Subject,
    },
    site::Site,
    staging::{layout::Column, sandbox::Mutation},
};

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
    subject: &'a Subject<'a>,
    samples: Vec<&'a Sample>,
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

/// What some trials' pages are like now.
#[derive(Default)]
pub struct Observation {
    /// The places of the trials that have a page that is no longer what it was.
    pub moved: BTreeSet<usize>,
    login_failed: bool,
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
    /// A trial of the wanted candidates on all of a subject's probed pages.
    pub fn new(subject: &'a Subject<'a>, candidates: &[Candidate], wanted: impl Fn(&Candidate) -> bool) -> Self {
        let is_tested = |at: &usize| !candidates[*at].mutations.is_empty() && wanted(&candidates[*at]);
        let verdict = Verdict { inert: (0..candidates.len()).filter(is_tested).collect(), ..Verdict::default() };
        Self { verdict, ..Self::of_pages(subject) }
    }

    /// A trial with no candidates, for [`observe`].
    pub fn of_pages(subject: &'a Subject<'a>) -> Self {
        Self { subject, samples: subject.probed.clone(), verdict: Verdict::default() }
    }

    /// The same trial on only one of the probed pages.
    pub fn on(self, sample: &'a Sample) -> Self {
        Self { samples: vec![sample], ..self }
    }

    /// The same trial on one probed page and its variants.
    pub fn on_url_of(mut self, sample: &Sample) -> Self {
        self.samples.retain(|other| other.target == sample.target && other.variant.host == sample.variant.host);
        self
    }

    /// The candidates in a range that have moved nothing yet, and have a mutation for this round.
    fn undecided(&self, candidates: &[Candidate], range: &Range<usize>, round: usize) -> Vec<usize> {
        self.verdict.inert.range(range.clone()).copied().filter(|at| round < candidates[*at].mutations.len()).collect()
    }

    fn mark_moved(&mut self, candidates: &[usize]) {
        self.verdict.moved.extend(candidates.iter().filter(|at| self.verdict.inert.remove(at)));
    }
}

/// Runs the trials, and returns their verdicts in the same order. Round `n` makes each candidate's `n`th mutation.
///
/// Variants are fetched only for the candidates that moved no plain page. Most move no variant either, which takes one
/// probe in each round to show.
pub async fn run(harness: &mut Harness<'_>, candidates: &[Candidate], trials: Vec<Trial<'_>>) -> Result<Vec<Verdict>> {
    let mut search = Search { candidates, trials, round: 0 };
    let variants = Vec::from_iter(
        search
            .trials
            .iter_mut()
            .map(|trial| Vec::from_iter(trial.samples.extract_if(.., |sample| !sample.variant.is_plain()))),
    );
    search.run_rounds(harness).await?;
    search.trials.iter_mut().zip(variants).for_each(|(trial, variants)| trial.samples = variants);
    search.run_rounds(harness).await?;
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

/// Fetches the trials' pages and compares them with the survey's. Members' pages are fetched by one who logs in now.
pub async fn observe(site: &Site, trials: &[&Trial<'_>]) -> Observation {
    let needs_login = trials.iter().any(|trial| trial.subject.is_members());
    let member = if needs_login { site.visitor(Audience::Member).await } else { None };
    let mut moved = BTreeSet::new();
    // Most mutations that move a route move its first page, so the other pages wait for a second wave.
    for wave in [0..1, 1..usize::MAX] {
        let (mut fetched, mut requests) = (Vec::new(), Vec::new());
        for (at, Trial { subject, samples, .. }) in trials.iter().enumerate() {
            for sample in samples.iter().take(wave.end).skip(wave.start) {
                let visitor = if subject.is_members() { member.clone() } else { site.visitor(subject.audience).await };
                match visitor.filter(|_| !moved.contains(&at)) {
                    Some(visitor) => {
                        fetched.push((at, *sample));
                        requests.push((visitor.asking(&sample.variant), sample.target.as_str()));
                    }
                    None => moved.extend([at]),
                }
            }
        }
        let is_unmoved = |place: usize, page: &_| {
            let (at, sample) = fetched[place];
            trials[at].subject.is_unmoved(sample, page)
        };
        let failed = site.check_all(requests, is_unmoved).await;
        moved.extend(failed.into_iter().map(|place| fetched[place].0));
    }
    Observation { moved, login_failed: needs_login && member.is_none() }
}

/// Trials by their places, each with a group of candidates that is known to move it.
type Suspects = BTreeMap<usize, Vec<usize>>;

struct Search<'c, 'a> {
    candidates: &'c [Candidate],
    trials: Vec<Trial<'a>>,
    round: usize,
}

impl Search<'_, '_> {
    async fn run_rounds(&mut self, harness: &mut Harness<'_>) -> Result<()> {
        let with_pages = self.trials.iter().enumerate().filter(|(_, trial)| !trial.samples.is_empty());
        let all = with_pages.map(|(at, _)| (at, Vec::new())).collect();
        for round in 0..self.candidates.iter().map(|candidate| candidate.mutations.len()).max().unwrap_or(0) {
            self.round = round;
            self.halve(harness, 0..self.candidates.len(), &all).await?;
        }
        Ok(())
    }

    /// Decides the candidates in a range for the suspected trials.
    async fn halve(&mut self, harness: &mut Harness<'_>, range: Range<usize>, suspects: &Suspects) -> Result<()> {
        let (mut groups, mut moved) = (BTreeMap::<_, Vec<_>>::new(), Suspects::new());
        for (at, known) in suspects {
            match self.trials[*at].undecided(self.candidates, &range, self.round) {
                group if group.is_empty() => {}
                group if group == *known => moved.extend([(*at, group)]),
                group => groups.entry(group).or_default().push(*at),
            }
        }
        for (group, trials) in groups {
            moved.extend(self.probe(harness, &group, &trials).await?);
        }
        for (at, group) in moved.extract_if(.., |_, group| group.len() == 1) {
            self.trials[at].mark_moved(&group);
        }
        if !moved.is_empty() {
            let middle = range.start.midpoint(range.end);
            for half in [range.start..middle, middle..range.end] {
                Box::pin(self.halve(harness, half, &moved)).await?;
            }
        }
        // If a group moves a page while none of its parts does, they all count.
        for (at, group) in moved {
            if group.iter().all(|candidate| self.trials[at].verdict.inert.contains(candidate)) {
                self.trials[at].mark_moved(&group);
            }
        }
        Ok(())
    }

    /// Mutates one group of candidates, and returns those of the trials that moved.
    async fn probe(&mut self, harness: &mut Harness<'_>, group: &[usize], trials: &[usize]) -> Result<Suspects> {
        let mutations = Vec::from_iter(group.iter().map(|at| &self.candidates[*at].mutations[self.round]));
        let mut taken = harness.mutate(&mutations).await?.into_iter();
        let (made, refused): (Vec<usize>, Vec<usize>) = group.iter().partition(|_| taken.next() == Some(true));
        let observed = match made.is_empty() {
            true => Observation::default(),
            false => observe(harness.site, &Vec::from_iter(trials.iter().map(|at| &self.trials[*at]))).await,
        };
        harness.undo().await?;
        for at in trials {
            let verdict = &mut self.trials[*at].verdict;
            verdict.refused.extend(&refused);
            // A later mutation may still show a move, unless even the first and mildest is refused.
            verdict.inert.retain(|candidate| self.round > 0 || !refused.contains(candidate));
            verdict.broke_login.extend(made.iter().filter(|_| observed.login_failed && made.len() == 1));
        }
        Ok(observed.moved.into_iter().map(|place| (trials[place], made.clone())).collect())
    }
}
