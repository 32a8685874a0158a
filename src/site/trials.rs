//! What live traffic has shown of the cookies, parameters and headers that no list names.
//!
//! A request with such an *extra* goes to the origin, and its answer is compared with the shared page. That is one
//! trial. An extra whose trials agree is idle on that route. One that makes a difference, and has few values, becomes
//! part of the key. A wrong verdict can only show somebody the public page.

use std::{
    hash::BuildHasher,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use foldhash::{HashMap, fast::FixedState};
use mapping::known::{family, sounds_like_credential};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::eviction::RouteId;

/// How many trials decide one value.
const TRIALS: u8 = 3;
/// A value of up to this many bytes may be a choice, such as a language. A longer one is taken for an id.
const LONGEST_CHOICE: usize = 8;
/// A name is idle whatever its value once this many ids have agreed, or this many values of any length.
const IDS_FOR_ALL: usize = 4;
const VALUES_FOR_ALL: usize = 24;
/// The most values of one name that are told apart, and so the most that are keyed.
const MOST_VALUES: usize = 32;
const LONGEST_KEYED: usize = 64;
/// The most pairs of a route and a name. Then those that no request has asked about since last time are forgotten.
const MOST_RECORDS: usize = 4096;
const MOST_SET_BY_ORIGIN: usize = 1024;
/// A name that has made a difference is tried afresh after this long, in case the page had just changed.
const RETRIAL: Duration = Duration::from_secs(3600);
/// Parameters that often make no difference on one page of a route, and do on the next.
const PAGING: [&str; 14] = [
    "p", "page", "paged", "cpage", "pg", "start", "offset", "limit", "per_page", "sort", "order", "orderby", "tab",
    "view",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Part {
    Cookie,
    Header,
    Parameter,
}

/// A cookie, header or parameter of a request that the key of its route's pages does not hold.
#[derive(Clone, Debug, PartialEq)]
pub struct Extra {
    pub part: Part,
    pub name: String,
    pub value: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    /// The request gets the shared page.
    Idle,
    /// The value becomes part of the key.
    Keyed,
    OnTrial,
    /// The request goes to the origin, and there is nothing to learn from it.
    Matters,
}

pub struct Trials {
    /// By a hash of the route, the part and the name's family.
    records: RwLock<HashMap<u64, Record>>,
    /// Hashes of the families of cookies that the origin has set.
    set_by_origin: RwLock<foldhash::HashSet<u64>>,
    /// Random, and kept with the records.
    seed: u64,
    hasher: FixedState,
}

/// The trials as a later run takes them over.
#[derive(Serialize, Deserialize)]
pub struct SavedTrials {
    seed: u64,
    records: Vec<SavedRecord>,
    set_by_origin: Vec<u64>,
}

#[derive(Serialize, Deserialize)]
struct SavedRecord {
    key: u64,
    values: Vec<(u64, u8)>,
    ids: usize,
    has_differed: bool,
}

impl Default for Trials {
    fn default() -> Self {
        SavedTrials { seed: rand::random(), records: Vec::new(), set_by_origin: Vec::new() }.into()
    }
}

impl From<SavedTrials> for Trials {
    fn from(SavedTrials { seed, records, set_by_origin }: SavedTrials) -> Self {
        let record = |SavedRecord { key, values, ids, has_differed }| {
            (key, Record { values, ids, differed: has_differed.then(Instant::now), asked: AtomicBool::new(true) })
        };
        Self {
            records: RwLock::new(records.into_iter().map(record).collect()),
            set_by_origin: RwLock::new(set_by_origin.into_iter().collect()),
            seed,
            hasher: FixedState::with_seed(seed),
        }
    }
}

/// The trials of one name on one route. It holds hashes of values, and never a value.
#[derive(Default)]
struct Record {
    /// Each value's hash, and how many trials it has had.
    values: Vec<(u64, u8)>,
    ids: usize,
    differed: Option<Instant>,
    asked: AtomicBool,
}

impl Extra {
    /// What to call it where an operator can see. It leaves out the value, and any number or hash in the name.
    pub fn label(&self) -> String {
        let name: String = family(&self.name).chars().take(48).collect();
        match self.part {
            Part::Cookie if self.value.is_empty() => "a cookie with no value".into(),
            Part::Parameter if self.value.is_empty() => "a parameter with no value".into(),
            Part::Cookie => format!("cookie {name}"),
            Part::Header => format!("header {name}"),
            Part::Parameter => format!("parameter {name}"),
        }
    }

    fn may_be_keyed(&self) -> bool {
        // These headers are tried by the value that stands for their class.
        let is_class = self.part == Part::Header && matches!(&*self.name, "user-agent" | "accept" | "accept-language");
        // An id may name a session, whose pages change with no write to the database.
        let is_id = |word: &str| word.len() >= if word.bytes().any(|byte| byte.is_ascii_digit()) { 10 } else { 16 };
        let is_choice = self.value.len() <= LONGEST_KEYED
            && !self.value.split(|letter: char| !letter.is_ascii_alphanumeric()).any(is_id);
        self.part != Part::Parameter && !self.value.is_empty() && (is_class || is_choice)
    }

    fn is_never_tried(&self) -> bool {
        match self.part {
            Part::Parameter => {
                let is_action = || inputs::kinds::is_action(&format!("/?{}={}", self.name, self.value));
                sounds_like_credential(&self.name) || PAGING.contains(&&*self.name.to_lowercase()) || is_action()
            }
            Part::Cookie => self.name.is_empty() || sounds_like_credential(&self.name),
            Part::Header => self.name != "user-agent" && sounds_like_credential(&self.name),
        }
    }
}

impl Trials {
    pub fn standing(&self, route: RouteId, extra: &Extra) -> Standing {
        if extra.is_never_tried() {
            return Standing::Matters;
        }
        let family = family(&extra.name);
        // A wrong value of a login cookie gives the stranger's page too, so agreement proves nothing of these.
        let set_by_origin =
            extra.part == Part::Cookie && self.set_by_origin.read().contains(&self.hasher.hash_one(&family));
        let (records, empty) = (self.records.read(), Record::default());
        let record = records
            .get(&self.hasher.hash_one((route, extra.part, &family)))
            .filter(|record| !record.is_lapsed())
            .unwrap_or(&empty);
        if !record.asked.load(Relaxed) {
            record.asked.store(true, Relaxed);
        }
        let trials = record.trials_of(self.hasher.hash_one(&extra.value));
        let decided = trials.is_some_and(|trials| trials >= TRIALS);
        if record.differed.is_none() && !set_by_origin {
            let idle = decided || record.ids >= IDS_FOR_ALL || record.values.len() >= VALUES_FOR_ALL;
            if idle { Standing::Idle } else { Standing::OnTrial }
        } else if !extra.may_be_keyed() || (trials.is_none() && record.values.len() >= MOST_VALUES) {
            Standing::Matters
        } else if decided {
            Standing::Keyed
        } else {
            Standing::OnTrial
        }
    }

    /// Counts one trial, in which the extra did or did not make a difference.
    pub fn count(&self, route: RouteId, extra: &Extra, differed: bool) {
        let (key, value) =
            (self.hasher.hash_one((route, extra.part, &family(&extra.name))), self.hasher.hash_one(&extra.value));
        let mut records = self.records.write();
        if records.len() >= MOST_RECORDS && !records.contains_key(&key) {
            let mut room = MOST_RECORDS / 2;
            records.retain(|_, record| {
                std::mem::take(record.asked.get_mut()) && room.checked_sub(1).inspect(|left| room = *left).is_some()
            });
        }
        let record = records.entry(key).or_default();
        if record.is_lapsed() {
            *record = Record::default();
        }
        record.differed = record.differed.or(differed.then(Instant::now));
        if let Some((_, trials)) = record.values.iter_mut().find(|(known, _)| *known == value) {
            *trials = trials.saturating_add(1);
        } else if record.values.len() < MOST_VALUES {
            record.values.push((value, 1));
            record.ids += usize::from(extra.value.len() > LONGEST_CHOICE);
        }
    }

    pub fn saved(&self) -> SavedTrials {
        let saved = |(key, record): (&u64, &Record)| SavedRecord {
            key: *key,
            values: record.values.clone(),
            ids: record.ids,
            has_differed: record.differed.is_some(),
        };
        let records = self.records.read().iter().filter(|(_, record)| !record.is_lapsed()).map(saved).collect();
        SavedTrials { seed: self.seed, records, set_by_origin: self.set_by_origin.read().iter().copied().collect() }
    }

    /// Notes that the origin sets a cookie of this name.
    pub fn origin_sets(&self, name: &str) {
        let family = self.hasher.hash_one(family(name));
        let is_new = |known: &foldhash::HashSet<u64>| known.len() < MOST_SET_BY_ORIGIN && !known.contains(&family);
        if is_new(&self.set_by_origin.read()) {
            self.set_by_origin.write().insert(family);
        }
    }
}

impl Record {
    fn trials_of(&self, value: u64) -> Option<u8> {
        self.values.iter().find(|(known, _)| *known == value).map(|(_, trials)| *trials)
    }

    fn is_lapsed(&self) -> bool {
        self.differed.is_some_and(|at| at.elapsed() > RETRIAL)
    }
}

#[test]
fn a_flood_of_names_takes_bounded_memory_and_spares_the_names_in_use() {
    let (trials, route) = (Trials::default(), RouteId(0));
    let cookie = |name: String| Extra { part: Part::Cookie, name, value: "1".into() };
    (0..TRIALS).for_each(|_| trials.count(route, &cookie("seen".into()), false));
    for number in 0..20_000_u32 {
        assert_eq!(trials.standing(route, &cookie("seen".into())), Standing::Idle);
        let name = number.to_string().bytes().map(|digit| char::from(digit - b'0' + b'g')).collect();
        trials.count(route, &cookie(name), false);
        assert!(trials.records.read().len() <= MOST_RECORDS);
    }
}
