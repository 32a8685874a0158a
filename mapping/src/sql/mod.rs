//! SQL text to the rows and columns that it reads. Whatever cannot be followed is widened, never left out.

mod condition;
mod effect;
mod functions;
mod operators;
mod plan;
mod shape;

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, Mutex, PoisonError},
};

use condition::Binder;
pub use effect::{Effect, effect, sets_utf8};
use plan::{Plan, Planner, Source};
use shape::Shape;
pub use shape::placeholders;

pub use crate::value::quoted;
use crate::{Catalog, Filter, Name, Schemas, Widening, text::listed};

/// The longest text that is analysed.
pub const MAX_TEXT: usize = 1 << 20;
/// The most tokens that are parsed, and the most operators: a chain of those makes a tree as deep as it is long.
const MAX_TOKENS: usize = 20_000;
const MAX_OPERATORS: usize = 600;
/// The shape cache starts afresh when its keys reach this many bytes.
const MAX_SHAPE_BYTES: usize = 4 << 20;

/// Which conditions of a statement go into its row filters, besides equalities with whole numbers and ASCII text.
#[derive(Clone, Copy, Debug, Default)]
pub struct Detail {
    /// Ranges and `LIKE`. They hold for one run of a statement, and say little of the next.
    pub ranges: bool,
    /// Text beyond ASCII, which is right only if the connection's character set is UTF-8.
    pub utf8: bool,
}

/// A literal in a statement, or a parameter bound to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Literal {
    /// A whole number.
    Integer(i128),
    /// A text.
    Text(String),
    /// Any other value. A comparison with it matches every row.
    Unknown,
}

impl Literal {
    /// A text in an unknown character set. Only ASCII means the same in all that a client may use.
    pub fn text(bytes: &[u8]) -> Self {
        str::from_utf8(bytes).ok().filter(|text| text.is_ascii()).map_or(Self::Unknown, |text| Self::Text(text.into()))
    }
}

/// What a statement reads at one mention of a table.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Read {
    /// The table, as [`Schemas::table`] names it.
    pub table: Name,
    /// Columns that are only handed to the client, which may ignore them.
    pub shown: BTreeSet<Name>,
    /// Columns that decide which rows come, in what order, or what is computed.
    pub steering: BTreeSet<Name>,
    /// The rows that can bear on the result.
    pub rows: Filter,
}

impl Read {
    /// A short hash of its table and columns, which the reads of one statement share whatever their values.
    pub fn kind(&self) -> u32 {
        let names = [&self.shown, &self.steering].map(|columns| Vec::from_iter(columns.iter().cloned()).join(","));
        let text = format!("{} {}", self.table, names.join(" "));
        crate::digest::short_hash(text.as_bytes())
    }
}

/// A join's hold on a [`Read`]: a row can bear on the result only if its `column` equals a value in another table.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    /// The read's own column.
    pub column: Name,
    /// The other table.
    pub table: Name,
    /// The other table's column.
    pub equals: Name,
}

/// What a text of one or more statements reads.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Analysis {
    /// One for each mention of a table.
    pub reads: Vec<Read>,
    /// One plain SELECT that takes no lock and whose result rests on its tables alone.
    pub repeatable: bool,
    /// Set when it may read tables that `reads` does not name.
    pub opaque: Option<Widening>,
}

#[derive(Default)]
struct Shapes {
    plans: HashMap<String, Arc<Plan>>,
    bytes: usize,
}

/// Analyses statements against one catalog, planning each shape once.
pub struct Analyzer {
    catalog: Arc<Catalog>,
    schemas: Schemas,
    shapes: Mutex<Shapes>,
}

impl Analyzer {
    /// An analyzer that has planned nothing yet.
    pub fn new(catalog: Arc<Catalog>, schemas: Schemas) -> Self {
        Self { catalog, schemas, shapes: Mutex::default() }
    }

    /// The catalog that its plans hold for.
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// The reads of one or more statements, run with `schema` as the default and `parameters` for their `?`s.
    pub fn analyze(&self, schema: &str, sql: &str, parameters: &[Literal]) -> Analysis {
        self.analyze_in(Detail::default(), schema, sql, parameters)
    }

