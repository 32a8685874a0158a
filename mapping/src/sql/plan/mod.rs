//! Walks a SELECT and notes, for each mention of a table, the columns read and the conditions on its rows.

mod columns;
mod from;

use std::{collections::BTreeSet, ops::Range};

use sqlparser::{
    ast::{
        Expr, GroupByExpr, Ident, JoinConstraint, ObjectName, OrderBy, OrderByKind, Query, Select, SelectItem,
        SelectItemQualifiedWildcardKind, SetExpr, Statement, UnaryOperator,
    },
    dialect::MySqlDialect,
    parser::Parser,
    tokenizer::Token,
};

use super::{
    Link,
    condition::{self, Clause, Column, Condition},
    functions, operators,
    shape::{Shape, position, slot},
};
use crate::{Catalog, Name, Schemas, Widening, text::listed};

/// The columns of `information_schema` that follow a table's rows.
const STATISTICS: &str =
    "auto_increment avg_row_length cardinality checksum data_free data_length index_length table_rows update_time";

/// One mention of a table.
#[derive(Debug)]
pub(super) struct Source {
    pub table: Name,
    pub shown: BTreeSet<Name>,
    pub steering: BTreeSet<Name>,
    pub conditions: Vec<Condition>,
    pub links: BTreeSet<Link>,
}

impl Source {
    /// A mention that reads these columns of every row.
    pub fn new(table: Name, steering: impl IntoIterator<Item = Name>) -> Self {
        let (shown, conditions, links) = Default::default();
        Self { table, shown, steering: steering.into_iter().collect(), conditions, links }
    }
}

/// What every statement of one shape reads.
#[derive(Debug, Default)]
pub(super) struct Plan {
    pub sources: Vec<Source>,
    /// Whether running it twice on the same data may give two results, or has an effect.
    pub volatile: bool,
    pub opaque: Option<Widening>,
}

/// A name in a FROM clause. A view, CTE or derived table has no source: its own SELECT accounts for its reads.
struct Entry {
    alias: String,
    source: Option<usize>,
}

/// Makes the plan of one statement.
pub(super) struct Planner<'a> {
    catalog: &'a Catalog,
    schemas: &'a Schemas,
    schema: &'a str,
    /// Whether conditions are noted. They are not inside a view, whose literals are not the statement's.
    filtering: bool,
    /// Whether the statement may take a column of `information_schema` that follows a table's rows.
    may_ask_statistics: bool,
    /// How many views the planner is inside.
    views: usize,
    scopes: Vec<Vec<Entry>>,
    ctes: Vec<String>,
    plan: Plan,
}

/// The statement is beyond the planner.
struct Unread;

fn lower(ident: &Ident) -> String {
    ident.value.to_lowercase()
}

fn parts(name: &ObjectName) -> Vec<String> {
    name.0.iter().filter_map(|part| part.as_ident()).map(lower).collect()
}

/// The lower-case parts of a column's name. Under ANSI_QUOTES a double-quoted string is one too.
fn path(expr: &Expr) -> Option<Vec<String>> {
    match expr {
        Expr::Identifier(ident) => Some(vec![lower(ident)]),
        Expr::CompoundIdentifier(idents) => Some(idents.iter().map(lower).collect()),
        _ => None,
    }
}

/// The places, from 1, of the select list's items that ORDER BY and GROUP BY name by number; `None` if any may be meant.
fn positions(keys: &[&Expr]) -> Option<Vec<usize>> {
    fn bare(key: &Expr) -> &Expr {
        match key {
            Expr::Nested(inner) | Expr::UnaryOp { op: UnaryOperator::Plus, expr: inner } => bare(inner),
            other => other,
        }
    }
    let keys = keys.iter().map(|key| bare(key));
    keys.clone().all(|key| slot(key).is_none()).then(|| keys.filter_map(position).collect())
}

impl<'a> Planner<'a> {
    /// `None` if the statement is not a SELECT that can be followed.
    pub fn plan(catalog: &'a Catalog, schemas: &'a Schemas, schema: &'a str, shape: &Shape) -> Option<Plan> {
        let (scopes, ctes, plan) = (Vec::new(), Vec::new(), Plan::default());
        let mut planner =
            Self { catalog, schemas, schema, filtering: true, may_ask_statistics: false, views: 0, scopes, ctes, plan };
        planner.statement(shape).ok()?;
        Some(planner.plan)
    }

    fn statement(&mut self, shape: &Shape) -> Result<(), Unread> {
        // A variable that is assigned as rows go by carries something of the rows that fail the condition.
        self.filtering &= !shape.assigns();
        self.plan.volatile |= shape.words().any(|word| functions::is_volatile_word(&word));
        self.may_ask_statistics =
            shape.tokens.contains(&Token::Mul) || shape.words().any(|word| listed(STATISTICS, &word));
        let parsed = Parser::new(&MySqlDialect {}).with_tokens(operators::respell(&shape.tokens)).parse_statements();
        match parsed.as_deref() {
            Ok([Statement::Query(query)]) => self.query(query, &[], self.views == 0),
            _ => Err(Unread),
        }
    }

