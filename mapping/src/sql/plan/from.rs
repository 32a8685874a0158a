//! The FROM clause: tables, joins, derived tables and views.

use std::ops::Range;

use sqlparser::ast::{JoinConstraint, JoinOperator, TableFactor, TableWithJoins};

use super::{Entry, Planner, Source, Unread, lower, parts};
use crate::{Widening, sql::shape::Shape, text::listed};

/// How deep views may nest, and how many tables one statement may mention through them.
const MAX_VIEWS: usize = 8;
const MAX_SOURCES: usize = 256;
/// The tables of `information_schema` that say how tables are defined.
const DEFINITIONS: &str = "check_constraints columns key_column_usage referential_constraints schemata statistics \
    table_constraints tables";

impl Planner<'_> {
    /// Brings tables into scope, and notes for each join the entries whose rows count only if they satisfy it.
    pub(super) fn tables<'q>(
        &mut self,
        tables: &'q TableWithJoins,
        joins: &mut Vec<(&'q JoinConstraint, Range<usize>)>,
    ) -> Result<(), Unread> {
        let start = self.scope().len();
        self.factor(&tables.relation, joins)?;
        for join in &tables.joins {
            let middle = self.scope().len();
            self.factor(&join.relation, joins)?;
            let end = self.scope().len();
            use JoinOperator::{CrossJoin, Inner, Join, Left, LeftOuter, Right, RightOuter, StraightJoin};
            joins.push(match &join.join_operator {
                Join(on) | Inner(on) | CrossJoin(on) | StraightJoin(on) => (on, start..end),
                Left(on) | LeftOuter(on) => (on, middle..end),
                Right(on) | RightOuter(on) => (on, start..middle),
                _ => return Err(Unread),
            });
        }
        Ok(())
    }

    fn factor<'q>(
        &mut self,
        factor: &'q TableFactor,
        joins: &mut Vec<(&'q JoinConstraint, Range<usize>)>,
    ) -> Result<(), Unread> {
        let entry = match factor {
            TableFactor::NestedJoin { table_with_joins, alias: None } => return self.tables(table_with_joins, joins),
            TableFactor::Derived { subquery, alias: Some(alias), .. } => {
                self.query(subquery, &[], false)?;
                Entry { alias: lower(&alias.name), source: None }
            }
            TableFactor::Table { name, alias, args: None, version: None, .. } => {
                let parts = parts(name);
                let own = parts.last().ok_or(Unread)?.clone();
                Entry { alias: alias.as_ref().map_or(own, |alias| lower(&alias.name)), source: self.table(&parts)? }
            }
            _ => return Err(Unread),
        };
        self.scopes.last_mut().ok_or(Unread)?.push(entry);
        Ok(())
    }

    fn table(&mut self, parts: &[String]) -> Result<Option<usize>, Unread> {
        let table = match parts {
            [name] if name == "dual" || self.ctes.contains(name) => return Ok(None),
            // Frameworks ask these as they start. Only DDL changes the answer, and that drops its table's pages.
            [schema, name]
                if schema == "information_schema" && listed(DEFINITIONS, name) && !self.may_ask_statistics =>
            {
                self.plan.volatile = true;
                return Ok(None);
            }
            [name] => self.schemas.table(self.schema, name),
            [schema, name] => self.schemas.table(schema, name),
            _ => return Err(Unread),
        };
        if self.plan.sources.len() >= MAX_SOURCES {
            return Err(Unread);
        }
        if let Some(view) = self.catalog.views.get(&table) {
            if self.view(view).is_err() {
                self.plan.opaque = Some(Widening::UNREAD_VIEW);
            }
        } else if self.catalog.tables.contains_key(&table) {
            self.plan.sources.push(Source::new(table, []));
            return Ok(Some(self.plan.sources.len() - 1));
        } else {
            self.plan.opaque = Some(Widening::UNKNOWN_TABLE);
        }
        Ok(None)
    }

    fn view(&mut self, sql: &str) -> Result<(), Unread> {
        let shapes = Shape::split(sql, &[]).filter(|_| self.views < MAX_VIEWS);
        let Some([shape]) = shapes.as_deref() else { return Err(Unread) };
        let (scopes, ctes, plan) = (Vec::new(), Vec::new(), std::mem::take(&mut self.plan));
        let mut inner = Planner { filtering: false, views: self.views + 1, scopes, ctes, plan, ..*self };
        let outcome = inner.statement(shape);
        self.plan = inner.plan;
        outcome
    }
}
