//! The staging database's tables, and which of them can be mutated.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::Arc,
};

use mapping::{Catalog, Name, Schemas, information_schema};

use super::{
    checksum::Checksum,
    connection::Connection,
    error::{Result, StagingError},
    sql::{ALL_ROWS, Path, quoted},
};

/// The most rows that one mutation changes, and that a table has if it is checksummed between probes.
pub const MOST_ROWS: usize = 20_000;
/// Other engines may keep their rows in another table or on another server.
const PLAIN_ENGINES: [&str; 4] = ["InnoDB", "MyISAM", "Aria", "MEMORY"];

/// Columns by table. A table with none stands for its rows coming and going.
pub type Fields = BTreeMap<Name, BTreeSet<Name>>;

/// The staging database as it was before the run.
pub struct Layout {
    pub schemas: Schemas,
    /// The tables of the schemas to probe.
    pub tables: BTreeMap<Name, Table>,
    /// Those tables, and the tables of the server's other schemas.
    pub catalog: Arc<Catalog>,
}

/// A table of a schema to probe.
pub struct Table {
    /// Its name in the mapping.
    pub name: Name,
    pub path: Path,
    pub columns: Vec<Column>,
    /// How many rows it has, counted up to one more than [`MOST_ROWS`].
    pub rows: usize,
    /// Whether its engine can roll a write back.
    pub transactional: bool,
    /// Why it is not mutated, if it is not.
    pub untested: Option<Untested>,
    pub(super) checksum: Checksum,
}

/// Why a table is not mutated.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Untested {
    /// Its rows cannot be copied and put back.
    NotPlain,
    Triggers,
    Empty,
    /// The probed pages fetch more than [`MOST_ROWS`] of its rows.
    TooManyRows,
}

/// A column of a [`Table`].
pub struct Column {
    /// Its name in the mapping.
    pub name: Name,
    /// Its name in SQL.
    pub sql: String,
    pub data_type: String,
    /// The most characters of a text, or the number of members of an ENUM or a SET.
    pub length: u64,
    pub nullable: bool,
    /// Empty unless it is generated.
    pub formula: String,
    /// Whether it has `ON UPDATE CURRENT_TIMESTAMP`.
    pub stamps_updates: bool,
    /// Whether it is the primary key, or a part of it.
    pub primary: bool,
    /// Whether it is `primary`, or has a unique index to itself.
    pub unique: bool,
    pub auto_increment: bool,
}

impl Layout {
    /// Reads the schema of the database URL, and the others that `aliases` name.
    pub async fn read(db: &mut Connection, aliases: BTreeMap<String, String>) -> Result<Self> {
        let (schemas, description) = (Schemas { main: db.schema.clone(), aliases }, db.describe().await?);
        let triggered = "SELECT event_object_schema, event_object_table FROM information_schema.triggers";
        let triggered = db.rows::<2>(triggered).await?;
        let mut tables = BTreeMap::new();
        for schema in [&schemas.main].into_iter().chain(schemas.aliases.values()) {
            let described = Vec::from_iter(description.tables.iter().filter(|table| table.schema == *schema));
            if described.is_empty() {
                return Err(StagingError::NoTables { schema: schema.clone() });
            }
            for table in described {
                let (name, path) = (schemas.table(schema, &table.name), Path::new(schema, &table.name));
                let is_plain = table.kind == "BASE TABLE" && PLAIN_ENGINES.contains(&table.engine.as_str());
                let rows = if is_plain { count(db, &path, ALL_ROWS).await? } else { 0 };
                let untested = match () {
                    _ if !is_plain => Some(Untested::NotPlain),
                    _ if triggered.contains(&[schema.clone(), table.name.clone()]) => Some(Untested::Triggers),
                    _ => (rows == 0).then_some(Untested::Empty),
                };
                let table = Table {
                    name: name.clone(),
                    path,
                    columns: table.columns.iter().map(Column::new).collect(),
                    rows,
                    transactional: table.engine == "InnoDB",
                    untested,
                    checksum: Checksum::of(table.columns.iter().filter(|column| column.formula.is_empty())),
                };
                tables.insert(name, table);
            }
        }
        Ok(Self { catalog: description.catalog(&schemas).into(), schemas, tables })
    }

    /// The tables whose rows can be copied and put back.
    pub fn restorable(&self) -> impl Iterator<Item = &Table> {
        self.tables.values().filter(|table| table.untested != Some(Untested::NotPlain))
    }

    /// Every table's columns, as the mapping lists them.
    pub fn fields(&self) -> Fields {
        let names = |table: &Table| table.columns.iter().map(|column| column.name.clone()).collect();
        self.tables.values().map(|table| (table.name.clone(), names(table))).collect()
    }
}

/// How many rows of a table meet a condition, counted up to one more than [`MOST_ROWS`].
pub async fn count(db: &mut Connection, table: &Path, rows: &str) -> sqlx::Result<usize> {
    let some = format!("SELECT 1 FROM {table} WHERE {rows} LIMIT {}", MOST_ROWS + 1);
    let [count] = db.row(&format!("SELECT COUNT(*) FROM ({some}) AS counted")).await?;
    Ok(count.parse().unwrap_or(usize::MAX))
}

impl Table {
    pub fn column(&self, name: &Name) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == *name)
    }

    /// The primary key, if it is a single column.
    pub fn primary_key(&self) -> Option<&Column> {
        let [key] = Vec::from_iter(self.columns.iter().filter(|column| column.primary))[..] else { return None };
        Some(key)
    }

    /// The columns that are not generated.
    pub fn stored(&self) -> impl Iterator<Item = &Column> {
        self.columns.iter().filter(|column| column.formula.is_empty())
    }
}

impl Column {
    fn new(column: &information_schema::Column) -> Self {
        let members = column.is_enumerated().then(|| column.column_type.split("','").count() as u64);
        Self {
            name: column.lower_name(),
            sql: quoted(&column.name),
            data_type: column.data_type.clone(),
            length: members.or(column.length).unwrap_or(0),
            nullable: column.nullable,
            formula: column.formula.clone(),
            stamps_updates: column.extra.contains("on update"),
            primary: column.key == "PRI",
            unique: column.key == "PRI" || column.key == "UNI",
            auto_increment: column.extra.contains("auto_increment"),
        }
    }

    pub fn is_text(&self) -> bool {
        ["char", "text", "binary", "blob"].iter().any(|suffix| self.data_type.ends_with(suffix))
    }

    pub fn is_integer(&self) -> bool {
        self.data_type.ends_with("int") && !self.data_type.ends_with("point")
    }
}

impl fmt::Display for Untested {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::NotPlain => "it is not a plain table",
            Self::Triggers => "it has triggers",
            Self::Empty => "it is empty",
            Self::TooManyRows => "a page is handed too many of its rows",
        })
    }
}
