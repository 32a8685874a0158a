//! What the binlog does not say: columns, foreign keys, triggers, views and routines, from `information_schema`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use mapping::information_schema::{self, Description, Rows, SYSTEM_SCHEMAS};
use mapping::{Catalog, Change, Grants, Name, Schemas, Widening};
use mysql_async::{Conn, Row, prelude::Queryable};

use crate::column::DeclaredType;
use crate::error::Error;
use crate::server;

/// All that the account can see of the server's schemas.
#[derive(Default)]
pub struct Schema {
    pub names: Schemas,
    pub catalog: Arc<Catalog>,
    pub tables: HashMap<Name, Table>,
    pub views: HashMap<Name, Code>,
    /// The triggers, by the table that they fire on.
    pub triggers: HashMap<Name, Vec<Code>>,
    pub routines: HashMap<Name, Vec<Code>>,
    /// The foreign keys, by their parent table.
    foreign_keys: HashMap<Name, Vec<ForeignKey>>,
    pub grants: Grants,
    /// Whether a file is being read, with no server to ask.
    pub offline: bool,
}

pub struct Table {
    /// Its schema, as the server spells it.
    pub schema: String,
    pub columns: Arc<[Name]>,
    pub types: Vec<DeclaredType>,
    /// Generated and `ON UPDATE` columns, which change without being named.
    pub automatic: Vec<Name>,
    /// Why its row events do not say what happened, if they do not.
    pub opaque: Option<Widening>,
}

/// SQL that the server keeps. The text is empty where the grants hide it.
#[derive(PartialEq)]
pub struct Code {
    pub schema: String,
    pub text: String,
}

struct ForeignKey {
    child: Name,
    columns: Vec<Name>,
    referenced: Vec<Name>,
    /// Both rules are `None` where the grants hide them, and then taken to cascade.
    on_update: Option<String>,
    on_delete: Option<String>,
}

fn name(text: &str) -> Name {
    text.to_lowercase().into()
}

/// The server's names for the schemas that the configuration names.
pub fn configured(names: &Schemas) -> impl Iterator<Item = &String> {
    std::iter::once(&names.main).chain(names.aliases.values())
}

impl Table {
    fn new(described: &information_schema::Table) -> Self {
        let columns = &described.columns;
        let is_automatic = |column: &&information_schema::Column| {
            ["virtual", "stored", "persistent", "on update"].iter().any(|word| column.extra.contains(word))
        };
        let declared = |column: &information_schema::Column| match column.extra.contains("virtual") {
            // A virtual column is not always computed for the row image.
            true => DeclaredType::Opaque,
            false => DeclaredType::of(&column.data_type, &column.column_type, column.collation.as_deref()),
        };
        Self {
            schema: described.schema.clone(),
            columns: columns.iter().map(|column| column.lower_name()).collect(),
            types: columns.iter().map(declared).collect(),
            automatic: columns.iter().filter(is_automatic).map(|column| column.lower_name()).collect(),
            opaque: (described.kind == "SYSTEM VERSIONED").then_some(Widening::SYSTEM_VERSIONED),
        }
    }
}

impl Schema {
    pub fn offline(names: &Schemas) -> Self {
        Self { names: names.clone(), offline: true, ..Self::default() }
    }

    pub async fn load(conn: &mut Conn, names: &Schemas) -> Result<Self, Error> {
        let mut this = Self { names: names.clone(), grants: server::grants(conn).await?, ..Self::default() };
        this.load_tables_and_views(conn).await?;
        this.load_foreign_keys(conn).await?;
        for (schema, table, text) in
            code(conn, "TRIGGERS", "TRIGGER_SCHEMA", "EVENT_OBJECT_TABLE, ACTION_STATEMENT").await?
        {
            this.triggers.entry(names.table(&schema, &table)).or_default().push(Code { schema, text });
        }
        for (schema, routine, text) in
            code(conn, "ROUTINES", "ROUTINE_SCHEMA", "ROUTINE_NAME, ROUTINE_DEFINITION").await?
        {
            this.routines.entry(names.table(&schema, &routine)).or_default().push(Code { schema, text });
        }
        Ok(this)
    }

    /// Whether a schema is one of the server's own, whose writes change no page.
    pub fn is_system(&self, schema: &str) -> bool {
        !self.offline && SYSTEM_SCHEMAS.contains(&schema) && !configured(&self.names).any(|name| name == schema)
    }

    async fn load_tables_and_views(&mut self, conn: &mut Conn) -> Result<(), Error> {
        let mut results: [Rows; 3] = Default::default();
        for (rows, query) in results.iter_mut().zip(Description::queries()) {
            let texts = |row: Row| row.unwrap().into_iter().map(|value| text(mysql_async::from_value(value))).collect();
            *rows = conn.query_map(query, texts).await?;
        }
        let description = Description::from_rows(results);
        self.catalog = Arc::new(description.catalog(&self.names));
        for described in &description.tables {
            let (name, mut table) = (self.names.table(&described.schema, &described.name), Table::new(described));
            if self.tables.contains_key(&name) {
                table.opaque = Some(Widening::NAMES_DIFFER_BY_CASE);
            }
            self.tables.insert(name, table);
        }
        for view in description.views {
            let name = self.names.table(&view.schema, &view.name);
            self.views.insert(name, Code { schema: view.schema, text: view.definition });
        }
        Ok(())
    }

