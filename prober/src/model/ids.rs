//! Where the ids come from by which a page asks for rows: its URL, an earlier query, or somewhere else.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, LazyLock},
};

use mapping::{Name, sql::Read};
use regex::Regex;

use super::{
    sample::{Cells, ForeignIds},
    values::{Criterion, criteria, looked_up, skeleton},
};
use crate::staging::{layout::Layout, sql::spelling};

/// An id within a text: a UUID, or a whole number.
static ID: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?i-u)[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}|[0-9]+").expect("a fixed expression")
});
/// A date, a time or a fraction, whose digits are no ids.
static MEASURE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^([0-9]{4}-[0-9]{2}-[0-9]{2}[ T0-9:.]*|[0-9]+:[0-9:.]+|-?[0-9]+\.[0-9]+)$")
        .expect("a fixed expression")
});

/// Follows one render's statements in their order.
#[derive(Default)]
pub struct IdOrigins {
    /// The ids in the URL, and in the results so far.
    given: BTreeSet<String>,
    /// The tables of the queries whose results are not known.
    unknown: BTreeSet<Name>,
    /// By its skeleton, the ids that each read by primary key asked for, and those of them that had not been given.
    lookups: BTreeMap<Read, (BTreeSet<String>, BTreeSet<String>)>,
    /// The values that each column was compared with.
    asked: BTreeMap<(Name, Name), BTreeSet<String>>,
}

impl IdOrigins {
    pub fn new(target: &str) -> Self {
        Self { given: ids_in(target).collect(), ..Self::default() }
    }

    /// Takes the next statement's reads and, if that is known, its result.
    pub fn follow(&mut self, reads: &[Read], result: Option<&Option<Arc<Cells>>>, layout: &Layout) {
        for read in reads {
            let Some(table) = layout.tables.get(&read.table) else { continue };
            for Criterion { table, column, value } in criteria(read) {
                self.asked.entry((table, column)).or_default().insert(value);
            }
            let Some((_, ids)) = looked_up(read, table).filter(|_| !self.unknown.contains(&read.table)) else {
                continue;
            };
            let (all, foreign) = self.lookups.entry(skeleton(read)).or_default();
            for id in ids.iter().filter_map(spelling).filter(|id| ID.find(id).is_some_and(|all| all.len() == id.len()))
            {
                foreign.extend(ids_in(&id).filter(|id| !self.given.contains(id)));
                all.insert(id);
            }
        }
        match result {
            Some(cells) => {
                let texts = cells.iter().flat_map(|cells| cells.iter()).filter(|cell| !MEASURE.is_match(cell));
                self.given.extend(texts.flat_map(|cell| ids_in(cell)));
            }
            None => self.unknown.extend(reads.iter().map(|read| read.table.clone())),
        }
    }

    /// The reads that asked for ids from somewhere else.
    pub fn finish(self) -> BTreeMap<Read, ForeignIds> {
        let describe = |(read, (all, foreign)): (Read, (BTreeSet<String>, BTreeSet<String>))| {
            let follows = |values: &BTreeSet<String>| 2 * (values & &all).len() > all.len().max(values.len());
            let others = self.asked.iter().filter(|(_, values)| follows(values)).map(|((table, _), _)| table);
            let tables = others.chain([&read.table]).cloned().collect();
            (read, ForeignIds { count: foreign.len(), tables })
        };
        self.lookups.into_iter().filter(|(_, (_, foreign))| !foreign.is_empty()).map(describe).collect()
    }
}

/// The ids in a text, each in one spelling.
fn ids_in(text: &str) -> impl Iterator<Item = String> {
    ID.find_iter(text).map(|id| id.as_str().trim_start_matches('0').replace('-', "").to_lowercase())
}