    /// Like [`Self::analyze`], with narrower row filters.
    pub fn analyze_in(&self, detail: Detail, schema: &str, sql: &str, parameters: &[Literal]) -> Analysis {
        let Some(shapes) = shapes(sql, parameters) else {
            return Analysis { opaque: Some(Widening::UNREAD_SQL), ..Analysis::default() };
        };
        let certain = is_certain(sql);
        let mut analysis = Analysis { repeatable: certain && shapes.len() == 1, ..Analysis::default() };
        for shape in &shapes {
            let plan = self.plan(schema, shape);
            analysis.repeatable &= !plan.volatile && plan.opaque.is_none();
            analysis.opaque = analysis.opaque.or(plan.opaque);
            let binder = Binder { literals: if certain { &shape.literals } else { &[] }, detail };
            analysis.reads.extend(plan.sources.iter().map(|source| Read {
                table: source.table.clone(),
                shown: &source.shown - &source.steering,
                steering: source.steering.clone(),
                rows: binder.all(&source.conditions),
            }));
        }
        analysis
    }

    /// The links of each of [`Analysis::reads`], in their order.
    pub fn links(&self, schema: &str, sql: &str) -> Vec<BTreeSet<Link>> {
        let plans = Vec::from_iter(shapes(sql, &[]).iter().flatten().map(|shape| self.plan(schema, shape)));
        let sources = plans.iter().flat_map(|plan| &plan.sources);
        sources.map(|source| if is_certain(sql) { source.links.clone() } else { BTreeSet::new() }).collect()
    }

    fn plan(&self, schema: &str, shape: &Shape) -> Arc<Plan> {
        let key = shape.key(schema);
        let shapes = || self.shapes.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(plan) = shapes().plans.get(&key) {
            return plan.clone();
        }
        let small = shape.tokens.len() <= MAX_TOKENS && shape.operators() <= MAX_OPERATORS;
        let plan = small.then(|| Planner::plan(&self.catalog, &self.schemas, schema, shape)).flatten();
        let plan = Arc::new(plan.unwrap_or_else(|| self.widen(schema, shape)));
        let mut shapes = shapes();
        if shapes.bytes > MAX_SHAPE_BYTES {
            *shapes = Shapes::default();
        }
        shapes.bytes += key.len();
        shapes.plans.insert(key, plan.clone());
        plan
    }

    /// The plan of a statement that was not followed: nothing if its kind returns no rows, else all of each table named.
    fn widen(&self, schema: &str, shape: &Shape) -> Plan {
        const NO_ROWS: &str = "alter begin commit create deallocate delete desc describe drop insert lock release \
            replace rollback savepoint show start truncate unlock update use xa";
        let words: BTreeSet<String> = shape.words().collect();
        let first = shape.words().next().unwrap_or_default();
        let mut plan = Plan { volatile: true, ..Plan::default() };
        let reads = match first.as_str() {
            "set" => words.contains("from") || shape.calls().any(|name| !functions::is_built_in(&name)),
            _ => !listed(NO_ROWS, &first) || words.contains("select") || returns_stored_rows(shape, &words),
        };
        if !reads {
            return plan;
        }
        plan.opaque = Some(Widening::UNREAD_SQL);
        for table in words.iter().map(|word| self.schemas.table(schema, word)) {
            if let Some(columns) = self.catalog.tables.get(&table) {
                plan.sources.push(Source::new(table, columns.iter().cloned()));
            }
        }
        plan
    }
}

fn shapes(sql: &str, parameters: &[Literal]) -> Option<Vec<Shape>> {
    (sql.len() <= MAX_TEXT).then(|| Shape::split(sql, parameters)).flatten()
}

/// A versioned comment is read here as if it ran, though the server may skip it and any condition in it.
fn is_certain(sql: &str) -> bool {
    !sql.contains("/*!")
}

/// Whether a write has a `RETURNING` that may give more than the values that an insertion was sent, and its new id.
fn returns_stored_rows(shape: &Shape, words: &BTreeSet<String>) -> bool {
    // The first word before a parenthesis is the table's name, or else `VALUES`.
    let mut calls = shape.calls().skip(1);
    let is_plain_insertion = shape.words().next().is_some_and(|first| first == "insert")
        && !words.contains("update")
        && calls.all(|name| name == "values" || functions::is_built_in(&name));
    words.contains("returning") && !is_plain_insertion
}
