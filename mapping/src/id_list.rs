//! A query often joins a small table to a large one, as sites are joined to their front pages. No constant names the
//! rows that it reads of the large table, but the ids in the small one do.

use serde::{Deserialize, Serialize};

use crate::{Filter, Name, Operand, Value, Watch, sql::quoted};

/// The ids in one column of a small table. Filters know them as one parameter, which matches every row until it is bound.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IdList {
    /// As the server spells it.
    pub table: String,
    /// The column that holds the ids.
    pub column: Name,
}

impl IdList {
    /// The most rows that its table may have.
    pub const MOST_ROWS: usize = 100;

    /// `None` if the names do not make a parameter's name that reads back, and that no other pair makes.
    pub fn new(table: &str, column: &Name) -> Option<Self> {
        let is_word = |name: &str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        let fits = table.starts_with(|first: char| first.is_ascii_alphabetic()) && is_word(table) && is_word(column);
        fits.then(|| Self { table: table.into(), column: column.clone() })
    }

    /// The name by which filters know it. No URL's parameter has a `$`.
    pub fn parameter(&self) -> String {
        format!("{}${}", self.table, self.column)
    }

    /// Whether a filter names it.
    pub fn is_in(&self, rows: &Filter) -> bool {
        rows.parameters().contains(&*self.parameter())
    }

    /// The rows whose `column` holds one of the ids.
    pub fn filter(&self, column: &Name) -> Filter {
        Filter::In { column: column.clone(), values: vec![Operand::Parameter(self.parameter())], negated: false }
    }

    /// What the ids rest on.
    pub fn watch(&self) -> Watch {
        Watch { columns: Some([self.column.clone()].into()), ..Watch::table(self.table.to_lowercase().into()) }
    }

    /// The query for the ids, with 0 for NULL. It reads only enough rows to show that there are too many.
    pub fn query(&self) -> String {
        let (column, table) = (quoted(&self.column), quoted(&self.table));
        format!("SELECT COALESCE({column}, 0) FROM {table} LIMIT {}", Self::MOST_ROWS + 1)
    }

    /// Puts all of its ids into a filter.
    pub fn bind(&self, rows: &mut Filter, ids: &[i128]) {
        if !self.is_in(rows) {
            return;
        }
        // An empty list cannot be written as text, and an id too many does no harm.
        let ids = if ids.is_empty() { &[0] } else { ids };
        let own = Operand::Parameter(self.parameter());
        *rows = rows.rewrite(&|leaf| match leaf {
            Filter::In { column, values, negated: false } if values.contains(&own) => {
                let others = values.iter().filter(|value| **value != own).cloned();
                let values = others.chain(ids.iter().map(|id| Operand::Literal(Value::Int(*id)))).collect();
                Filter::In { column: column.clone(), values, negated: false }
            }
            other => other.clone(),
        });
    }
}
