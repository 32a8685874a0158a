//! What the probes found, and the dependencies that follow from it.

use std::collections::{BTreeMap, BTreeSet};

use mapping::{Dependency, Evidence, Filter, Name, Unused, UnusedOn, Via, Watch};

use super::{
    profile::{Profile, RouteRead},
    subject::{Subject, SubjectId},
};
use crate::staging::layout::Fields;

/// What one probing stage found, or several after [`Findings::merge`].
#[derive(Default)]
pub struct Findings {
    subjects: BTreeMap<SubjectId, Finding>,
    /// The rows that the application inserts again whenever it finds them gone.
    pub renewed: Vec<Watch>,
    /// The rows that pages compute and insert when they find them missing.
    pub memos: Vec<Watch>,
    /// The fields whose mutation made the login fail, as `table.column`.
    pub login_needs: BTreeSet<String>,
    /// The fields of which the server refused a mutation, as `table.column`.
    pub refused: BTreeSet<String>,
}

/// What was found of one subject.
#[derive(Default)]
pub struct Finding {
    /// What moved a page when it was mutated.
    pub moved: Fields,
    /// What did so although the log showed no read of it.
    pub unseen: Fields,
    /// What may reach a page unseen by the log, and could not be mutated.
    pub untested: Fields,
    /// What its queries fetch, and no mutation of which moved a page.
    pub unused: Vec<Unused>,
    /// The same, of single fetches.
    pub unused_on: UnusedOn,
    /// Tables in which a new row moved no page unless a query's filter let it in.
    pub existing: BTreeSet<Name>,
    /// Tables whose row filters were not confirmed.
    pub unfiltered: BTreeSet<Name>,
    /// What reaches its pages by way of the application's memos or of an index, with no query.
    pub kept: Vec<Watch>,
    /// Whether its pages list rows that an index outside the database chooses.
    pub is_indexed: bool,
}

static NOTHING: Finding = Finding {
    moved: Fields::new(),
    unseen: Fields::new(),
    untested: Fields::new(),
    unused: Vec::new(),
    unused_on: UnusedOn::new(),
    existing: BTreeSet::new(),
    unfiltered: BTreeSet::new(),
    kept: Vec::new(),
    is_indexed: false,
};

impl Findings {
    pub fn of(&self, subject: &Subject) -> &Finding {
        self.subjects.get(&subject.id()).unwrap_or(&NOTHING)
    }

    pub fn of_mut(&mut self, subject: &Subject) -> &mut Finding {
        self.subjects.entry(subject.id()).or_default()
    }

    /// Puts several stages' findings together. No finding replaces another, so their order means nothing.
    pub fn merge(parts: impl IntoIterator<Item = Self>) -> Self {
        let mut all = Self::default();
        for Self { subjects, renewed, memos, login_needs, refused } in parts {
            all.renewed.extend(renewed);
            all.memos.extend(memos);
            all.login_needs.extend(login_needs);
            all.refused.extend(refused);
            for (id, Finding { moved, unseen, untested, unused, unused_on, existing, unfiltered, kept, is_indexed }) in
                subjects
            {
                let known = all.subjects.entry(id).or_default();
                for (known, fields) in
                    [(&mut known.moved, moved), (&mut known.unseen, unseen), (&mut known.untested, untested)]
                {
                    fields.into_iter().for_each(|(table, columns)| known.entry(table).or_default().extend(columns));
                }
                known.unused.extend(unused);
                known.unused_on.extend(unused_on);
                known.existing.extend(existing);
                known.unfiltered.extend(unfiltered);
                known.kept.extend(kept);
                known.is_indexed |= is_indexed;
            }
        }
        all
    }
}

impl Finding {
    pub fn has_moved(&self, table: &Name, column: &Name) -> bool {
        has_field(&self.moved, table, column)
    }

    /// What is unused, but for tables whose row filters were not confirmed: the probes relied on those.
    pub fn confirmed_unused(&self) -> Vec<Unused> {
        self.unused.iter().filter(|unused| !self.unfiltered.contains(&unused.table)).cloned().collect()
    }

    /// The subject's dependencies: its reads less what is unused, and what reaches its pages in other ways.
    pub fn dependencies(&self, Profile { subject, reads, .. }: &Profile) -> Vec<Dependency> {
        let (unused, mut all) = (self.confirmed_unused(), Vec::new());
        for each @ RouteRead { read, by_id, cached, .. } in reads {
            all.extend(read.watches(&unused).into_iter().map(|mut watch| {
                watch.existing = *by_id && self.existing.contains(&read.table);
                watch.rows = if self.unfiltered.contains(&read.table) { Filter::Any } else { each.narrow(watch.rows) };
                Dependency { watch, via: if *cached { Via::Cache } else { Via::Query } }
            }));
        }
        all.extend(self.kept.iter().map(|watch| Dependency { watch: watch.clone(), via: Via::Cache }));
        if !subject.is_narrowable() {
            let members = subject.is_members();
            for (fields, by_login) in [(&self.unseen, members), (&self.untested, members && !subject.untraced)] {
                all.extend(fields.iter().map(|(table, columns)| Dependency {
                    watch: Watch { columns: Some(columns.clone()), ..Watch::table(table.clone()) },
                    via: if by_login { Via::Login } else { Via::Query },
                }));
            }
        }
        tidy(all)
    }

    /// Why a field is one of the subject's dependencies.
    pub fn evidence(&self, profile: &Profile, table: &Name, column: &Name) -> Evidence {
        let is_in = |fields| has_field(fields, table, column);
        match () {
            _ if is_in(&self.unseen) && profile.subject.is_members() => Evidence::Login,
            _ if is_in(&self.unseen) || is_in(&self.moved) => Evidence::Moved,
            _ if profile.steers(table, column) => Evidence::Steers,
            _ => Evidence::Untested,
        }
    }
}

fn has_field(fields: &Fields, table: &Name, column: &Name) -> bool {
    fields.get(table).is_some_and(|columns| columns.contains(column))
}

/// Whether one dependency makes another needless. The tap sets aside what comes by query, but nothing else.
pub fn covers(one: &Dependency, other: &Dependency) -> bool {
    (one.via == other.via || other.via == Via::Query) && one.watch.covers(&other.watch)
}

/// The same dependencies in fewer entries.
fn tidy(all: Vec<Dependency>) -> Vec<Dependency> {
    let mut by_rows = BTreeMap::<_, BTreeSet<Name>>::new();
    for Dependency { watch: Watch { table, columns, rows, existing }, via } in all {
        by_rows.entry((table, existing, via, rows)).or_default().extend(columns.into_iter().flatten());
    }
    let all = Vec::from_iter(by_rows.into_iter().map(|((table, existing, via, rows), columns)| Dependency {
        watch: Watch { table, columns: Some(columns), rows, existing },
        via,
    }));
    let mut kept = Vec::<Dependency>::new();
    for dependency in all {
        if !kept.iter().any(|other| covers(other, &dependency)) {
            kept.retain(|other| !covers(&dependency, other));
            kept.push(dependency);
        }
    }
    let mut by_columns = BTreeMap::<_, Vec<Filter>>::new();
    for Dependency { watch: Watch { table, columns, rows, existing }, via } in kept {
        by_columns.entry((table, existing, via, columns)).or_default().push(rows);
    }
    let joined = by_columns.into_iter().map(|((table, existing, via, columns), rows)| {
        let rows = rows.into_iter().reduce(Filter::or).unwrap_or_default();
        Dependency { watch: Watch { table, columns, rows, existing }, via }
    });
    joined.collect()
}
