//! The undo journal: a copy of every table, committed in a schema of its own before the first mutation.
//!
//! Whole tables are saved because the application, too, may write while it sees mutated data. This file creates,
//! opens and removes a journal; its format is in `migrations/`.

pub mod foreign_changes;
pub mod log_settings;
pub mod refill;
pub mod state;

use mapping::information_schema::Description;
use sqlx::migrate::Migrator;

use super::{
    checksum::Checksum,
    connection::Connection,
    error::{Result, StagingError},
    layout::{Layout, Table},
    sql::{ALL_ROWS, Path, literal, literals, quoted},
};

/// The format that this build writes, which is the number of its migration.
const VERSION: i64 = 2;

/// A journal that exists on the server.
pub struct Journal {
    schema: String,
    version: i64,
    /// The tables that it has copies of.
    pub tables: Vec<SavedTable>,
}

/// A table as it was before the run.
pub struct SavedTable {
    id: String,
    pub path: Path,
    /// The journal's table that holds its rows.
    pub copy: Path,
    /// The quoted names of its stored columns, with commas between them.
    columns: String,
    pub(super) checksum: Checksum,
    /// The checksum of all its rows.
    pub(super) original: String,
    /// Its next AUTO_INCREMENT value; empty if it has no such column.
    next_id: String,
}

impl Journal {
    /// A text that changes with any row or column of the saved tables.
    pub fn checksums(&self) -> String {
        let all = Vec::from_iter(self.tables.iter().map(|table| format!("{} {}", table.columns, table.original)));
        format!("{:?}", mapping::digest(0, [], all.join("\n").as_bytes(), &[]))
    }

    /// Creates the journal, and copies every restorable table into it.
    pub async fn create(db: &mut Connection, layout: &Layout) -> Result<Self> {
        let mut journal = Self { schema: schema_name(db), version: VERSION, tables: Vec::new() };
        let name = quoted(&journal.schema);
        let created = db.run(&format!("CREATE DATABASE {name}; USE {name}")).await;
        created.map_err(|cause| StagingError::CreateJournal { journal: name.clone(), cause })?;
        let migrated = async {
            migrator().skip(&mut db.inner, Some(VERSION - 1)).await?;
            migrator().run(&mut db.inner).await
        };
        migrated.await.map_err(|cause| StagingError::CreateJournalTables { journal: name, cause })?;
        for table in layout.restorable() {
            let saved = journal.save(db, table).await;
            journal.tables.push(saved.map_err(|cause| StagingError::Save { table: table.path.plain(), cause })?);
        }
        Ok(journal)
    }

    /// The journal that a run on this schema has left, if there is one. It is read in its own format, unchanged.
    pub async fn open(db: &mut Connection) -> Result<Option<Self>> {
        let mut journal = Self { schema: schema_name(db), version: VERSION, tables: Vec::new() };
        let (name, text) = (quoted(&journal.schema), literal(&journal.schema));
        if !db.has_rows(&format!("SELECT 1 FROM information_schema.schemata WHERE schema_name = {text}")).await? {
            return Ok(None);
        }
        // The first copy is made after the migration and before any change, and `remove` deletes the records first.
        let description = db.describe().await?;
        let has = |table| description.table(&journal.schema, table).is_some();
        if !["_sqlx_migrations", "saved_table", "copy_0"].into_iter().all(has) {
            return Ok(Some(journal));
        }
        let [version] = db.row(&format!("USE {name}; SELECT MAX(version) FROM _sqlx_migrations")).await?;
        journal.version = version.parse().unwrap_or(VERSION);
        // This applies nothing. It fails on a migration that this build lacks, or has with another text.
        let known = migrator().run_to(journal.version, &mut db.inner).await;
        known.map_err(|cause| StagingError::UnknownJournal { journal: name, cause })?;
        journal.tables = journal.read_tables(db, &description).await?;
        Ok(Some(journal))
    }

    /// Drops the journal. Its records go first, so that a drop that is cut short leaves nothing to apply.
    async fn remove(self, db: &mut Connection) -> Result<()> {
        if !self.tables.is_empty() {
            db.run(&format!("DELETE FROM {}", self.table("saved_table"))).await?;
        }
        Ok(db.run(&format!("DROP DATABASE {}", quoted(&self.schema))).await?)
    }

    /// One of the journal's own tables.
    fn table(&self, name: &str) -> Path {
        Path::new(&self.schema, name)
    }

