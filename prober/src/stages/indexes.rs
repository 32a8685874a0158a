//! Which pages list rows that an index outside the database has chosen? Their queries name only the rows that they show,
//! but any other row could take a place in the list.

use std::collections::{BTreeMap, BTreeSet};

use mapping::{Name, Watch, sql::Read, target::path};

use crate::{
    model::{findings::Findings, sample::ForeignIds, subject::Subject, values::skeleton},
    staging::layout::Layout,
};

/// The fewest ids that make a list. A single one is usually a constant, such as the site's own.
const SHORTEST_LIST: usize = 2;

/// Makes each such subject depend on the whole of its lists' tables.
pub fn run(subjects: &[Subject], layout: &Layout) -> Findings {
    // By the read that fetches a list: its tables, and the paths of the routes that make it.
    let mut lists = BTreeMap::<&Read, (BTreeSet<&Name>, BTreeSet<&str>)>::new();
    for subject in subjects {
        for (read, ids) in foreign_ids(subject).filter(|(_, ids)| ids.count >= SHORTEST_LIST) {
            let (tables, paths) = lists.entry(read).or_default();
            tables.extend(&ids.tables);
            paths.insert(path(subject.route.as_str()));
        }
    }
    let (fields, mut findings) = (layout.fields(), Findings::default());
    for subject in subjects {
        let made = subject.samples.iter().flat_map(|sample| sample.reads()).map(|(read, _)| skeleton(read));
        let made = BTreeSet::from_iter(made);
        for (list, (tables, paths)) in &lists {
            // A search on staging may find one row, or none.
            let is_same_page = paths.contains(path(subject.route.as_str()))
                && (made.contains(list) || made.iter().all(|read| read.table != list.table));
            if is_same_page || foreign_ids(subject).any(|(read, _)| read == *list) {
                let whole =
                    |table: &&Name| Watch { columns: fields.get(*table).cloned(), ..Watch::table((*table).clone()) };
                let finding = findings.of_mut(subject);
                finding.kept.extend(tables.iter().map(whole));
                finding.is_indexed = true;
            }
        }
    }
    findings
}

/// A random page's ids may come from chance alone.
fn foreign_ids<'a>(subject: &'a Subject) -> impl Iterator<Item = (&'a Read, &'a ForeignIds)> {
    let samples = subject.samples.iter().filter(|_| !subject.is_random());
    samples.filter_map(|sample| sample.trace.as_ref()).flat_map(|trace| &trace.foreign_ids)
}
