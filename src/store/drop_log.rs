//! What operators ask about: the latest writes, why each page last left, and which writes drop pages for nothing.

use std::{
    borrow::Cow,
    collections::{BTreeMap, VecDeque},
    hash::BuildHasher,
    sync::Arc,
    time::{Duration, SystemTime},
};

use mapping::{Change, Name, Value};
use serde::Serialize;

use super::{Cause, Page, Write};
use crate::eviction::{Aging, page_key};

/// The most URLs that are kept to show what a write dropped, and the most of each.
const EXAMPLES: usize = 8;
const LONGEST_EXAMPLE: usize = 256;
const MOST_WRITES: usize = 200;
/// Like changes within this time are listed as one write.
const MERGED: Duration = Duration::from_secs(1);
/// This many URLs' last departures are remembered.
const DEPARTURES: usize = 16_384;
/// The most keys that are listed of like changes.
const MOST_KEYS: usize = 8;
const MOST_SUSPECTS: usize = 1024;
const LONGEST_KEY: usize = 200;

pub struct DropLog {
    writes: VecDeque<Arc<Write>>,
    /// Of shared pages, by [`page_key`].
    departures: Aging<Departure>,
    renders: BTreeMap<Suspect, Renders>,
    /// By a hash of a table and key, whether a write of it has changed a page. It is never cleared, and a collision
    /// only costs a suggestion.
    has_changed: Vec<bool>,
    /// The column that names each table's rows.
    pub keys: BTreeMap<Name, Name>,
}

/// When and why a page left.
#[derive(Clone, Serialize)]
pub struct Departure {
    /// When it left.
    #[serde(with = "humantime_serde")]
    pub left: SystemTime,
    /// Why it did.
    #[serde(flatten)]
    pub cause: Cause,
    /// The key's hash and the page's digest, until the page is rendered again.
    #[serde(skip)]
    was: Option<(u64, [u8; 16])>,
}

/// Writes that one `[[ignore]]` rule would cover.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Suspect {
    /// The table that they write.
    pub table: Name,
    /// The columns that they update. Empty for inserts and deletes.
    pub columns: Vec<Name>,
    /// The column and value that name their row.
    pub key: Option<(Name, Box<str>)>,
}

/// How the pages that a suspect's writes dropped came back.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Renders {
    /// How many were the same.
    pub same: u64,
    /// Always 0, since writes that have changed a page are not suspects.
    pub changed: u64,
}

impl Default for DropLog {
    fn default() -> Self {
        Self {
            writes: VecDeque::new(),
            departures: Aging::new(DEPARTURES),
            renders: BTreeMap::new(),
            has_changed: vec![false; 1 << 16],
            keys: BTreeMap::new(),
        }
    }
}

impl DropLog {
    /// Lists changes, and gives for each the cause that its drops are counted under.
    pub fn list(&mut self, changes: &[Change]) -> Vec<Cause> {
        let now = SystemTime::now();
        changes.iter().map(|change| Cause::Write(self.write(change, now))).collect()
    }

    pub fn writes(&self) -> Vec<Arc<Write>> {
        self.writes.iter().cloned().collect()
    }

    pub fn last_departure(&self, target: &str) -> Option<Departure> {
        self.departures.get(page_key(target)).cloned()
    }

    pub fn suspects(&self) -> Vec<(Suspect, Renders)> {
        let mut found: Vec<_> =
            self.renders.clone().into_iter().filter(|(suspect, _)| !self.has_changed(suspect)).collect();
        found.sort_by_key(|(_, renders)| std::cmp::Reverse(renders.same));
        found
    }

    fn write(&mut self, change: &Change, now: SystemTime) -> Arc<Write> {
        let key = key_of(&self.keys, change);
        let key = key.as_ref().map(|(column, value)| (*column, &**value));
        let recent = self
            .writes
            .iter()
            .take(MOST_KEYS)
            .filter(|write| now.duration_since(write.at).unwrap_or_default() < MERGED);
        // A statement that changes many rows is listed for its first keys, and then as one write.
        let is_alike =
            |write: &&Arc<Write>| write.describes(change, write.key.as_ref().map(|(column, value)| (column, &**value)));
        let key = key.filter(|_| recent.clone().filter(is_alike).count() < MOST_KEYS);
        let write = recent.into_iter().find(|write| write.describes(change, key)).cloned();
        let write = write.unwrap_or_else(|| {
            self.writes.truncate(MOST_WRITES - 1);
            let has_hidden_key = key.is_none()
                && matches!(key_value(&self.keys, change), Some((_, value)) if !matches!(value, Value::Int(_)));
            self.writes.push_front(Arc::new(Write { has_hidden_key, ..Write::new(change, key) }));
            self.writes[0].clone()
        });
        write.effect.lock().changes += 1;
        write
    }