    async fn save(&self, db: &mut Connection, table: &Table) -> sqlx::Result<SavedTable> {
        let (id, path) = (self.tables.len().to_string(), table.path.clone());
        let copy = self.table(&format!("copy_{id}"));
        let columns = Vec::from_iter(table.stored().map(|column| column.sql.as_str())).join(", ");
        let fill = if db.try_run(&format!("CREATE TABLE {copy} LIKE {path}")).await? {
            format!("INSERT INTO {copy} ({columns}) SELECT {columns} FROM {path}")
        } else {
            // The server may demand a primary key of new tables, though this older one has none.
            let all = Vec::from_iter(table.columns.iter().map(|column| column.sql.as_str())).join(", ");
            let key = "rowfresh_row BIGINT AUTO_INCREMENT PRIMARY KEY";
            format!("CREATE TABLE {copy} ({key}) ENGINE InnoDB SELECT {all} FROM {path}")
        };
        db.run(&fill).await?;
        let [original] = db.row(&table.checksum.query(&copy, ALL_ROWS)).await?;
        let Status { next_id, created, .. } = Status::read(db, &path).await?;
        db.run(&format!(
            "BEGIN; INSERT INTO {} VALUES ({id}, {});
             INSERT INTO {} (table_id, created, noted) VALUES ({id}, {created}, UNIX_TIMESTAMP()); COMMIT",
            self.table("saved_table"),
            literals([&path.schema, &path.name, &columns, &original, &next_id]),
            self.table("table_state"),
        ))
        .await?;
        Ok(SavedTable { id, path, copy, columns, checksum: table.checksum.clone(), original, next_id })
    }

    async fn read_tables(&self, db: &mut Connection, description: &Description) -> sqlx::Result<Vec<SavedTable>> {
        let listed = "SELECT id, schema_name, name, column_list, checksum, next_id FROM saved_table ORDER BY id";
        let mut tables = Vec::new();
        for [id, schema, name, columns, mut original, next_id] in db.rows(listed).await? {
            let copy = self.table(&format!("copy_{id}"));
            let copied = description.table(&copy.schema, &copy.name).into_iter().flat_map(|copy| &copy.columns);
            let checksum = Checksum::of(copied.filter(|column| lists(&columns, &column.name)));
            // Journal 1 holds the result of CHECKSUM TABLE instead.
            if self.version == 1 {
                [original] = db.row(&checksum.query(&copy, ALL_ROWS)).await?;
            }
            tables.push(SavedTable { id, path: Path { schema, name }, copy, columns, checksum, original, next_id });
        }
        Ok(tables)
    }
}

impl SavedTable {
    /// Whether the table still exists, with every column that was saved.
    fn can_be_refilled(&self, description: &Description) -> bool {
        let saved_columns = |path: &Path| {
            let table = description.table(&path.schema, &path.name)?;
            Some(table.columns.iter().filter(|column| lists(&self.columns, &column.name)).count())
        };
        saved_columns(&self.path).is_some_and(|count| Some(count) == saved_columns(&self.copy))
    }
}

/// What the server says of a table's life. The times are Unix times, and 0 where the server has none.
struct Status {
    next_id: String,
    created: u64,
    updated: u64,
}

impl Status {
    async fn read(db: &mut Connection, table: &Path) -> sqlx::Result<Self> {
        let (schema, name) = (literal(&table.schema), literal(&table.name));
        let asked = format!(
            "SELECT auto_increment, UNIX_TIMESTAMP(create_time) DIV 1, UNIX_TIMESTAMP(update_time) DIV 1
             FROM information_schema.tables WHERE table_schema = {schema} AND table_name = {name}"
        );
        let [next_id, created, updated] = db.row(&asked).await?;
        Ok(Self { next_id, created: created.parse().unwrap_or(0), updated: updated.parse().unwrap_or(0) })
    }
}

/// The name of the journal's schema, within the server's limit of 64 characters.
fn schema_name(db: &Connection) -> String {
    let hash = u128::from_be_bytes(mapping::digest(0, [], db.schema.as_bytes(), &[])) as u32;
    format!("rowfresh_journal_{}_{hash:08x}", db.schema.chars().take(32).collect::<String>())
}

/// The migrations. They need no lock of their own, since the prober holds one.
fn migrator() -> Migrator {
    let mut migrator = sqlx::migrate!();
    migrator.set_locking(false);
    migrator
}

/// Whether a list of quoted names has this one.
fn lists(columns: &str, name: &str) -> bool {
    format!(", {columns}, ").contains(&format!(", {}, ", quoted(name)))
}
