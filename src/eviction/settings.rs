//! The policies by name.

use super::Policy;
use super::bayes::{Admission, Protection};
use super::forecast::{Forecast, Predictor};
use super::graph::MAX_DEPTH;
use super::learned::Learned;
use super::ordered::{Base, Ordered};
use super::patterned::Patterned;
use super::profit::{Profit, Ranking};
use super::s3fifo::S3Fifo;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::str::FromStr;

/// How many steps ahead the predictors look, unless a name says otherwise.
const DEPTH: usize = 2;
/// Bayesian protection covers the routes that draw more than this share of requests.
const LIKELY: f64 = 0.05;

/// The `[eviction]` table of the configuration.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The policy that chooses which page goes.
    pub policy: Name,
    /// A file from `rowfresh mine` to start from.
    pub patterns: Option<std::path::PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Learned { patterns: bool },
    Ordered(Base),
    S3Fifo,
    Patterned(Base, Predictor),
    Protection(Admission),
    Profit(Ranking),
}

impl Kind {
    /// Whether it exists only for the published methods to be measured against. No site should run one.
    fn is_baseline(self) -> bool {
        matches!(self, Self::Protection(Admission::Random | Admission::FirstCome) | Self::Profit(Ranking::Confidence))
    }
}

const KINDS: [(&str, Kind); 23] = [
    ("default", Kind::Learned { patterns: true }),
    ("no-patterns", Kind::Learned { patterns: false }),
    ("lru", Kind::Ordered(Base::Lru)),
    ("lfu", Kind::Ordered(Base::Lfu)),
    ("size", Kind::Ordered(Base::Size)),
    ("gdsf", Kind::Ordered(Base::Gdsf)),
    ("s3-fifo", Kind::S3Fifo),
    ("session-lru", Kind::Patterned(Base::Lru, Predictor::Session)),
    ("session-lfu", Kind::Patterned(Base::Lfu, Predictor::Session)),
    ("session-gdsf", Kind::Patterned(Base::Gdsf, Predictor::Session)),
    ("stored-lru", Kind::Patterned(Base::Lru, Predictor::Stored)),
    ("stored-lfu", Kind::Patterned(Base::Lfu, Predictor::Stored)),
    ("stored-gdsf", Kind::Patterned(Base::Gdsf, Predictor::Stored)),
    ("markov-lru", Kind::Patterned(Base::Lru, Predictor::Markov)),
    ("markov-lfu", Kind::Patterned(Base::Lfu, Predictor::Markov)),
    ("markov-gdsf", Kind::Patterned(Base::Gdsf, Predictor::Markov)),
    ("kp-lru", Kind::Patterned(Base::Lru, Predictor::Kp)),
    ("kp-gdsf", Kind::Patterned(Base::Gdsf, Predictor::Kp)),
    ("bayes", Kind::Protection(Admission::Likely)),
    ("random-admission", Kind::Protection(Admission::Random)),
    ("first-come", Kind::Protection(Admission::FirstCome)),
    ("cyclic", Kind::Profit(Ranking::Cyclic)),
    ("iwcp", Kind::Profit(Ranking::Confidence)),
];

/// A policy as users write it: `lru`, or with a depth, `session-gdsf:4`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Name {
    /// Its place in `KINDS`.
    place: usize,
    depth: Option<usize>,
}

impl Name {
    /// Every policy, baselines included, at its default depth.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..KINDS.len()).map(|place| Self { place, depth: None })
    }

    /// A new policy for a store of this capacity, in the unit of [`PageInfo::size`](super::PageInfo::size).
    pub fn build(self, capacity: u64) -> Box<dyn Policy> {
        let depth = self.depth.unwrap_or(DEPTH);
        match KINDS[self.place].1 {
            Kind::Learned { patterns } => Box::new(Learned::new(patterns, depth)),
            Kind::Ordered(base) => Box::new(Ordered::new(base)),
            Kind::S3Fifo => Box::new(S3Fifo::new(capacity)),
            Kind::Patterned(base, predictor) => Box::new(Patterned::new(base, Forecast::new(predictor, depth))),
            Kind::Protection(admission) => Box::new(Protection::new(admission, LIKELY, capacity)),
            Kind::Profit(ranking) => Box::new(Profit::new(ranking)),
        }
    }

    /// As `parse`, but the baselines are names too.
    pub fn to_simulate(text: &str) -> Result<Self, String> {
        Self::among(text, true)
    }

    fn among(text: &str, baselines: bool) -> Result<Self, String> {
        let (name, depth) = text.split_once(':').map_or((text, None), |(name, depth)| (name, Some(depth)));
        let place = KINDS.iter().position(|(known, _)| known.eq_ignore_ascii_case(name.trim()));
        let allowed = |place: &usize| baselines || !KINDS[*place].1.is_baseline();
        let place = place.filter(allowed).ok_or_else(|| {
            let fault =
                if place.is_some() { "only `rowfresh simulate` has the baseline" } else { "there is no policy" };
            let choices: Vec<_> = (0..KINDS.len()).filter(allowed).map(|place| KINDS[place].0).collect();
            format!("{fault} {name:?}; choose from {}", choices.join(", "))
        })?;
        let Some(depth) = depth else { return Ok(Self { place, depth: None }) };
        if !matches!(KINDS[place].1, Kind::Patterned(..) | Kind::Learned { patterns: true }) {
            return Err(format!("the policy {name} takes no depth; leave out \":{depth}\""));
        }
        match depth.trim().parse() {
            Ok(depth @ 1..=MAX_DEPTH) => Ok(Self { place, depth: Some(depth) }),
            _ => Err(format!("the depth in {text:?} must be from 1 to {MAX_DEPTH}")),
        }
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::among(text, false)
    }
}

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Name> for String {
    fn from(name: Name) -> Self {
        name.to_string()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(KINDS[self.place].0)?;
        self.depth.map_or(Ok(()), |depth| write!(out, ":{depth}"))
    }
}
