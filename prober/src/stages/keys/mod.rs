//! Which keys of a key-value table are idle? A key that was not tested never is.
//!
//! A mutation cannot guess what a setting or a serialised value might come to hold, so those are idle only if they
//! are plainly bookkeeping: they hold a time, or the application gives them a new value whenever it writes them.

mod contents;
mod memos;
mod renewal;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::LazyLock,
};

use mapping::{Filter, Name, Unused, sql::Read};
use regex::Regex;

use self::{memos::Expiries, renewal::Rewritten};
use crate::{
    error::Result,
    harness::{
        Harness,
        group_test::{self, Candidate, Trial, Verdict},
        mutation::Scope,
        probe::Pages,
        scope::Scopes,
    },
    model::{
        findings::{Finding, Findings},
        key_value::KeyValueTable,
        profile::Profile,
        sample::Sample,
        subject::Subject,
        values::{criteria, skeleton},
    },
    staging::{layout::Column, sql::literal},
};

/// The most keys of one table that are tested.
const MOST_KEYS: usize = 500;
/// The most memos of one table whose contents are tested.
const MOST_MEMOS: usize = 16;
/// The most of an example value that is kept.
const MOST_BYTES: usize = 4096;

/// A Unix time, or a date with a time.
static TIME: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^([12][0-9]{9}([0-9]{3})?|[0-9]{4}-[0-9]{2}-[0-9]{2}[ T][0-9:.+Z-]+)$").expect("a fixed expression")
});

/// For each key-value table, its keys with an example value.
pub type Examples = BTreeMap<Name, BTreeMap<String, String>>;

/// Lists the keys to test. Call it before the survey's writes are undone, to see the keys that a visit or a login adds.
pub async fn examples(harness: &mut Harness<'_>) -> Result<Examples> {
    let mut examples = Examples::new();
    for KeyValueTable { table, key, value, .. } in KeyValueTable::all(harness.layout) {
        let (key, value) = (&key.sql, &value.sql);
        let listed = format!(
            "SELECT {key}, MAX(LEFT({value}, {MOST_BYTES})) FROM {} WHERE {key} IS NOT NULL GROUP BY {key}
             ORDER BY COUNT(*) DESC, LENGTH({key}) LIMIT {MOST_KEYS}",
            table.path
        );
        let listed = harness.db().rows(&listed).await?.into_iter().map(|[key, value]| (key, value));
        examples.insert(table.name.clone(), listed.filter(|(key, _)| key.is_ascii()).collect());
    }
    Ok(examples)
}

