//! From the names in an expression to the columns that they may mean.

use std::{collections::BTreeSet, ops::ControlFlow};

use sqlparser::ast::{Expr, Query, Visit, Visitor};

use super::{Entry, Planner, Source, Unread, parts, path};
use crate::{
    Widening,
    sql::{condition::Column, functions},
};

impl Planner<'_> {
    /// The columns among `entries` that a name may mean.
    fn candidates<'e>(&self, entries: impl Iterator<Item = &'e Entry>, path: &[String]) -> Vec<Column> {
        let Some((name, qualifiers)) = path.split_last() else { return Vec::new() };
        let entries = entries.filter(|entry| qualifiers.last().is_none_or(|alias| *alias == entry.alias));
        let column = |source: usize| {
            let columns = &self.catalog.tables[&self.plan.sources[source].table];
            Some((source, columns.iter().find(|column| ***column == **name)?.clone()))
        };
        entries.filter_map(|entry| column(entry.source?)).collect()
    }

    /// The column of this SELECT's own tables that an expression certainly is.
    pub(super) fn resolve(&self, expr: &Expr) -> Option<Column> {
        let path = path(expr).filter(|path| path.len() < 3 && !functions::is_volatile_word(&path[0]))?;
        let [column] = self.candidates(self.scope().iter(), &path).try_into().ok()?;
        Some(column)
    }

    fn note(&mut self, (source, column): Column, shown: bool) {
        let source = &mut self.plan.sources[source];
        if shown { &mut source.shown } else { &mut source.steering }.insert(column);
    }

    /// Notes every column in reach that a name may mean, as shown or as steering.
    pub(super) fn mark(&mut self, path: &[String], shown: bool) {
        for column in self.candidates(self.scopes.iter().flatten(), path) {
            self.note(column, shown);
        }
    }

    /// Notes the columns that `*` or `alias.*` stands for.
    pub(super) fn mark_all(&mut self, alias: Option<&String>, shown: bool) {
        let entries = self.scope().iter().filter(|entry| alias.is_none_or(|alias| *alias == entry.alias));
        for source in entries.filter_map(|entry| entry.source).collect::<Vec<_>>() {
            for column in &self.catalog.tables[&self.plan.sources[source].table] {
                self.note((source, column.clone()), shown);
            }
        }
    }

    /// Marks every column under a node as steering, plans its subqueries, and returns the names that it met.
    pub(super) fn steer(&mut self, node: &impl Visit) -> Result<BTreeSet<String>, Unread> {
        let mut walk = Walk { planner: self, depth: 0, names: BTreeSet::new() };
        node.visit(&mut walk).break_value().map_or(Ok(walk.names), Err)
    }
}

struct Walk<'p, 'a> {
    planner: &'p mut Planner<'a>,
    /// Above zero inside a subquery, which has been planned in its own scope.
    depth: usize,
    names: BTreeSet<String>,
}

impl Visitor for Walk<'_, '_> {
    type Break = Unread;

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<Unread> {
        self.depth += 1;
        if self.depth == 1 && self.planner.query(query, &[], false).is_err() {
            return ControlFlow::Break(Unread);
        }
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &Query) -> ControlFlow<Unread> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<Unread> {
        let path = path(expr);
        self.names.extend(path.iter().flatten().cloned());
        let planner = &mut *self.planner;
        match expr {
            _ if self.depth > 0 => {}
            Expr::Function(function) => {
                let name = parts(&function.name).join(".");
                planner.plan.volatile |= !functions::is_pure(&name);
                if !functions::is_built_in(&name) {
                    planner.plan.opaque = Some(Widening::STORED_FUNCTION);
                }
            }
            // Relevance depends on the words of every row, whatever the WHERE says.
            Expr::MatchAgainst { columns, .. } => {
                for name in columns {
                    for (source, column) in planner.candidates(planner.scopes.iter().flatten(), &parts(name)) {
                        let table = planner.plan.sources[source].table.clone();
                        planner.plan.sources.push(Source::new(table, [column]));
                    }
                }
            }
            Expr::Value(value) => {
                if let sqlparser::ast::Value::DoubleQuotedString(text) = &value.value {
                    planner.mark(&[text.to_lowercase()], false);
                }
            }
            Expr::CompoundFieldAccess { .. } | Expr::Lambda(_) => return ControlFlow::Break(Unread),
            _ => planner.mark(&path.unwrap_or_default(), false),
        }
        ControlFlow::Continue(())
    }
}
