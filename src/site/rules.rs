//! The rules that an operator lays over the mapping.

use std::time::Duration;

use anyhow::bail;
use mapping::{Dependency, Filter, Pattern, Via, Watch, variation::Input};
use serde::Deserialize;

/// A route's own backstop lifetime.
#[derive(Clone, Debug, PartialEq, Deserialize)]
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
#[derive(Clone, Debug, PartialEq, Deserialize)]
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

/// A header or a cookie that selects the page of one route or of all, and that the prober did not find.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VaryRule {
    pub(super) route: Option<Pattern>,
    header: Option<String>,
    cookie: Option<String>,
}

impl VaryRule {
    pub(super) fn input(&self) -> anyhow::Result<Input> {
        match (self.header.as_ref().map(|name| name.parse::<http::HeaderName>()), &self.cookie) {
            (Some(Ok(name)), None) if name == "cookie" || name == "host" => bail!(
                "a [[vary]] rule cannot name the header {name}; the host is in every key, and one cookie is named with `cookie`"
            ),
            (Some(Ok(name)), None) => Ok(Input::Header(name.to_string())),
            (None, Some(name)) if !name.is_empty() && !name.contains(['=', ';', '*', ' ']) => {
                Ok(Input::Cookie(name.clone()))
            }
            _ => bail!("a [[vary]] rule needs one whole name: header = \"X-Region\", or cookie = \"currency\""),
        }
    }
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