/// Finds the idle keys of the `strangers` and of the `members`, and the keys that the application renews or keeps as
/// memos.
pub async fn run(
    harness: &mut Harness<'_>,
    scopes: &Scopes<'_>,
    strangers: &[&Profile<'_>],
    members: &[&Profile<'_>],
    examples: &Examples,
) -> Result<Findings> {
    let mut findings = Findings::default();
    for pairs in KeyValueTable::all(harness.layout) {
        let (name, examples) = (&pairs.table.name, &examples[&pairs.table.name]);
        let Some(scope) = scopes.get(name) else { continue };
        let is_reader = |profile: &&Profile| {
            profile.reads_of(name).next().is_some()
                && scopes.reaches(profile.subject, name)
                && is_told_by_keys(pairs, profile)
        };
        let reading = Vec::from_iter(strangers.iter().copied().filter(is_reader));
        let readers = Vec::from_iter(reading.iter().map(|profile| profile.subject));
        let mut test = KeyTest::new(pairs, scope, examples, &readers);
        let (mut rewritten, mut stamps, mut found) = (Rewritten::default(), BTreeSet::new(), Vec::new());
        if let Some(first) = reading.first() {
            let settings = Vec::from_iter(examples.keys().filter(|_| !test.is_owned()));
            rewritten = renewal::rewritten(harness, pairs, scope, first.subject, &settings).await?;
            found = test.run(harness, &reading, &rewritten.anew).await?;
            stamps.extend(found.iter().flat_map(|keys| &keys.idle).filter(|key| test.is_stamp(key)).cloned());
            match memos::sources(harness, pairs, scope, &readers, &stamps).await? {
                Some(all) => readers.iter().zip(all).for_each(|(each, kept)| findings.of_mut(each).kept.extend(kept)),
                None => found.iter_mut().for_each(|keys| keys.idle.retain(|key| !stamps.contains(key))),
            }
            let recomputed = memos::recomputed(harness, pairs, scope, strangers, &test.expiries).await?;
            for memo in recomputed.iter().filter(|key| memos::stem(key).is_none()).take(MOST_MEMOS) {
                for at in contents::unused_by(harness, scopes, pairs, memo, &readers).await? {
                    found[at].idle.insert(memo.clone());
                }
            }
            findings.memos.extend(memos::rows(pairs, &recomputed));
            findings.renewed.extend(renewal::renewed(harness, pairs, scope, strangers, rewritten.alike).await?);
        }
        readers.iter().zip(&found).for_each(|(subject, keys)| keys.record(pairs, findings.of_mut(subject)));

        let reading = Vec::from_iter(members.iter().copied().filter(is_reader));
        test = KeyTest::new(pairs, scope, examples, &Vec::from_iter(reading.iter().map(|profile| profile.subject)));
        for (profile, mut keys) in reading.iter().zip(test.run(harness, &reading, &rewritten.anew).await?) {
            // What a stamp stands for is known only of the strangers' pages, whose dependencies the members' have too.
            let public = readers.iter().zip(&found).find(|(subject, _)| subject.route == profile.subject.route);
            keys.idle.retain(|key| !test.is_stamp(key) || public.is_some_and(|(_, theirs)| theirs.idle.contains(key)));
            keys.record(pairs, findings.of_mut(profile.subject));
        }
    }
    Ok(findings)
}

/// The test of one table's keys, for one audience.
struct KeyTest<'t> {
    pairs: KeyValueTable<'t>,
    scope: &'t Scope<'t>,
    examples: &'t BTreeMap<String, String>,
    /// The owners that the probed pages ask for.
    owners: BTreeSet<String>,
    expiries: Expiries,
}

/// What one subject makes of a table's keys.
struct Keys {
    idle: BTreeSet<String>,
    /// The prefixes of the idle families.
    families: Vec<String>,
    has_moved: bool,
}

impl<'t> KeyTest<'t> {
    fn new(
        pairs: KeyValueTable<'t>,
        scope: &'t Scope<'t>,
        examples: &'t BTreeMap<String, String>,
        readers: &[&Subject],
    ) -> Self {
        let owners_of = |owner| readers.iter().flat_map(move |subject| asked(pairs, &subject.probed, owner));
        let owners = BTreeSet::from_iter(pairs.owner.into_iter().flat_map(owners_of));
        let mut test = Self { pairs, scope, examples, owners, expiries: Expiries::default() };
        if !test.is_owned() {
            test.expiries = Expiries::among(examples, |value| TIME.is_match(value));
        }
        test
    }

    /// With one owner for all, the keys are the site's settings.
    fn is_owned(&self) -> bool {
        self.owners.len() > 1
    }

    /// Whether a key, if it is idle, may be a stamp.
    fn is_stamp(&self, key: &str) -> bool {
        !self.is_owned() && TIME.is_match(&self.examples[key])
    }

    /// `anew` are the keys that get a new value whenever they are written.
    async fn run(
        &self,
        harness: &mut Harness<'_>,
        readers: &[&Profile<'_>],
        anew: &BTreeSet<String>,
    ) -> Result<Vec<Keys>> {
        let Self { pairs, scope, examples, ref owners, .. } = *self;
        let is_testable = |(key, value): &(&String, &String)| {
            let is_serialised = ["a:", "O:", "{", "[", "<", "---"].iter().any(|start| value.starts_with(start));
            anew.contains(*key) || TIME.is_match(value) || (self.is_owned() && !is_serialised)
        };
        let testable = examples.iter().filter(is_testable);
        let candidates = Vec::from_iter(testable.map(|(key, value)| candidate(pairs, scope, key, value, owners)));
        let trials = readers.iter().map(|profile @ Profile { subject, .. }| {
            let named = if self.is_owned() { asked(pairs, &subject.samples, pairs.key) } else { BTreeSet::new() };
            // Where keys differ from page to page, one that no probed page was handed may matter to another.
            let handed = (!asks_for_fixed_keys(pairs, profile)).then(|| handed(pairs, &subject.probed, examples));
            Trial::new(Pages::all_of(subject), &candidates, |Candidate { name, .. }| {
                !named.contains(&**name) && handed.as_ref().is_none_or(|handed| handed.contains(&**name))
            })
        });
        let verdicts = group_test::run(harness, &candidates, trials.collect()).await?;
        let names =
            |places: &BTreeSet<usize>| BTreeSet::from_iter(places.iter().map(|at| candidates[*at].name.to_string()));
        let keys = |verdict: Verdict| {
            let mut idle = names(&verdict.inert);
            let families = self.expiries.idle_families(&idle, &names(&(&verdict.moved | &verdict.refused)));
            idle.retain(|key| !families.iter().any(|prefix| key.starts_with(prefix)));
            let families = families.into_iter().map(String::from).collect();
            Keys { idle, families, has_moved: !verdict.moved.is_empty() }
        };
        Ok(verdicts.into_iter().map(keys).collect())
    }
}

impl Keys {
    fn record(&self, pairs: KeyValueTable, finding: &mut Finding) {
        let table = pairs.table.name.clone();
        if self.has_moved {
            finding.moved.insert(table.clone(), [pairs.value.name.clone()].into());
        }
        let others = self.families.iter().map(|prefix| pairs.starting_with(prefix, true));
        let used = others.chain((!self.idle.is_empty()).then(|| pairs.among(&self.idle, true))).reduce(Filter::and);
        let keyless = pairs.key.nullable.then(|| Filter::Null { column: pairs.key.name.clone(), negated: false });
        let except = used.map(|used| keyless.into_iter().fold(used, Filter::or));
        finding.unused.extend(except.map(|except| Unused { table, columns: None, except: Some(except) }));
    }
}

/// The samples' reads of the table.
fn reads<'a>(pairs: KeyValueTable, samples: &[&'a Sample]) -> Vec<&'a Read> {
    let reads = samples.iter().flat_map(|sample| sample.reads()).map(|(read, _)| read);
    reads.filter(|read| read.table == pairs.table.name).collect()
}