    /// `shows` is whether the rows go straight to the client. `orders` are the ORDER BYs of enclosing parentheses.
    fn query(&mut self, query: &Query, orders: &[&OrderBy], shows: bool) -> Result<(), Unread> {
        self.plan.volatile |= !query.locks.is_empty();
        let outer = self.ctes.len();
        for (cte, recursive) in query.with.iter().flat_map(|with| with.cte_tables.iter().map(|c| (c, with.recursive))) {
            self.ctes.extend(recursive.then(|| lower(&cte.alias.name)));
            self.query(&cte.query, &[], false)?;
            self.ctes.push(lower(&cte.alias.name));
        }
        let orders: Vec<_> = orders.iter().copied().chain(&query.order_by).collect();
        self.body(&query.body, &orders, shows)?;
        self.ctes.truncate(outer);
        Ok(())
    }

    fn body(&mut self, body: &SetExpr, orders: &[&OrderBy], shows: bool) -> Result<(), Unread> {
        match body {
            SetExpr::Select(select) => self.select(select, orders, shows),
            SetExpr::Query(query) => self.query(query, orders, shows),
            SetExpr::SetOperation { left, right, .. } => {
                self.body(left, orders, false)?;
                self.body(right, orders, false)
            }
            _ => Err(Unread),
        }
    }

    fn select(&mut self, select: &Select, orders: &[&OrderBy], shows: bool) -> Result<(), Unread> {
        self.scopes.push(Vec::new());
        let mut joins = Vec::new();
        for tables in &select.from {
            self.tables(tables, &mut joins)?;
        }
        let mut keys: Vec<&Expr> = Vec::new();
        for order in orders {
            let OrderByKind::Expressions(by) = &order.kind else { return Err(Unread) };
            keys.extend(by.iter().map(|by| &by.expr));
        }
        let GroupByExpr::Expressions(groups, _) = &select.group_by else { return Err(Unread) };
        keys.extend(groups.iter().chain(&select.having));
        let mut named = BTreeSet::new();
        for key in &keys {
            named.extend(self.steer(*key)?);
        }
        self.select_list(select, positions(&keys).filter(|_| shows && select.distinct.is_none()), &named)?;
        self.steer(&select.selection)?;
        self.steer(&select.named_window)?;
        let mut clauses = Vec::new();
        for (constraint, entries) in joins {
            match constraint {
                JoinConstraint::On(on) => {
                    self.steer(on)?;
                    clauses.push((on, entries));
                }
                JoinConstraint::Using(columns) => columns.iter().for_each(|name| self.mark(&parts(name), false)),
                JoinConstraint::None => {}
                _ => self.mark_all(None, false),
            }
        }
        clauses.extend(select.selection.iter().map(|selection| (selection, 0..self.scope().len())));
        if self.filtering {
            let sources = |entries: Range<usize>| self.scope()[entries].iter().filter_map(|e| e.source).collect();
            let clauses: Vec<_> = clauses.into_iter().map(|(expr, at)| Clause { expr, sources: sources(at) }).collect();
            self.require(&clauses);
        }
        self.scopes.pop();
        Ok(())
    }

    /// Notes what the clauses require of each source's rows.
    fn require(&mut self, clauses: &[Clause]) {
        let field = |(source, column): &Column| (self.plan.sources[*source].table.clone(), column.clone());
        let mut links = condition::links(clauses, &|expr| self.resolve(expr));
        // A number that is compared with an ENUM means one of its members, and not the same number elsewhere.
        links.retain(|(from, _)| !self.catalog.enumerated.contains(&field(from)));
        for (source, condition) in condition::derive(clauses, &|expr| self.resolve(expr), &links) {
            self.plan.sources[source].conditions.push(condition);
        }
        for ((other, equals), (source, column)) in links {
            let table = self.plan.sources[other].table.clone();
            self.plan.sources[source].links.insert(Link { column, table, equals });
        }
    }

    /// Notes the select list's columns. Those at the `steering` places steer, and with `None` they all do.
    fn select_list(
        &mut self,
        select: &Select,
        steering: Option<Vec<usize>>,
        named: &BTreeSet<String>,
    ) -> Result<(), Unread> {
        // From a `*` on, an item may be at any later place.
        let mut after_wildcard = false;
        for (place, item) in (1..).zip(&select.projection) {
            after_wildcard |= matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..));
            let may_be_here = |other: &usize| *other == place || (after_wildcard && *other > place);
            self.project(item, steering.as_ref().is_some_and(|places| !places.iter().any(may_be_here)), named)?;
        }
        Ok(())
    }

    fn project(&mut self, item: &SelectItem, shows: bool, named: &BTreeSet<String>) -> Result<(), Unread> {
        let (expr, shows) = match item {
            SelectItem::UnnamedExpr(expr) => (expr, shows),
            // A quoted alias has lost its text to the shape.
            SelectItem::ExprWithAlias { expr, alias } => {
                (expr, shows && alias.quote_style != Some('\'') && !named.contains(&lower(alias)))
            }
            SelectItem::Wildcard(_) => {
                self.mark_all(None, shows);
                return Ok(());
            }
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), _) => {
                self.mark_all(parts(name).last(), shows);
                return Ok(());
            }
            _ => return Err(Unread),
        };
        match path(expr) {
            Some(path) => self.mark(&path, shows),
            None => drop(self.steer(expr)?),
        }
        Ok(())
    }

    fn scope(&self) -> &[Entry] {
        self.scopes.last().map_or(&[], Vec::as_slice)
    }
}
