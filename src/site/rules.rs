//! The rules that an operator lays over the mapping.

use std::time::Duration;

use mapping::{Dependency, Filter, Pattern, Via, Watch};
use serde::Deserialize;

/// A route's own backstop lifetime.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteRule {
    /// The route, spelt as in the mapping.
    pub route: Pattern,
    /// The longest that its pages stay fresh.
    #[serde(with = "humantime_serde")]
    pub lifetime: Duration,
}

/// A dependency that the prober did not find, of one route or of all.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DependRule {
    /// The route, or `None` for all.
    pub route: Option<Pattern>,
    table: String,
    columns: Option<Vec<String>>,
    #[serde(default, alias = "where")]
    rows: Filter,
}

/// Writes that drop no page: any to a table, or updates of only these columns, in any row or in only these.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IgnoreRule {
    /// The table that is written.
    pub table: String,
    /// The columns whose updates are ignored, or `None` for every write.
    pub columns: Option<Vec<String>>,
    /// The rows whose writes are ignored.
    #[serde(default, alias = "where")]
    pub rows: Filter,
}

impl DependRule {
    /// The rule as one of a route's dependencies.
    pub fn dependency(&self) -> Dependency {
        Dependency { watch: watch(&self.table, self.columns.as_deref(), &self.rows), via: Via::Config }
    }
}

impl IgnoreRule {
    /// The table, columns and rows that the rule names.
    pub(super) fn watch(&self) -> Watch {
        watch(&self.table, self.columns.as_deref(), &self.rows)
    }
}

fn watch(table: &str, columns: Option<&[String]>, rows: &Filter) -> Watch {
    let columns = columns.map(|columns| columns.iter().map(|name| name.as_str().into()).collect());
    let mut watch = Watch { columns, rows: rows.clone(), ..Watch::table(table.into()) };
    watch.lower_names();
    watch
}
