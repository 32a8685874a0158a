//! The mutations that suit each column and each table. They use only functions that MySQL 5.7 to 9 and MariaDB share.

use std::collections::BTreeSet;

use mapping::Name;

use crate::staging::{
    layout::{Column, Table},
    sandbox::Mutation,
    sql::{ALL_ROWS, Path},
};

/// The most members of an ENUM that each row is given in turn.
const MOST_MEMBERS: u64 = 8;

/// The rows of one table that may be mutated.
pub struct Scope<'a> {
    pub table: &'a Table,
    /// The condition that those rows meet.
    pub rows: String,
    /// The table's copy in the journal.
    pub copy: &'a Path,
}

/// Expressions for a column's new value. The first changes every row and keeps different values different. `copy` is
/// a table with the column's original values.
///
/// A unique column is given no mutation that must collide, since one that is refused leaves the column untested.
pub fn values(table: &Table, column: &Column, copy: &Path) -> Vec<String> {
    let (c, length) = (&column.sql, column.length);
    // Each column has a step of its own, so that two mutations do not cancel out in a difference.
    let step = 11 + table.columns.iter().take_while(|other| other.name != column.name).count() % 16;
    // An application may know only some values, such as its states or the ids of real rows.
    let [least, most] =
        ["MIN", "MAX"].map(|which| format!("(SELECT {which}({c}) FROM (SELECT {c} FROM {copy} LIMIT 2000) AS known)"));
    let another = format!("IF({c} = {most}, {least}, {most})");
    // Rows that tie get different hashes, so that an order by the column shows.
    let keys = table.columns.iter().filter(|other| other.primary).map(|key| format!(", {}", key.sql));
    let salted = format!("CONCAT({c}{})", String::from_iter(keys));
    let mut values = match column.data_type.as_str() {
        _ if !column.formula.is_empty() => return Vec::new(),
        _ if column.is_integer() && column.unique => {
            vec![format!("COALESCE({c}, 0) + 1000003"), format!("2000003 - {c}")]
        }
        kind if column.is_integer() || matches!(kind, "decimal" | "float" | "double") => vec![
            format!("IF({c} > 100, {c} - {step}, COALESCE({c}, 0) + {step})"),
            format!("IF({c} = 0, 1, 0)"),
            another,
            format!("CRC32({salted}) % 100"),
        ],
        "bit" => vec![format!("IF({c} = 0, 1, 0)")],
        "date" | "datetime" | "timestamp" => vec![
            format!("IF(YEAR({c}) > 1975, {c} - INTERVAL 400 DAY - INTERVAL {step}1 MINUTE, '2001-02-03 04:05:06')"),
            format!("TIMESTAMP '2037-02-03 04:05:06' - INTERVAL CRC32({salted}) % 1000 DAY"),
        ],
        "time" => vec![format!("IF({c} = '04:05:06', '16:17:18', '04:05:06')")],
        "year" => vec![format!("IF({c} = 2001, 2002, 2001)")],
        "enum" => {
            let turns = 0..length.min(MOST_MEMBERS) - 1;
            turns.map(|turn| format!("(COALESCE({c} + 0, 1) + {turn}) % {length} + 1")).collect()
        }
        "set" => vec![format!("COALESCE({c} + 0, 0) ^ {}", u64::MAX >> (64 - length.min(64)))],
        _ if column.is_text() => {
            let prefixed = format!("LEFT(CONCAT(IF({c} LIKE 'x%', 'y', 'x'), COALESCE({c}, '')), {length})");
            // A hash shuffles the rows, and the letter before it makes sure that the first and the last change places.
            let letter = format!("IF({c} = {most}, 'a', IF({c} = {least}, 'z', 'm'))");
            let shuffled = format!("LEFT(CONCAT({letter}, LEFT(SHA2({salted}, 256), 31)), {length})");
            match column.unique {
                true => vec![prefixed, shuffled],
                false => vec![prefixed, format!("IF({c} = '', '1', '')"), another, shuffled],
            }
        }
        _ => Vec::new(),
    };
    if column.nullable && !values.is_empty() {
        values.push(format!("IF({c} IS NULL, {}, NULL)", values[0]));
    }
    values
}

impl Scope<'_> {
    /// A mutation that these statements make. They must stay within the scope.
    pub fn mutation(&self, sql: String) -> Mutation {
        Mutation { table: self.table.name.clone(), scope: self.rows.clone(), sql }
    }

    /// The mutations of one column, in the rows that meet a condition.
    pub fn updates(&self, column: &Column, rows: &str) -> Vec<Mutation> {
        let Self { table, rows: scope, copy } = self;
        // The rows of a narrow scope are put back by their primary key.
        if column.primary && scope != ALL_ROWS {
            return Vec::new();
        }
        // Naming an ON UPDATE column keeps it still, so that its movement is not put down to this one.
        let stamps = table.columns.iter().filter(|other| other.stamps_updates && other.name != column.name);
        let still: String = stamps.map(|other| format!(", {0} = {0}", other.sql)).collect();
        let update =
            |value| format!("UPDATE {} SET {} = {value}{still} WHERE {scope} AND {rows}", table.path, column.sql);
        values(table, column, copy).into_iter().map(|value| self.mutation(update(value))).collect()
    }

    /// The insertion of some rows again as new ones, changed in their unique columns and in these.
    pub fn insertion(&self, changed: &BTreeSet<Name>) -> Mutation {
        let Self { table, rows, copy } = self;
        let value = |column: &Column| {
            let other = (column.unique || changed.contains(&column.name)).then(|| values(table, column, copy));
            other.into_iter().flatten().next().unwrap_or_else(|| column.sql.clone())
        };
        let columns = || table.stored().filter(|column| !column.auto_increment);
        let names = Vec::from_iter(columns().map(|column| column.sql.as_str())).join(", ");
        let values = Vec::from_iter(columns().map(value)).join(", ");
        self.mutation(format!(
            "INSERT INTO {} ({names}) SELECT {values} FROM {copy} WHERE {rows} LIMIT 100",
            table.path
        ))
    }

    /// The deletion of the rows that meet a condition.
    pub fn deletion(&self, rows: &str) -> Mutation {
        self.mutation(format!("DELETE FROM {} WHERE {} AND {rows}", self.table.path, self.rows))
    }
}
