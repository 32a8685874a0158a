//! From the reads of some pages to the reads of their route. A value in a query is a parameter of the URL, or a
//! constant of the code, or else comes from data and may be anything on another page.

use std::collections::{BTreeMap, BTreeSet};

use mapping::{
    Filter, IdList, Name,
    sql::{Link, Read},
};

use crate::{
    model::{
        pins,
        profile::{Families, Profile, RouteRead},
        subject::Subject,
        values::{Constants, Criterion, agreed, looked_up, skeleton},
    },
    staging::{
        layout::{Layout, Table, Untested},
        sql::spelling,
    },
};

/// Each subject's profile. `resets` is whether the application's cache is emptied after each mutation.
pub fn run<'a>(
    subjects: &'a [Subject<'a>],
    constants: &Constants,
    mut families: Families,
    layout: &Layout,
    resets: bool,
) -> Vec<Profile<'a>> {
    let mut profiles = Vec::from_iter(subjects.iter().map(|subject| {
        let bare = Profile { subject, family: families.remove(&subject.id()), reads: Vec::new() };
        Profile { reads: route_reads(&bare, constants, layout, resets), ..bare }
    }));
    if !resets {
        share_cached_reads(&mut profiles);
    }
    // Such a subject may make other reads than the log showed, which only a read of every row is sure to cover.
    let unsure = profiles.iter_mut().filter(|profile| !profile.subject.is_narrowable());
    unsure.flat_map(|profile| &mut profile.reads).for_each(|each| each.listed.clear());
    profiles
}

/// Gives every subject the reads that only a first render made. The application kept their answers, and may have
/// used them for any later page.
fn share_cached_reads(profiles: &mut [Profile]) {
    let reads = profiles.iter().filter(|profile| !profile.subject.is_members()).flat_map(|profile| &profile.reads);
    let cached = reads.filter(|each| each.cached && each.read.rows.parameters().is_empty());
    let cached = Vec::from_iter(cached.map(|each| RouteRead { tried: false, ..each.clone() }));
    profiles.iter_mut().for_each(|profile| profile.reads.extend(cached.iter().cloned()));
}

fn route_reads(profile: &Profile, constants: &Constants, layout: &Layout, resets: bool) -> Vec<RouteRead> {
    let subject = profile.subject;
    let pins = Vec::from_iter(profile.pins().into_iter().chain(pins::of_made_up(subject)));
    let agreed = agreed(&subject.samples);
    // What looks like a constant, such as a language, may then come from a value that the prober did not send.
    let follows_headers = subject.samples.iter().any(|sample| sample.page.follows_headers());
    let has_constants = !follows_headers && !subject.is_random();
    let mut found = BTreeMap::<_, RouteRead>::new();
    for sample in &subject.samples {
        let is_probed = subject.probed.iter().any(|probed| probed.is_twin_of(sample));
        let parameters = profile.parameters(sample);
        for (read, seen) in sample.reads() {
            let Some(table) = layout.tables.get(&read.table) else { continue };
            let (skeleton, joined) = (skeleton(read), sample.trace.as_ref().and_then(|trace| trace.joins.get(read)));
            let links = sample.trace.as_ref().and_then(|trace| trace.links.get(read)).into_iter().flatten();
            let listed = BTreeSet::from_iter(links.filter_map(|link| id_list(link, table, layout)));
            let rows = read.rows.rewrite(&|leaf| {
                let Filter::In { column, values, negated } = leaf else { return leaf.clone() };
                let Some(values) = values.iter().map(spelling).collect::<Option<Vec<_>>>() else { return Filter::Any };
                let is_own = |pin: &&pins::Pin| {
                    pin.table == read.table
                        && pin.column == *column
                        && !negated
                        && pin.value(&parameters).is_some_and(|own| values == [own])
                };
                let is_constant = |value: &String| {
                    constants.contains(&Criterion {
                        table: read.table.clone(),
                        column: column.clone(),
                        value: value.clone(),
                    })
                };
                let varies = agreed.get(&(skeleton.clone(), column.clone())).is_none_or(BTreeSet::is_empty);
                match pins.iter().find(is_own) {
                    Some(pin) => pin.filter(),
                    None if !varies && has_constants && values.iter().all(is_constant) => leaf.clone(),
                    None => Filter::Any,
                }
            });
            let key =
                looked_up(read, table).filter(|(key, _)| !rows.mentions(key)).and_then(|(key, _)| table.column(key));
            let (lookup, by_id) = (key.is_some(), key.is_some_and(|key| key.auto_increment));
            let (compared, read) =
                (read.rows.columns(), with_hidden_columns(Read { rows, ..read.clone() }, table, lookup));
            let blank = RouteRead {
                read: read.clone(),
                compared: compared.clone(),
                joined: joined.cloned().unwrap_or_default(),
                listed: listed.clone(),
                lookup,
                by_id,
                tried: false,
                real: false,
                cached: false,
            };
            let entry = found.entry((read, lookup)).or_insert(blank);
            entry.tried |= is_probed && seen.answered && (resets || !seen.cached);
            entry.compared.retain(|column| compared.contains(column));
            entry.joined.retain(|table| joined.is_some_and(|own| own.contains(table)));
            entry.listed.retain(|each| listed.contains(each));
            entry.real |= sample.is_real();
            // The rows that only one render asked for were not kept, if each render picks its own.
            entry.cached |= seen.cached && !subject.is_random();
        }
    }
    found.into_values().collect()
}

/// A link's column and the ids that it must hold, if those are in a small table, and fewer than `table` has rows.
fn id_list(link: &Link, table: &Table, layout: &Layout) -> Option<(Name, IdList)> {
    let other = layout.tables.get(&link.table).filter(|other| other.path.schema == layout.schemas.main)?;
    let is_small = other.untested != Some(Untested::NotPlain) && other.rows <= IdList::MOST_ROWS;
    let are_ids = table.column(&link.column)?.is_integer() && other.column(&link.equals)?.is_integer();
    let list =
        IdList::new(&other.path.name, &link.equals).filter(|_| is_small && are_ids && other.rows < table.rows)?;
    Some((link.column.clone(), list))
}

/// Adds the columns that steer a read without being named in it. The primary key orders rows where the query does
/// not, and a generated column moves with those in its formula.
fn with_hidden_columns(mut read: Read, table: &Table, lookup: bool) -> Read {
    let named = &read.shown | &read.steering;
    let formulas =
        Vec::from_iter(table.columns.iter().filter(|column| named.contains(&column.name)).map(|c| &c.formula));
    let feeds = |name: &Name| formulas.iter().any(|formula| formula.to_lowercase().contains(&format!("`{name}`")));
    for column in table.columns.iter().filter(|column| (column.primary && !lookup) || feeds(&column.name)) {
        read.shown.remove(&column.name);
        read.steering.insert(column.name.clone());
    }
    read
}
