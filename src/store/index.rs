//! Finds the pages that a change matches, at a cost that does not grow with the pages that it misses.

use std::{hash::Hash, sync::Arc};

use foldhash::{HashMap, HashSet};
use mapping::{Change, Name, Value, Watch};

use crate::eviction::PageId;

/// Pages with equal watches share one entry, and entries are filed under the values that their filters ask for.
#[derive(Default)]
pub struct Index {
    pages: HashMap<Arc<Watch>, HashSet<PageId>>,
    tables: HashMap<Name, Table>,
}

#[derive(Default)]
struct Table {
    /// Watches whose filter names no value to file them under.
    open: HashSet<Arc<Watch>>,
    /// By column and by whether 0 could equal the value, since 0 is common and has no key; then by the value's key.
    keyed: HashMap<(Name, bool), Buckets>,
    /// How many different watches are on it.
    watches: usize,
}

type Buckets = HashMap<u64, HashSet<Arc<Watch>>>;

fn bucket_group(column: &Name, key: u64) -> (Name, bool) {
    (column.clone(), Value::may_be_zero(key))
}

/// Takes a member from a set in a map, and the set too once it is empty.
pub fn unfile<K: Eq + Hash, V: Eq + Hash>(map: &mut HashMap<K, HashSet<V>>, key: &K, member: &V) {
    if map.get_mut(key).is_some_and(|set| set.remove(member) && set.is_empty()) {
        map.remove(key);
    }
}

impl Index {
    pub fn insert(&mut self, id: PageId, watch: &Watch) {
        if let Some(pages) = self.pages.get_mut(watch) {
            pages.insert(id);
            return;
        }
        let watch = Arc::new(watch.clone());
        self.pages.entry(watch.clone()).or_default().insert(id);
        let table = self.tables.entry(watch.table.clone()).or_default();
        table.watches += 1;
        // Of `status = 'publish' AND slug = 'a'`, the slug soon has the emptier bucket.
        let bucket_size = |(column, keys): &(Name, Vec<u64>)| -> usize {
            keys.iter().filter_map(|key| table.keyed.get(&bucket_group(column, *key))?.get(key)).map(HashSet::len).sum()
        };
        match watch.rows.keys().into_iter().filter(|(_, keys)| !keys.is_empty()).min_by_key(bucket_size) {
            Some((column, keys)) => {
                for key in keys {
                    let buckets = table.keyed.entry(bucket_group(&column, key)).or_default();
                    buckets.entry(key).or_default().insert(watch.clone());
                }
            }
            None => drop(table.open.insert(watch)),
        }
    }

    pub fn remove(&mut self, id: PageId, watch: &Watch) {
        if !self.pages.get_mut(watch).is_some_and(|pages| pages.remove(&id) && pages.is_empty()) {
            return;
        }
        let Some((watch, _)) = self.pages.remove_entry(watch) else { return };
        let Some(table) = self.tables.get_mut(&watch.table) else { return };
        table.watches -= 1;
        table.open.remove(&watch);
        for (column, keys) in watch.rows.keys() {
            for key in keys {
                table.keyed.entry(bucket_group(&column, key)).and_modify(|buckets| unfile(buckets, &key, &watch));
            }
        }
    }

    /// How many different watches are on a table.
    pub fn watches_on(&self, table: &Name) -> usize {
        self.tables.get(table).map_or(0, |table| table.watches)
    }

    /// The pages with a watch that matches a change to one table. A page may be named more than once.
    pub fn matching(&self, change: &Change) -> Vec<PageId> {
        let Some(table) = change.table().and_then(|name| self.tables.get(name)) else { return Vec::new() };
        let mut candidates: Vec<_> = table.open.iter().collect();
        for ((column, may_be_zero), buckets) in &table.keyed {
            let keys: Option<Vec<u64>> = match change {
                Change::Row(change) => {
                    let values = change.rows().map(|row| change.value(row, column));
                    values.filter(|value| *may_be_zero || **value != Value::Int(0)).map(Value::key).collect()
                }
                _ => None,
            };
            match keys {
                Some(keys) => candidates.extend(keys.iter().filter_map(|key| buckets.get(key)).flatten()),
                None => candidates.extend(buckets.values().flatten()),
            }
        }
        let matched = candidates.into_iter().filter(|watch| watch.matches(change));
        matched.flat_map(|watch| &self.pages[watch]).copied().collect()
    }
}

#[test]
fn finds_just_the_pages_that_asking_every_watch_would() {
    use mapping::{Collation, RowChange};
    let filters =
        ["a = 7", "a = '7x'", "a = 0", "a = '0'", "a = 'Word'", "a IN (8, 'word')", "a = 'é'", "a IS NULL", "a <> 7"];
    let watches = filters.map(|rows| Watch { rows: rows.parse().unwrap(), ..Watch::table("t".into()) });
    let mut index = Index::default();
    (0..).zip(&watches).for_each(|(id, watch)| index.insert(PageId(id), watch));
    let texts = ["7", "0", "word ", "é"].map(|text| Value::text(text, Collation::Folding));
    for value in [Value::Int(0), Value::Int(7), Value::Int(8), Value::Null, Value::Unknown].into_iter().chain(texts) {
        let new = Some(vec![value.clone()]);
        let change = Change::Row(RowChange {
            table: "t".into(),
            columns: ["a".into()].into(),
            old: None,
            new,
            changed: Vec::new(),
            undecoded: Vec::new(),
        });
        let asked = (0..).zip(&watches).filter(|(_, watch)| watch.matches(&change)).map(|(id, _)| PageId(id));
        assert_eq!(HashSet::from_iter(index.matching(&change)), asked.collect(), "{value:?}");
    }
    (0..).zip(&watches).for_each(|(id, watch)| index.remove(PageId(id), watch));
    assert!(index.pages.is_empty() && index.tables["t"].keyed.values().all(HashMap::is_empty));
}
