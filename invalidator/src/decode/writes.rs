//! Which tables a write may have changed, when it was logged as SQL text. The text names neither a trigger's targets
//! nor a view's tables.

use std::collections::{BTreeSet, HashSet};
use std::ops::ControlFlow;

use mapping::{Change, Name, Widening};
use sqlparser::ast::{
    AssignmentTarget, Expr, ObjectName, Statement, TableFactor, TableObject, visit_expressions, visit_relations,
};
use sqlparser::dialect::MySqlDialect;
use sqlparser::parser::Parser;

use super::tokens::Tokens;
use crate::schema::{Code, Schema};

/// A longer statement is not parsed, as its tree could outgrow the stack. It changes every table that it names.
const MAX_TOKENS: usize = 4_000;

/// Built-in functions that a heartbeat may call. `NAME_CONST` is how the server logs a procedure's variable.
const HEARTBEAT_FUNCTIONS: [&str; 11] = [
    "concat",
    "current_timestamp",
    "date_sub",
    "floor",
    "name_const",
    "now",
    "round",
    "sysdate",
    "unix_timestamp",
    "utc_timestamp",
    "values",
];

/// The changes of a statement that writes rows.
pub fn changes(tokens: &Tokens, schema: &Schema) -> Vec<Change> {
    let statement = parse(tokens);
    if statement.as_ref().is_some_and(|statement| is_housekeeping(statement, tokens, schema)) {
        return Vec::new();
    }
    let target = statement.and_then(|statement| target(&statement, tokens, schema));
    written(target, tokens, schema).unwrap_or_else(|| vec![Change::Everything { why: Widening::HIDDEN_CODE }])
}

/// A table, and the columns that are updated if no row comes or goes.
type Target = (Name, Option<Vec<Name>>);

fn parse(tokens: &Tokens) -> Option<Statement> {
    if tokens.list.len() > MAX_TOKENS {
        return None;
    }
    let statements = Parser::new(&MySqlDialect {}).with_tokens(tokens.list.clone()).parse_statements().ok()?;
    let [statement] = statements.try_into().ok()?;
    Some(statement)
}

/// Whether a statement names only the server's own tables, which can have no triggers, and calls no stored function.
/// Hosted databases log such writes as text every few minutes: `INSERT INTO mysql.rds_heartbeat2`.
fn is_housekeeping(statement: &Statement, tokens: &Tokens, schema: &Schema) -> bool {
    let go_on_if = |holds: bool| if holds { ControlFlow::Continue(()) } else { ControlFlow::Break(()) };
    let mut names_a_table = false;
    let tables = visit_relations(statement, |name| {
        names_a_table = true;
        go_on_if(schema.is_system(part(name, 1).unwrap_or(&tokens.database)))
    });
    let calls = visit_expressions(statement, |expression| match expression {
        Expr::Function(call) => go_on_if(HEARTBEAT_FUNCTIONS.contains(&&*call.name.to_string().to_lowercase())),
        _ => ControlFlow::Continue(()),
    });
    names_a_table && tables.is_continue() && calls.is_continue()
}

/// The part of a dotted name that stands `back` places before its last.
fn part(name: &ObjectName, back: usize) -> Option<&str> {
    Some(&name.0.iter().nth_back(back)?.as_ident()?.value)
}

/// The one table that a plain INSERT or UPDATE writes. Tables that it only reads are spared.
fn target(statement: &Statement, tokens: &Tokens, schema: &Schema) -> Option<Target> {
    let table = |name: &ObjectName| Some(schema.names.table(part(name, 1).unwrap_or(&tokens.database), part(name, 0)?));
    match statement {
        Statement::Insert(insert) => match &insert.table {
            TableObject::TableName(name) => Some((table(name)?, None)),
            _ => None,
        },
        Statement::Update(update) if update.table.joins.is_empty() => {
            let TableFactor::Table { name, .. } = &update.table.relation else { return None };
            let columns = update.assignments.iter().map(|assignment| match &assignment.target {
                AssignmentTarget::ColumnName(column) => Some(Name::from(part(column, 0)?.to_lowercase())),
                AssignmentTarget::Tuple(_) => None,
            });
            Some((table(name)?, columns.collect()))
        }
        _ => None,
    }
}

/// The changes to the target and to what the statement reaches, or `None` if it may run code that we cannot read.
fn written(target: Option<Target>, tokens: &Tokens, schema: &Schema) -> Option<Vec<Change>> {
    let change = |table, columns| Change::Table { table, columns, why: Widening::STATEMENT };
    if schema.offline {
        return target.map(|(table, columns)| vec![change(table, columns)]);
    }
    let mut reach = Reach { schema, tables: BTreeSet::new(), seen: HashSet::new(), unread: Vec::new() };
    // A trigger may set any column, and a view stands for its tables.
    let target = target.filter(|(table, _)| schema.tables.contains_key(table) && !schema.triggers.contains_key(table));
    reach.scan(tokens, target.is_none())?;
    while let Some(code) = reach.unread.pop() {
        reach.scan(&Tokens::new(&code.text, &code.schema)?, true)?;
    }
    let target = target.map(|(table, columns)| {
        let columns = columns.map(|columns| schema.with_automatic(&table, columns));
        change(table, columns)
    });
    let changes: Vec<_> = target.into_iter().chain(reach.tables.into_iter().map(|table| change(table, None))).collect();
    (!changes.is_empty()).then_some(changes)
}

/// The tables that a statement may write through views, triggers and routines: every one that any of them names.
struct Reach<'a> {
    schema: &'a Schema,
    tables: BTreeSet<Name>,
    seen: HashSet<(Name, bool)>,
    unread: Vec<&'a Code>,
}

impl Reach<'_> {
    fn scan(&mut self, tokens: &Tokens, may_write: bool) -> Option<()> {
        let schema = self.schema;
        for mention in tokens.mentions(schema) {
            let name = &mention.name;
            let is_table = schema.tables.contains_key(name);
            let is_call = mention.is_called && (mention.is_qualified || !mention.database.is_empty());
            // Without the grants, a table may have triggers and a call may be to a stored function.
            if (is_table || is_call) && !schema.grants.show_code(mention.database) {
                return None;
            }
            if !self.seen.insert((name.clone(), may_write)) {
                continue;
            }
            self.unread.extend(schema.routines.get(name).into_iter().flatten().chain(schema.views.get(name)));
            if is_table && may_write {
                self.tables.insert(name.clone());
                self.unread.extend(schema.triggers.get(name).into_iter().flatten());
            }
        }
        Some(())
    }
}
