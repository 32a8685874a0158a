//! The values that queries compare columns with.

use std::collections::{BTreeMap, BTreeSet};

use mapping::{Filter, Name, Operand, sql::Read};

use super::sample::Sample;
use crate::staging::{layout::Table, sql::spelling};

/// A value that a query compares a column with.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Criterion {
    pub table: Name,
    pub column: Name,
    pub value: String,
}

/// The criteria whose values are constants of the application's code.
pub type Constants = BTreeSet<Criterion>;

/// A read without its values.
pub fn skeleton(read: &Read) -> Read {
    let rows = read.rows.rewrite(&|leaf| match leaf {
        Filter::In { column, negated, .. } => {
            Filter::In { column: column.clone(), values: Vec::new(), negated: *negated }
        }
        other => other.clone(),
    });
    Read { rows, ..read.clone() }
}

/// The criteria in a read's filter.
pub fn criteria(read: &Read) -> impl Iterator<Item = Criterion> {
    read.rows.leaves().into_iter().flat_map(|(column, values)| {
        let criterion = |value| Criterion { table: read.table.clone(), column: column.clone(), value };
        values.iter().filter_map(spelling).map(criterion)
    })
}

/// For each [`skeleton`] and each column that it compares, the values on which all samples with that read agree.
pub fn agreed(samples: &[&Sample]) -> BTreeMap<(Read, Name), BTreeSet<String>> {
    let mut common = BTreeMap::<_, BTreeSet<String>>::new();
    for sample in samples {
        let mut own = BTreeMap::<_, BTreeSet<String>>::new();
        for (read, _) in sample.reads() {
            let skeleton = skeleton(read);
            for Criterion { column, value, .. } in criteria(read) {
                own.entry((skeleton.clone(), column)).or_default().insert(value);
            }
        }
        for (place, values) in own {
            common.entry(place).and_modify(|common| *common = &*common & &values).or_insert(values);
        }
    }
    common
}

/// The table's one primary key and the values that a read requires of it, if it does.
pub fn looked_up<'a>(read: &'a Read, table: &Table) -> Option<(&'a Name, &'a [Operand])> {
    let key = table.primary_key()?;
    let parts = if let Filter::And(parts) = &read.rows { &parts[..] } else { std::slice::from_ref(&read.rows) };
    parts.iter().find_map(|part| match part {
        Filter::In { column, values, negated: false } if *column == key.name => Some((column, &values[..])),
        _ => None,
    })
}
