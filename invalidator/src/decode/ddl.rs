//! What a statement of DDL changes.
//!
//! DDL on a table changes that table. DDL on a view, trigger, routine or schema changes what other statements read
//! and write, so in one of the application's schemas it changes everything. In an unrelated schema it changes only the
//! tables that a page must watch if it reads through that object.

use std::collections::{BTreeSet, HashSet};

use mapping::{Change, Name, Widening};
use sqlparser::tokenizer::Token;

use super::tokens::Tokens;
use super::writes;
use crate::schema::{Code, Schema, configured};

const MODIFIERS: [&str; 8] = ["OR", "REPLACE", "TEMPORARY", "ONLINE", "IGNORE", "UNIQUE", "FULLTEXT", "SPATIAL"];
/// Words that begin the clauses between the verb and the kind of a view, trigger, routine or event.
const CODE_CLAUSES: [&str; 4] = ["ALGORITHM", "DEFINER", "SQL", "AGGREGATE"];
const CODE_KINDS: [&str; 6] = ["VIEW", "TRIGGER", "FUNCTION", "PROCEDURE", "PACKAGE", "EVENT"];

/// The changes that the statement itself shows. [`add_difference`] completes them.
pub fn changes(tokens: &Tokens, schema: &Schema) -> Vec<Change> {
    let tables = Ddl::new(tokens, schema).and_then(|ddl| match ddl.changed_tables() {
        Some(tables) => Some((tables, tokens.keyword(ddl.kind) == "TABLE")),
        None => Some((ddl.changed_by_unrelated_object()?, false)),
    });
    let (mut changes, may_run_query) = match tables {
        Some((tables, is_table)) => (tables.into_iter().map(change).collect(), is_table),
        None => (vec![Change::Everything { why: Widening::DDL }], true),
    };
    // CREATE TABLE ... SELECT may call a function that writes.
    if may_run_query && tokens.find(&["SELECT"]).is_some() {
        changes.extend(writes::changes(tokens, schema));
    }
    changes
}

/// Adds what has gone from other schemas than the configured ones: their dropped tables, and the tables behind each
/// view or routine that is no longer as it was. A statement names neither those nor the tables of a dropped schema.
pub fn add_difference(old: &Schema, new: &Schema, changes: &mut Vec<Change>) {
    if changes.iter().any(|change| change.table().is_none()) {
        return;
    }
    let is_other = |schema: &str| !configured(&old.names).any(|name| name.eq_ignore_ascii_case(schema));
    let views = old.views.iter().filter(|(name, view)| new.views.get(*name) != Some(view)).map(|(_, view)| view);
    let routines = old.routines.iter().filter(|(name, routines)| new.routines.get(*name) != Some(routines));
    let altered = views.chain(routines.flat_map(|(_, routines)| routines)).filter(|code| is_other(&code.schema));
    let Some(mut tables) = tables_behind(altered.collect(), old) else {
        return changes.push(Change::Everything { why: Widening::DDL });
    };
    let dropped = old.tables.iter().filter(|(name, table)| is_other(&table.schema) && !new.tables.contains_key(*name));
    tables.extend(dropped.map(|(name, _)| name.clone()));
    for listed in changes.iter().filter(|change| change.widening() == Some(Widening::DDL)).filter_map(Change::table) {
        tables.remove(listed);
    }
    changes.extend(tables.into_iter().map(change));
}

fn change(table: Name) -> Change {
    Change::Table { table, columns: None, why: Widening::DDL }
}

struct Ddl<'a> {
    tokens: &'a Tokens,
    schema: &'a Schema,
    /// The place of the word that says what kind of object it is about, such as `TABLE`.
    kind: usize,
}

impl<'a> Ddl<'a> {
    fn new(tokens: &'a Tokens, schema: &'a Schema) -> Option<Self> {
        let mut this = Self { tokens, schema, kind: 0 };
        this.kind = this.skip(1, &MODIFIERS);
        if CODE_CLAUSES.contains(&&*tokens.keyword(this.kind)) {
            this.kind = tokens.find(&CODE_KINDS)?;
        }
        Some(this)
    }

    /// The tables that it is about, unless it is about another kind of object that can change a page.
    fn changed_tables(&self) -> Option<Vec<Name>> {
        let (tokens, kind) = (self.tokens, self.kind);
        let places = match (&*tokens.keyword(0), &*tokens.keyword(kind)) {
            ("TRUNCATE", _) => vec![self.skip(1, &["TABLE"])],
            ("CREATE" | "ALTER" | "DROP" | "RENAME", "USER" | "ROLE" | "EVENT" | "TABLESPACE" | "INSTANCE") => vec![],
            ("CREATE", "DATABASE" | "SCHEMA") if kind == 1 => vec![],
            ("CREATE", "TABLE" | "SEQUENCE") | ("ALTER", "SEQUENCE") => vec![kind + 1],
            // An index changes the order of rows that a query does not sort.
            ("CREATE" | "DROP", "INDEX") => vec![tokens.find(&["ON"])? + 1],
            ("DROP" | "RENAME" | "REPAIR", "TABLE" | "TABLES" | "SEQUENCE") => self.listed(),
            ("ALTER", "TABLE") => {
                let renames_part = |at: usize| ["COLUMN", "INDEX", "KEY"].contains(&&*tokens.keyword(at + 1));
                let precedes_table =
                    |at| tokens.keyword(at) == "TABLE" || tokens.keyword(at) == "RENAME" && !renames_part(at);
                self.after(precedes_table).into_iter().map(|at| self.skip(at, &["TO", "AS"])).collect()
            }
            _ => return None,
        };
        places.into_iter().map(|at| Some(tokens.mention(self.name_at(at), self.schema)?.name)).collect()
    }

