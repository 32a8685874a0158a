//! Trails, which tell one part of a page from another that fetches the same table.
//!
//! A *fetch* is a statement that asks for rows by numbers, which an earlier query has mostly listed. Its *trail* is a hash
//! of the statements, less their values, from the last that was no fetch up to itself.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::LazyLock,
};

use regex::bytes::Regex;

use crate::{Filter, Name, Operand, Unused, Value, sql::Read};

/// What differs between two runs of one query: comments, texts, numbers and the commas of their lists.
static VALUES: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?s-u)/\*.*?\*/|'(?:[^'\\]|\\.)*'|\b[0-9]+\b|[?,\s]").expect("it is valid"));

/// The way of one render through its statements.
#[derive(Default)]
pub struct Trail(u32);

/// By a trail, what goes unused of the fetch at its end. Such a column counts there neither as shown nor as an order.
pub type UnusedOn = BTreeMap<u32, Vec<Unused>>;

impl Trail {
    /// Takes in the next statement. Gives its trail if it is a fetch.
    pub fn follow(&mut self, sql: &[u8], reads: &[Read]) -> Option<u32> {
        let is_fetch = reads.iter().any(|read| names_numbers(&read.rows));
        if !reads.is_empty() {
            let before = if is_fetch { self.0 } else { 0 }.to_be_bytes();
            let text = [&before[..], &VALUES.replace_all(sql, b"")].concat();
            self.0 = u128::from_be_bytes(crate::digest(0, [], &text, &[])) as u32;
        }
        is_fetch.then_some(self.0)
    }

    /// For each of a render's statements, with its trail and its reads, what goes unused of it.
    ///
    /// A column that a later statement hands over for use always counts. That part of the page may have taken some of
    /// its rows from the application's memory of the earlier one.
    pub fn unused_along(statements: &[(Option<u32>, &[Read])], on: &UnusedOn) -> Vec<Vec<Unused>> {
        let (mut used_later, mut all) = (BTreeMap::<&Name, BTreeSet<Name>>::new(), Vec::new());
        for (trail, reads) in statements.iter().rev() {
            let mut own = trail.and_then(|trail| on.get(&trail)).cloned().unwrap_or_default();
            for Unused { table, columns, .. } in &mut own {
                let used = used_later.get(table);
                columns.get_or_insert_default().retain(|column| used.is_none_or(|used| !used.contains(column)));
            }
            for Read { table, shown, .. } in *reads {
                let is_used = |column: &&Name| !own.iter().any(|unused| unused.lists(table, column));
                used_later.entry(table).or_default().extend(shown.iter().filter(is_used).cloned());
            }
            all.push(own);
        }
        all.reverse();
        all
    }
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
