//! What operators ask about: the latest writes, why each page last left, and which writes drop pages for nothing.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::{Duration, SystemTime},
};

use mapping::{Change, Name, Value};
use serde::Serialize;

use super::{Cause, Page, Write};
use crate::eviction::{Aging, page_key};

const MOST_WRITES: usize = 200;
/// Like changes within this time are listed as one write.
const MERGED: Duration = Duration::from_secs(1);
/// At least this many URLs' last departures are remembered, and at most twice as many.
const DEPARTURES: usize = 16_384;
const MOST_SUSPECTS: usize = 1024;
const LONGEST_KEY: usize = 200;

pub struct DropLog {
    writes: VecDeque<Arc<Write>>,
    /// Of shared pages, by [`page_key`].
    departures: Aging<Departure>,
    renders: BTreeMap<Suspect, Renders>,
    /// The key column of each key-value table.
    pub keys: BTreeMap<Name, Name>,
}

/// When and why a page left.
#[derive(Clone, Serialize)]
pub struct Departure {
    #[serde(with = "humantime_serde")]
    pub left: SystemTime,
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
    /// Empty for inserts and deletes, and where there is a key.
    pub columns: Vec<Name>,
    /// The column and value that name their row.
    pub key: Option<(Name, Box<str>)>,
}

/// How many of the pages that a suspect's writes dropped came back the same, and how many changed.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Renders {
    pub same: u64,
    pub changed: u64,
}

impl Default for DropLog {
    fn default() -> Self {
        Self {
            writes: VecDeque::new(),
            departures: Aging::new(DEPARTURES),
            renders: BTreeMap::new(),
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
        let mut found: Vec<_> = self.renders.clone().into_iter().filter(|(_, renders)| renders.same > 0).collect();
        found.sort_by_key(|(_, renders)| std::cmp::Reverse(renders.same));
        found
    }

    fn write(&mut self, change: &Change, now: SystemTime) -> Arc<Write> {
        let key = key_of(&self.keys, change);
        let recent = |write: &&Arc<Write>| now.duration_since(write.at).unwrap_or_default() < MERGED;
        let write = self.writes.iter().take(4).filter(recent).find(|write| write.describes(change, key)).cloned();
        let write = write.unwrap_or_else(|| {
            self.writes.truncate(MOST_WRITES - 1);
            self.writes.push_front(Arc::new(Write::new(change, key)));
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
        let columns = if write.key.is_some() { Vec::new() } else { write.columns.clone() };
        if self.renders.len() >= MOST_SUSPECTS {
            self.renders.values_mut().for_each(|renders| renders.same /= 2);
            self.renders.retain(|_, renders| renders.same > 0);
        }
        let renders = self.renders.entry(Suspect { table, columns, key: write.key.clone() }).or_default();
        *(if digest == page.digest { &mut renders.same } else { &mut renders.changed }) += 1;
    }
}

fn key_of<'a>(keys: &'a BTreeMap<Name, Name>, change: &'a Change) -> Option<(&'a Name, &'a str)> {
    let Change::Row(change) = change else { return None };
    let column = keys.get(&change.table)?;
    match change.value(change.rows().next()?, column) {
        Value::Text(key, _) if key.len() <= LONGEST_KEY => Some((column, key)),
        _ => None,
    }
}
