//! The notes that an application keeps for itself among its settings.
//!
//! A *memo* holds the result of some work, and its *expiry* is a second key that says until when. A *stamp* is a time
//! whose change makes the application distrust its memos.

use std::collections::{BTreeMap, BTreeSet};

use mapping::{Filter, Watch};

use super::renewal::{deletion, unmissed};
use crate::{
    error::Result,
    harness::{
        Harness,
        mutation::Scope,
        probe::{self, Pages},
        tracer::Tracer,
    },
    model::{key_value::KeyValueTable, profile::Profile, sample::Sample, subject::Subject, values::skeleton},
    staging::sql::literals,
};

const SEPARATORS: [char; 5] = ['_', '-', '.', ':', '/'];
/// The fewest expiries that make a family.
const SMALLEST_FAMILY: usize = 2;

/// The families of expiries, such as `cache_timeout_`, each with the memos of its members.
#[derive(Default)]
pub struct Expiries(BTreeMap<String, BTreeSet<String>>);

impl Expiries {
    /// A key is an expiry if it holds a time, and is another key with one word more. Every key that starts as it does,
    /// up to that word, must hold a time too.
    pub fn among(examples: &BTreeMap<String, String>, is_time: impl Fn(&str) -> bool) -> Self {
        let mut families = BTreeMap::<String, BTreeSet<String>>::new();
        for key in examples.iter().filter(|(_, value)| is_time(value)).map(|(key, _)| key) {
            let starts = Vec::from_iter([0].into_iter().chain(key.match_indices(SEPARATORS).map(|(at, _)| at + 1)));
            for word in starts.windows(2).filter(|word| word[1] - word[0] > 1) {
                let memo = [&key[..word[0]], &key[word[1]..]].concat();
                if examples.contains_key(&memo) {
                    families.entry(key[..word[1]].to_owned()).or_default().insert(memo);
                }
            }
        }
        let holds_times = |prefix: &str| examples.iter().all(|(key, value)| !key.starts_with(prefix) || is_time(value));
        families.retain(|prefix, memos| memos.len() >= SMALLEST_FAMILY && holds_times(prefix));
        Self(families)
    }

    /// The families of which a member is `idle`, and none is `used`.
    pub fn idle_families(&self, idle: &BTreeSet<String>, used: &BTreeSet<String>) -> Vec<&str> {
        let has_member = |keys: &BTreeSet<String>, prefix: &str| keys.iter().any(|key| key.starts_with(prefix));
        self.0
            .keys()
            .map(String::as_str)
            .filter(|prefix| has_member(idle, prefix) && !has_member(used, prefix))
            .collect()
    }
}

/// The memos that no page misses, and that a page inserts again when they are gone.
pub async fn recomputed(
    harness: &mut Harness<'_>,
    pairs: KeyValueTable<'_>,
    scope: &Scope<'_>,
    profiles: &[&Profile<'_>],
    expiries: &Expiries,
) -> Result<Vec<String>> {
    let keys = unmissed(harness, pairs, scope, profiles, expiries.0.values().flatten().cloned().collect()).await?;
    if keys.is_empty() || harness.mutate(&[&deletion(pairs, scope, &Vec::from_iter(&keys))]).await? != [true] {
        return harness.undo().await.map(|()| Vec::new());
    }
    let pages = Vec::from_iter(profiles.iter().map(|profile| Pages::all_of(profile.subject)));
    let is_unmoved = probe::observe(harness.site, &pages).await.is_empty();
    let (key, path) = (&pairs.key.sql, &pairs.table.path);
    let back = harness.db().column(&format!("SELECT {key} FROM {path} WHERE {key} IN ({})", literals(&keys))).await?;
    harness.undo().await?;
    Ok(if is_unmoved { back } else { Vec::new() })
}

/// The rows of these memos. One whose key ends in a number stands for all that differ from it only there.
pub fn rows(pairs: KeyValueTable, memos: &[String]) -> Option<Watch> {
    let rows = |key: &String| match stem(key) {
        Some(stem) => pairs.starting_with(stem, false),
        None => pairs.among(&[key.clone()].into(), false),
    };
    memos.iter().map(rows).reduce(Filter::or).map(|rows| Watch { rows, ..Watch::table(pairs.table.name.clone()) })
}

/// What comes before the number in which a key ends.
pub fn stem(key: &str) -> Option<&str> {
    Some(key.trim_end_matches(|c: char| c.is_ascii_digit()))
        .filter(|stem| stem.len() < key.len() && stem.ends_with(SEPARATORS))
}

/// For each subject, what its pages read only once these stamps have changed. The stamps are idle, so the pages have to
/// watch what the memos behind them are made from. `None` if that could not be found out.
pub async fn sources(
    harness: &mut Harness<'_>,
    pairs: KeyValueTable<'_>,
    scope: &Scope<'_>,
    subjects: &[&Subject<'_>],
    stamps: &BTreeSet<String>,
) -> Result<Option<Vec<BTreeSet<Watch>>>> {
    if stamps.is_empty() {
        return Ok(Some(Vec::new()));
    } else if harness.is_out_of_time() {
        return Ok(None);
    }
    let (KeyValueTable { table, key, value, .. }, stranger) = (pairs, harness.site.root.clone());
    let later = format!("IF({0} LIKE '%-%', '2090-01-01 00:00:00', {0} + 1)", value.sql);
    let changed = format!("{} IN ({})", key.sql, literals(stamps));
    let update = format!("UPDATE {} SET {} = {later} WHERE {} AND {changed}", table.path, value.sql, scope.rows);
    let restamp = scope.mutation(update);
    let (mut tracer, mut found) = (Tracer::start(harness).await?, Vec::new());
    'subjects: for subject in subjects {
        let mut sources = BTreeSet::new();
        let pages = subject.probed.iter().filter(|sample| sample.is_real() && sample.variant.is_plain());
        for sample in pages {
            let visitor = stranger.stranger().asking(&sample.variant);
            // The first render makes the memos that staging lacks.
            visitor.view(&sample.target).await?;
            if harness.mutate(&[&restamp]).await? != [true] {
                harness.undo().await?;
                break 'subjects;
            }
            let (_, logged) = tracer.fetch(harness, &visitor.stranger(), &sample.target).await?;
            sources.extend(new_reads(pairs, subject.samples.as_slice(), tracer.reads(logged.as_ref())));
            harness.undo().await?;
        }
        sources.retain(|watch| harness.layout.tables.contains_key(&watch.table));
        found.push(sources);
    }
    tracer.stop(harness).await?;
    Ok((found.len() == subjects.len()).then_some(found))
}

/// The reads of other tables that no sample made. Nothing is known of where their values come from.
fn new_reads(pairs: KeyValueTable, samples: &[&Sample], reads: Vec<mapping::sql::Read>) -> Vec<Watch> {
    let known = BTreeSet::from_iter(samples.iter().flat_map(|sample| sample.reads()).map(|(read, _)| skeleton(read)));
    let new = reads.into_iter().filter(|read| read.table != pairs.table.name && !known.contains(&skeleton(read)));
    new.map(|read| Watch { columns: Some(&read.shown | &read.steering), ..Watch::table(read.table) }).collect()
}
