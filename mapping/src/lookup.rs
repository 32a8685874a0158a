//! A URL often names a row by a slug, while the row's children hold its id. A lookup makes that id one more parameter.

use serde::{Deserialize, Serialize};

use crate::{Filter, Name, Parameters, Watch, binding::bind};

/// A query for the id of the row that a URL's slug names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Lookup {
    /// The name by which filters know the id. Without a value, it matches every row.
    pub parameter: String,
    /// As the server spells it.
    pub table: String,
    /// The column that holds the id.
    pub id: Name,
    /// One column's equality with a parameter of the URL.
    pub rows: Filter,
}

impl Lookup {
    /// What a page's id rests on.
    pub fn watch(&self, parameters: &Parameters) -> Watch {
        let (columns, rows) = (Some([self.id.to_lowercase().into()].into()), bind(&self.rows, parameters));
        Watch { columns, rows, ..Watch::table(self.table.to_lowercase().into()) }
    }

    /// The query for a page's id, and the value for its `?`. The answer counts only if it is one row.
    pub fn query(&self, parameters: &Parameters) -> Option<(String, String)> {
        let Filter::In { column, values, negated: false } = bind(&self.rows, parameters) else { return None };
        let [value] = &values[..] else { return None };
        let [id, table, column] = [&*self.id, &self.table, &column].map(crate::sql::quoted);
        Some((format!("SELECT {id} FROM {table} WHERE {column} = ? LIMIT 2"), value.spell(&|_| None)?))
    }
}
