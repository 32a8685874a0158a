//! Names, values and filters as SQL text.

use std::fmt;

pub use mapping::sql::quoted;
use mapping::{Filter, Operand};

/// The condition that every row meets.
pub const ALL_ROWS: &str = "TRUE";

/// A table's or a trigger's schema and name, as the server spells them. It prints as SQL.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Path {
    pub schema: String,
    pub name: String,
}

impl Path {
    pub fn new(schema: &str, name: &str) -> Self {
        Self { schema: schema.into(), name: name.into() }
    }

    /// The two names without quotes, for messages.
    pub fn plain(&self) -> String {
        format!("{}.{}", self.schema, self.name)
    }
}

impl fmt::Display for Path {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}.{}", quoted(&self.schema), quoted(&self.name))
    }
}

/// A text literal that needs no escaping in any SQL mode.
pub fn literal(text: &str) -> String {
    format!("_utf8mb4 X'{}'", text.bytes().map(|byte| format!("{byte:02x}")).collect::<String>())
}

/// Text literals with commas between them.
pub fn literals(texts: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    texts.into_iter().map(|text| literal(text.as_ref())).collect::<Vec<_>>().join(", ")
}

/// The text of a literal number or string.
pub fn spelling(operand: &Operand) -> Option<String> {
    operand.spell(&|_| None)
}

/// A filter as a WHERE clause. As in a watch, a value that is not known matches; so do ranges.
pub fn condition(rows: &Filter) -> String {
    let not = |negated: &bool| if *negated { "NOT " } else { "" };
    let joined = |parts: &[Filter], word| format!("({})", Vec::from_iter(parts.iter().map(condition)).join(word));
    match rows {
        Filter::Any | Filter::Range { .. } => ALL_ROWS.into(),
        Filter::Like { column, pattern, negated } => spelling(pattern).map_or(ALL_ROWS.into(), |pattern| {
            format!("{} {}LIKE {}", quoted(column), not(negated), literal(&pattern))
        }),
        Filter::In { column, values, negated } => match values.iter().map(spelling).collect::<Option<Vec<_>>>() {
            Some(values) => format!("{} {}IN ({})", quoted(column), not(negated), literals(values)),
            None => ALL_ROWS.into(),
        },
        Filter::Null { column, negated } => format!("{} IS {}NULL", quoted(column), not(negated)),
        Filter::And(parts) => joined(parts, " AND "),
        Filter::Or(parts) => joined(parts, " OR "),
    }
}