    async fn load_foreign_keys(&mut self, conn: &mut Conn) -> Result<(), Error> {
        let fields = "TABLE_NAME, CONSTRAINT_NAME, UPDATE_RULE, DELETE_RULE";
        let rules: Vec<(String, String, String, String, String)> =
            conn.query(select("REFERENTIAL_CONSTRAINTS", "CONSTRAINT_SCHEMA", fields)).await?;
        let rules: HashMap<_, _> =
            rules.into_iter().map(|(s, t, c, update, delete)| ((s, t, c), (update, delete))).collect();
        let fields = "TABLE_NAME, CONSTRAINT_NAME, COLUMN_NAME, \
            REFERENCED_TABLE_SCHEMA, REFERENCED_TABLE_NAME, REFERENCED_COLUMN_NAME";
        let query = select("KEY_COLUMN_USAGE", "TABLE_SCHEMA", fields) + " AND REFERENCED_TABLE_NAME IS NOT NULL";
        let mut rows: Vec<(String, String, String, String, String, String, String)> = conn.query(query).await?;
        rows.sort();
        for parts in rows.chunk_by(|a, b| (&a.0, &a.1, &a.2) == (&b.0, &b.1, &b.2)) {
            let (schema, table, constraint, _, parent_schema, parent, _) = parts[0].clone();
            let child = self.names.table(&schema, &table);
            let (on_update, on_delete) = rules.get(&(schema, table, constraint)).cloned().unzip();
            let (columns, referenced) = parts.iter().map(|part| (name(&part.3), name(&part.6))).unzip();
            let key = ForeignKey { child, columns, referenced, on_update, on_delete };
            self.foreign_keys.entry(self.names.table(&parent_schema, &parent)).or_default().push(key);
        }
        Ok(())
    }

    /// `columns`, and those that the server may change along with them.
    pub fn with_automatic(&self, table: &Name, mut columns: Vec<Name>) -> Vec<Name> {
        columns.extend(self.tables.get(table).into_iter().flat_map(|table| table.automatic.iter().cloned()));
        columns.sort();
        columns.dedup();
        columns
    }

    /// What foreign keys do, unlogged, to the descendants of the rows that `changes` touch.
    pub fn cascades(&self, changes: &[Change]) -> Vec<Change> {
        let mut found: Vec<Change> = Vec::new();
        let mut seen = HashSet::new();
        let mut next = 0;
        while let Some(change) = changes.get(next).or_else(|| found.get(next - changes.len())) {
            next += 1;
            let is_insert = matches!(change, Change::Row(row) if row.old.is_none());
            let keys = change.table().and_then(|table| self.foreign_keys.get(table)).filter(|_| !is_insert);
            let effects: Vec<_> = keys.into_iter().flatten().filter_map(|key| self.effect(key, change)).collect();
            for (table, columns) in effects {
                if seen.insert((table.clone(), columns.clone())) {
                    found.push(Change::Table { table, columns, why: Widening::CASCADE });
                }
            }
        }
        found
    }

    fn effect(&self, key: &ForeignKey, change: &Change) -> Option<(Name, Option<Vec<Name>>)> {
        let acts = |rule: &Option<String>| !matches!(rule.as_deref(), Some("RESTRICT" | "NO ACTION"));
        let updates = match change.updated_columns() {
            Some(updated) => acts(&key.on_update) && key.referenced.iter().any(|column| updated.contains(column)),
            None if matches!(key.on_delete.as_deref(), Some("CASCADE") | None) => {
                return Some((key.child.clone(), None));
            }
            None => acts(&key.on_delete) || acts(&key.on_update) && matches!(change, Change::Table { .. }),
        };
        updates.then(|| (key.child.clone(), Some(self.with_automatic(&key.child, key.columns.clone()))))
    }
}

fn select(from: &str, schema: &str, fields: &str) -> String {
    let system = SYSTEM_SCHEMAS.join("', '");
    format!("SELECT {schema}, {fields} FROM information_schema.{from} WHERE {schema} NOT IN ('{system}')")
}

async fn code(conn: &mut Conn, from: &str, schema: &str, fields: &str) -> Result<Vec<(String, String, String)>, Error> {
    Ok(conn.query_map(select(from, schema, fields), |(schema, name, body)| (schema, name, text(body))).await?)
}

/// A field as text, with NULL as the empty text.
fn text(field: Option<Vec<u8>>) -> String {
    String::from_utf8_lossy(&field.unwrap_or_default()).into_owned()
}
