//! Trails, which tell one part of a page from another that fetches the same table.
//!
//! A *fetch* is a statement that asks for rows by numbers, which an earlier query has mostly listed. Its *trail* is a hash
//! of the statements, less their values, from the last that was no fetch up to itself.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::LazyLock,
};

use regex::bytes::Regex;

use crate::{Filter, Name, Operand, Unused, Value, digest::short_hash, sql::Read};

/// What differs between two runs of one query: comments, texts, numbers and the commas of their lists.
static VALUES: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?s-u)/\*.*?\*/|'(?:[^'\\]|\\.)*'|\b[0-9]+\b|[?,\s]").expect("it is valid"));

/// The way of one render through its statements.
#[derive(Default)]
pub struct Trail {
    latest: u32,
    /// How often each statement that is no fetch has come, since two parts of a page may differ only in their values.
    starts: BTreeMap<u32, u32>,
    /// The fetches since the last of those.
    fetches: BTreeSet<u32>,
}

/// By a trail, what goes unused of the fetch at its end. Such a column counts there neither as shown nor as an order.
pub type UnusedOn = BTreeMap<u32, Vec<Unused>>;

impl Trail {
    /// Takes in the next statement. Gives its trail if it is a fetch, unless it repeats one: what a loop does with its
    /// third row says nothing of other third rows.
    pub fn follow(&mut self, sql: &[u8], reads: &[Read]) -> Option<u32> {
        let joined = |one: u32, other: u32| short_hash([one, other].map(u32::to_be_bytes).as_flattened());
        let shape = (!reads.is_empty()).then(|| short_hash(&VALUES.replace_all(sql, b"")))?;
        if is_fetch(reads) {
            self.latest = joined(self.latest, shape);
            return self.fetches.insert(shape).then_some(self.latest);
        }
        self.latest = joined(*self.starts.entry(shape).and_modify(|count| *count += 1).or_default(), shape);
        self.fetches.clear();
        None
    }

    /// For each of a render's statements, with its trail and its reads, what goes unused of it.
    ///
    /// A column that a later statement hands over for use always counts. That part of the page may have taken some of
    /// its rows from the application's memory of the earlier one.
    pub fn unused_along(statements: &[(Option<u32>, &[Read])], on: &UnusedOn) -> Vec<Vec<Unused>> {
        // By table and column, the rows in which later statements may have a use for it.
        let (mut used_later, mut all) = (BTreeMap::<(Name, Name), BTreeSet<Filter>>::new(), Vec::new());
        for (trail, reads) in statements.iter().rev() {
            let mut own = trail.and_then(|trail| on.get(&trail)).cloned().unwrap_or_default();
            for Unused { table, columns, except } in &mut own {
                let later = |column: &Name| used_later.get(&(table.clone(), column.clone())).into_iter().flatten();
                columns
                    .get_or_insert_default()
                    .retain(|column| later(column).all(|rows| Some(rows) == except.as_ref()));
            }
            for Read { table, shown, steering, .. } in *reads {
                // A column that steers may be handed over too.
                for column in shown.iter().chain(steering.iter().filter(|_| is_fetch(reads))) {
                    let entry = own.iter().find(|unused| unused.lists(table, column));
                    let rows = entry.map_or(Some(Filter::Any), |unused| unused.except.clone());
                    used_later.entry((table.clone(), column.clone())).or_default().extend(rows);
                }
            }
            all.push(own);
        }
        all.reverse();
        all
    }
}

fn is_fetch(reads: &[Read]) -> bool {
    reads.iter().any(|read| names_numbers(&read.rows))
}

/// Whether a filter requires a column to be one of some numbers.
fn names_numbers(rows: &Filter) -> bool {
    match rows {
        Filter::And(parts) => parts.iter().any(names_numbers),
        Filter::In { values, negated: false, .. } => {
            values.iter().all(|value| matches!(value, Operand::Literal(Value::Int(_))))
        }
        _ => false,
    }
}

#[test]
fn a_trail_holds_for_any_values_but_not_for_a_second_list_or_a_loops_later_turns() {
    let trails = |statements: &[&str]| {
        let mut trail = Trail::default();
        Vec::from_iter(statements.iter().map(|sql| {
            let (shown, steering) = Default::default();
            trail.follow(sql.as_bytes(), &[Read { table: "t".into(), shown, steering, rows: sql.parse().unwrap() }])
        }))
    };
    let found = trails(&["kind = 'news'", "id IN (1, 2)", "id IN (3, 4)", "kind = 'event'", "id IN (5, 6)"]);
    assert!(matches!(found[..], [None, Some(first), None, None, Some(second)] if first != second), "{found:?}");
    assert_eq!(trails(&["kind = 'it''s'", "id IN (7, 8, 9)"])[1], found[1]);
}