/// The values that the samples' queries compare a column of the table with.
fn asked(pairs: KeyValueTable, samples: &[&Sample], column: &Column) -> BTreeSet<String> {
    let made = reads(pairs, samples).into_iter().flat_map(criteria);
    made.filter(|criterion| criterion.column == column.name).map(|criterion| criterion.value).collect()
}

/// The keys that some sample's queries asked for, or were given.
fn handed(pairs: KeyValueTable, samples: &[&Sample], keys: &BTreeMap<String, String>) -> BTreeSet<String> {
    let traces = || samples.iter().filter_map(|sample| sample.trace.as_ref());
    let given = keys.keys().filter(|key| traces().any(|trace| trace.was_handed(key)));
    given.cloned().chain(asked(pairs, samples, pairs.key)).collect()
}

/// Whether a mutation of one key can show what the route does with it: each read names its keys, or hands over afresh
/// whatever it finds, as it does for a probed page.
fn is_told_by_keys(pairs: KeyValueTable, profile: &Profile) -> bool {
    let probed = BTreeSet::from_iter(reads(pairs, &profile.subject.probed).into_iter().map(skeleton));
    let (key, mut general) = (&pairs.key.name, profile.reads_of(&pairs.table.name));
    let hands_over = |read: &Read| {
        let is_owners = pairs.owner.is_none_or(|owner| read.rows.mentions(&owner.name));
        is_owners && !read.steering.contains(&pairs.value.name) && probed.contains(&skeleton(read))
    };
    reads(pairs, &profile.subject.samples).into_iter().all(|read| read.rows.mentions(key) || hands_over(read))
        && general.all(|each| !each.cached || each.tried || each.compared.contains(key))
}

/// Whether every page of the route asks for the same keys as the probed pages do. Only the owner may differ.
fn asks_for_fixed_keys(pairs: KeyValueTable, profile: &Profile) -> bool {
    let is_owner = |leaf: &Filter| pairs.owner.is_some_and(|owner| leaf.mentions(&owner.name));
    let ownerless = |read: &Read| read.rows.rewrite(&|leaf| if is_owner(leaf) { Filter::Any } else { leaf.clone() });
    let constant = BTreeSet::from_iter(profile.reads_of(&pairs.table.name).map(|each| ownerless(&each.read)));
    reads(pairs, &profile.subject.samples).into_iter().all(|read| constant.contains(&ownerless(read)))
}

/// The mutations of one key. Each owner that a probed page asks for is given the key first, since the few that have it
/// may not be among them.
fn candidate(pairs: KeyValueTable, scope: &Scope, name: &str, example: &str, owners: &BTreeSet<String>) -> Candidate {
    let KeyValueTable { table, key, value, owner } = pairs;
    let (path, value, is_it) = (&table.path, &value.sql, format!("{} = {}", key.sql, literal(name)));
    let spread = owner.filter(|_| !owners.is_empty()).map_or("DO 0".to_owned(), |owner| {
        let all = Vec::from_iter(owners.iter().map(|id| format!("SELECT {} AS id", literal(id)))).join(" UNION ");
        let having = format!("SELECT 1 FROM {path} WHERE {} = owners.id AND {is_it}", owner.sql);
        format!(
            "INSERT IGNORE INTO {path} ({}, {}, {value})
             SELECT owners.id, {}, {} FROM ({all}) AS owners WHERE NOT EXISTS ({having})",
            owner.sql,
            key.sql,
            literal(name),
            literal(example)
        )
    });
    let set = |new: &str| {
        scope.mutation(format!("{spread}; UPDATE {path} SET {value} = {new} WHERE {} AND {is_it}", scope.rows))
    };
    let plausible = match TIME.is_match(example) {
        true if example.contains('-') => set("'2099-01-01 00:00:00'"),
        true => set(&format!("CONCAT('4', SUBSTRING({value}, 2))")),
        false => scope.mutation(spread.clone()),
    };
    let mutations = vec![
        set(&format!("CONCAT('x', COALESCE({value}, ''))")),
        scope.deletion(&is_it),
        set(&format!("IF({value} IN ('', '0'), '1', '')")),
        plausible,
    ];
    Candidate { table: table.name.clone(), name: name.into(), mutations }
}
