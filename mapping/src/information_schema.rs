//! A server's tables, columns and views as `information_schema` lists them. Each program runs [`Description::queries`]
//! on its own connection, and hands the rows to [`Description::from_rows`].

use std::collections::BTreeMap;

use crate::{Catalog, Name, Schemas};

/// The schemas that belong to the server itself.
pub const SYSTEM_SCHEMAS: [&str; 4] = ["information_schema", "mysql", "performance_schema", "sys"];

/// The tables and views outside [`SYSTEM_SCHEMAS`] that an account may see.
#[derive(Debug, Default)]
pub struct Description {
    /// Sorted by schema and name.
    pub tables: Vec<Table>,
    /// Sorted by schema and name.
    pub views: Vec<View>,
}

/// A row of `TABLES` that is not a view, with its columns.
#[derive(Debug)]
pub struct Table {
    /// Its schema, as the server spells it.
    pub schema: String,
    /// Its name, as the server spells it.
    pub name: String,
    /// `TABLE_TYPE`, such as `BASE TABLE` or `SYSTEM VERSIONED`.
    pub kind: String,
    /// Its storage engine, such as `InnoDB`.
    pub engine: String,
    /// Its columns, in the table's order.
    pub columns: Vec<Column>,
}

/// A row of `COLUMNS`.
#[derive(Debug)]
pub struct Column {
    /// Its name, as the server spells it.
    pub name: String,
    /// `DATA_TYPE`, such as `enum`.
    pub data_type: String,
    /// `COLUMN_TYPE`, such as `enum('a','b')`.
    pub column_type: String,
    /// The collation of a text.
    pub collation: Option<String>,
    /// The most characters of a text.
    pub length: Option<u64>,
    /// Whether it may hold NULL.
    pub nullable: bool,
    /// `EXTRA` in lower case, such as `auto_increment`.
    pub extra: String,
    /// The expression of a generated column, and otherwise empty.
    pub formula: String,
    /// `COLUMN_KEY`: `PRI`, `UNI`, `MUL` or empty.
    pub key: String,
}

/// A row of `VIEWS`.
#[derive(Debug)]
pub struct View {
    /// Its schema, as the server spells it.
    pub schema: String,
    /// Its name, as the server spells it.
    pub name: String,
    /// Its SELECT; empty where the grants hide it.
    pub definition: String,
}

/// A query's rows as text, with NULL as the empty text.
pub type Rows = Vec<Vec<String>>;

impl Description {
    /// The statements whose results describe a server.
    pub fn queries() -> [String; 3] {
        let columns = "ORDINAL_POSITION, COLUMN_NAME, DATA_TYPE, COLUMN_TYPE, COLLATION_NAME, \
            CHARACTER_MAXIMUM_LENGTH, IS_NULLABLE, EXTRA, GENERATION_EXPRESSION, COLUMN_KEY";
        let system = SYSTEM_SCHEMAS.join("', '");
        [("TABLES", "TABLE_TYPE, ENGINE"), ("COLUMNS", columns), ("VIEWS", "VIEW_DEFINITION")].map(|(from, fields)| {
            format!(
                "SELECT TABLE_SCHEMA, TABLE_NAME, {fields} FROM information_schema.{from} \
                 WHERE TABLE_SCHEMA NOT IN ('{system}')"
            )
        })
    }

    /// Reads the results of [`Self::queries`], given in the same order.
    pub fn from_rows([tables, columns, views]: [Rows; 3]) -> Self {
        let mut by_table = BTreeMap::<_, BTreeMap<u32, Column>>::new();
        for [schema, table, place, name, data_type, column_type, collation, length, nullable, extra, formula, key] in
            sorted(columns)
        {
            let column = Column {
                name,
                data_type,
                column_type,
                collation: Some(collation).filter(|name| !name.is_empty()),
                length: length.parse().ok(),
                nullable: nullable == "YES",
                extra: extra.to_lowercase(),
                formula,
                key,
            };
            by_table.entry((schema, table)).or_default().insert(place.parse().unwrap_or(0), column);
        }
        let table = |[schema, name, kind, engine]: [String; 4]| {
            let columns = by_table.remove(&(schema.clone(), name.clone())).unwrap_or_default();
            Table { schema, name, kind, engine, columns: columns.into_values().collect() }
        };
        Self {
            tables: sorted(tables).filter(|[_, _, kind, _]| kind != "VIEW").map(table).collect(),
            views: sorted(views).map(|[schema, name, definition]| View { schema, name, definition }).collect(),
        }
    }

    /// The table that the server spells exactly so.
    pub fn table(&self, schema: &str, name: &str) -> Option<&Table> {
        let place = self.tables.binary_search_by(|table| (&*table.schema, &*table.name).cmp(&(schema, name)));
        place.ok().map(|place| &self.tables[place])
    }

    /// The same tables and views under the names that watches and changes use.
    pub fn catalog(&self, schemas: &Schemas) -> Catalog {
        let mut catalog = Catalog::default();
        for table in &self.tables {
            let name = schemas.table(&table.schema, &table.name);
            let enumerated = table.columns.iter().filter(|column| column.is_enumerated());
            catalog.enumerated.extend(enumerated.map(|column| (name.clone(), column.lower_name())));
            catalog.tables.insert(name, table.columns.iter().map(Column::lower_name).collect());
        }
        let named = |view: &View| (schemas.table(&view.schema, &view.name), view.definition.clone());
        catalog.views = self.views.iter().map(named).collect();
        catalog
    }
}

impl Column {
    /// The name by which watches and changes know it.
    pub fn lower_name(&self) -> Name {
        self.name.to_lowercase().into()
    }

    /// Whether it is an ENUM or a SET.
    pub fn is_enumerated(&self) -> bool {
        matches!(self.data_type.as_str(), "enum" | "set")
    }
}

fn sorted<const N: usize>(mut rows: Rows) -> impl Iterator<Item = [String; N]> {
    rows.sort();
    rows.into_iter().map(|row| row.try_into().expect("a row of the query in the same place"))
}