    pub fn left(&mut self, page: &Page, key: u64, cause: &Cause) {
        if let Cause::Write(write) = cause {
            write.dropped(page);
        }
        if page.is_shared() && !matches!(cause, Cause::Replacement) {
            let departure = Departure { left: SystemTime::now(), cause: cause.clone(), was: Some((key, page.digest)) };
            self.departures.remove(page_key(&page.key.target));
            self.departures.touch(page_key(&page.key.target), || departure);
        }
    }

    /// Compares a page that has been stored with the one that a write dropped before it, if there was one.
    pub fn arrived(&mut self, page: &Page, key: u64) {
        let place = page_key(&page.key.target);
        let Some(departure) = self.departures.get(place).cloned() else { return };
        let (Cause::Write(write), Some((_, digest))) = (&departure.cause, departure.was.filter(|was| was.0 == key))
        else {
            return;
        };
        self.departures.touch(place, || departure.clone()).was = None;
        let Some(table) = write.table.clone() else { return };
        let suspect = Suspect { table, columns: write.columns.clone(), key: write.key.clone() };
        if digest != page.digest {
            let place = self.place_of(&suspect);
            self.has_changed[place] = true;
        } else if suspect.key.is_some() {
            if self.renders.len() >= MOST_SUSPECTS {
                self.renders.values_mut().for_each(|renders| renders.same /= 2);
                self.renders.retain(|_, renders| renders.same > 0);
            }
            self.renders.entry(suspect).or_default().same += 1;
        }
    }

    /// Whether a write of this row, or one of these columns in rows that were not told apart, has changed a page.
    fn has_changed(&self, suspect: &Suspect) -> bool {
        self.has_changed[self.place_of(suspect)]
            || self.has_changed[self.place_of(&Suspect { key: None, ..suspect.clone() })]
    }

    fn place_of(&self, Suspect { table, columns, key }: &Suspect) -> usize {
        let columns = key.is_none().then_some(columns);
        foldhash::fast::FixedState::default().hash_one((table, key, columns)) as usize % self.has_changed.len()
    }
}

/// The column and value that name a changed row.
fn key_value<'a>(keys: &'a BTreeMap<Name, Name>, change: &'a Change) -> Option<(&'a Name, &'a Value)> {
    let Change::Row(change) = change else { return None };
    let column = keys.get(&change.table)?;
    Some((column, change.value(change.rows().next()?, column)))
}

/// The same as text. A value that could be a secret, such as a session's id, names no row.
fn key_of<'a>(keys: &'a BTreeMap<Name, Name>, change: &'a Change) -> Option<(&'a Name, Cow<'a, str>)> {
    let (column, value) = key_value(keys, change)?;
    let is_random = |word: &str| word.len() >= if word.bytes().all(|byte| byte.is_ascii_lowercase()) { 24 } else { 16 };
    let is_plain = |key: &str| {
        key.len() <= LONGEST_KEY && !key.contains('@') && !key.split(['_', '-', '.', ':', ' ', '/']).any(is_random)
    };
    let is_uuid = |key: &str| key.len() == 36 && key.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-');
    match value {
        Value::Text(key, _) if is_plain(key) && !is_uuid(key) => Some((column, Cow::Borrowed(key))),
        Value::Int(number) => Some((column, Cow::Owned(number.to_string()))),
        _ => None,
    }
}

impl Write {
    /// Counts a page that it dropped.
    pub fn dropped(&self, page: &Page) {
        let effect = &mut *self.effect.lock();
        *(if page.is_shared() { &mut effect.shared } else { &mut effect.personal }) += 1;
        if page.is_shared() && effect.examples.len() < EXAMPLES {
            effect.examples.push(page.key.target.chars().take(LONGEST_EXAMPLE).collect());
        }
    }
}