    /// The tables that DDL on a view, trigger, routine or schema changes, if no related schema holds that object.
    fn changed_by_unrelated_object(&self) -> Option<Vec<Name>> {
        let (tokens, schema) = (self.tokens, self.schema);
        let related = related_schemas(schema)?;
        let is_unrelated = |database: &str| !database.is_empty() && !related.contains(&database.to_lowercase());
        let (verb, kind) = (tokens.keyword(0), tokens.keyword(self.kind));
        let places = match (&*verb, &*kind) {
            ("CREATE" | "ALTER" | "DROP", "DATABASE" | "SCHEMA") => {
                // An ALTER may leave the name out, and then means the current schema.
                let at = self.name_at(self.kind + 1);
                let is_option = ["DEFAULT", "CHARACTER", "CHARSET", "COLLATE", "COMMENT", "ENCRYPTION", "READ"]
                    .contains(&&*tokens.keyword(at));
                let means_another = is_option && !is_unrelated(&tokens.database);
                return (is_unrelated(tokens.identifier(at)?) && !means_another).then(Vec::new);
            }
            ("DROP", "VIEW") => self.listed(),
            ("CREATE" | "ALTER" | "DROP", "VIEW" | "TRIGGER" | "FUNCTION" | "PROCEDURE") => vec![self.kind + 1],
            _ => return None,
        };
        let objects: Vec<_> =
            places.into_iter().map(|at| tokens.mention(self.name_at(at), schema)).collect::<Option<_>>()?;
        if !objects.iter().all(|object| is_unrelated(object.database)) {
            return None;
        }
        // Where the grants hide a view's old definition, its new one is the best sign of what it read.
        let replaces_view = kind == "VIEW" && (verb == "ALTER" || tokens.keyword(1) == "OR");
        let is_hidden = !schema.grants.has("SELECT", objects[0].database);
        let named = tokens.mentions(schema).map(|mention| mention.name).filter(|_| replaces_view && is_hidden);
        let named: BTreeSet<_> = named.collect();
        let mut tables = tables_behind(named.iter().filter_map(|name| schema.views.get(name)).collect(), schema)?;
        tables.extend(named.into_iter().filter(|name| schema.tables.contains_key(name)));
        Some(tables.into_iter().collect())
    }

    /// The places of the names in `a, b` or `a TO b, c TO d`.
    fn listed(&self) -> Vec<usize> {
        self.after(|at| at == self.kind || self.tokens.list[at] == Token::Comma || self.tokens.keyword(at) == "TO")
    }

    /// The place after each marker.
    fn after(&self, is_marker: impl Fn(usize) -> bool) -> Vec<usize> {
        (0..self.tokens.list.len()).filter(|at| is_marker(*at)).map(|at| at + 1).collect()
    }

    fn name_at(&self, from: usize) -> usize {
        self.skip(from, &["IF", "NOT", "EXISTS"])
    }

    /// The first place from `from` on that holds none of these keywords.
    fn skip(&self, from: usize, keywords: &[&str]) -> usize {
        from + (from..).take_while(|at| keywords.contains(&&*self.tokens.keyword(*at))).count()
    }
}

/// The lower-case names of the configured schemas, and of those that their views and routines lead to. `None` if any
/// schema may be among them: a view's definition is hidden, or there is no server to ask.
fn related_schemas(schema: &Schema) -> Option<HashSet<String>> {
    if schema.offline {
        return None;
    }
    let mut unvisited = Vec::from_iter(configured(&schema.names).map(|name| name.to_lowercase()));
    let mut related = HashSet::from_iter(unvisited.iter().cloned());
    while let Some(database) = unvisited.pop() {
        let all_code = schema.views.values().chain(schema.routines.values().flatten());
        for code in all_code.filter(|code| code.schema.to_lowercase() == database) {
            let tokens = Tokens::new(&code.text, &code.schema)?;
            let named = tokens.mentions(schema).map(|mention| mention.database.to_lowercase());
            unvisited.extend(named.filter(|name| related.insert(name.clone())));
        }
    }
    Some(related)
}

/// The tables that this code names, itself or through other views and routines. `None` if any of it is hidden.
fn tables_behind<'a>(mut unread: Vec<&'a Code>, schema: &'a Schema) -> Option<BTreeSet<Name>> {
    let mut named = BTreeSet::new();
    while let Some(code) = unread.pop() {
        for mention in Tokens::new(&code.text, &code.schema)?.mentions(schema) {
            let routines = schema.routines.get(&mention.name).into_iter().flatten();
            let further = routines.chain(schema.views.get(&mention.name));
            if named.insert(mention.name) {
                unread.extend(further);
            }
        }
    }
    named.retain(|name| schema.tables.contains_key(name));
    Some(named)
}
