//! The staging database while its journal is open: mutations, and their undoing.
//!
//! Each step is noted in the journal, in the step's own transaction where the table's engine allows. A table without
//! transactions is written outside of any, since MySQL with GTIDs refuses to mix the two kinds.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use mapping::Name;

use super::{
    checksum,
    connection::{Connection, refusal},
    error::Result,
    journal::{
        Journal, SavedTable, refill,
        state::{self, Note},
    },
    layout::{Layout, MOST_ROWS, Table},
    sql::{ALL_ROWS, Path},
};

/// After a look for the application's writes, [`Sandbox::watch_application`] rests this many times as long as it took.
const REST: u32 = 10;

/// A change to one table.
#[derive(Clone)]
pub struct Mutation {
    pub table: Name,
    /// The condition within which it stays. The mutations that are made together share one for each table.
    pub scope: String,
    pub sql: String,
}

/// A staging database that can be changed, because every restorable table has a copy.
pub struct Sandbox<'a> {
    pub db: &'a mut Connection,
    pub layout: &'a Layout,
    pub journal: &'a Journal,
    saved: BTreeMap<&'a Name, &'a SavedTable>,
    /// The tables in which a mutation stands.
    mutated: BTreeMap<Name, Mutated>,
    /// The server's count of writes after the prober's last.
    write_count: u64,
    /// Whether the application may have written since the last undo.
    application_wrote: bool,
    next_watch: Instant,
}

struct Mutated {
    scope: String,
    /// The checksum of the rows in the scope, just after the mutation.
    checksum: String,
}

impl<'a> Sandbox<'a> {
    /// `journal` is the one that was created from `layout`.
    pub async fn new(db: &'a mut Connection, layout: &'a Layout, journal: &'a Journal) -> Result<Self> {
        Ok(Self {
            saved: layout.restorable().map(|table| &table.name).zip(&journal.tables).collect(),
            mutated: BTreeMap::new(),
            write_count: db.write_count().await?,
            application_wrote: false,
            next_watch: Instant::now(),
            db,
            layout,
            journal,
        })
    }

    /// The journal's copy of a restorable table.
    pub fn copy_of(&self, table: &Name) -> &'a Path {
        &self.saved[table].copy
    }

    /// Makes and commits mutations, and says of each whether the server took it.
    pub async fn mutate(&mut self, mutations: &[&Mutation]) -> Result<Vec<bool>> {
        self.has_application_written().await?;
        let scopes = BTreeMap::from_iter(mutations.iter().map(|mutation| (&mutation.table, mutation.scope.as_str())));
        let taken = self.begin(&Vec::from_iter(mutations.iter().map(|each| (&each.table, each.sql.clone())))).await?;
        for ((table, rows), checksum) in scopes.iter().zip(self.checksums(&scopes).await?) {
            self.note(table, Note::Mutated { rows, checksum: &checksum }).await?;
            self.mutated.insert((*table).clone(), Mutated { scope: (*rows).into(), checksum });
        }
        self.commit().await?;
        Ok(taken.into_iter().map(|outcome| outcome.is_ok()).collect())
    }

    /// Takes back the mutations, and whatever the application wrote. A large table that it wrote to waits for the
    /// end of the run.
    pub async fn undo(&mut self) -> Result<()> {
        let (mutated, application_wrote) = (std::mem::take(&mut self.mutated), self.has_application_written().await?);
        if application_wrote {
            let scopes = BTreeMap::from_iter(mutated.iter().map(|(table, mutated)| (table, mutated.scope.as_str())));
            for ((table, mutated), now) in mutated.iter().zip(self.checksums(&scopes).await?) {
                if mutated.checksum != now {
                    self.note(table, Note::ApplicationWrites).await?;
                }
            }
        }
        let refills = mutated.iter().map(|(table, mutated)| (table, self.refill(table, &mutated.scope)));
        self.begin(&Vec::from_iter(refills)).await?.into_iter().collect::<sqlx::Result<()>>()?;
        for table in mutated.keys() {
            self.note(table, Note::Restored).await?;
        }
        if application_wrote {
            self.db.run("COMMIT").await?;
            let refilled = mutated.iter().filter(|(_, mutated)| mutated.scope == ALL_ROWS).map(|(table, _)| table);
            let written = self.note_written_tables(&refilled.collect()).await?;
            refill::refill(self.db, self.journal, &written).await?;
        }
        self.application_wrote = false;
        self.commit().await
    }

    /// Notes the tables that the application has written to, without undoing anything. Call it between requests that
    /// no [`Self::undo`] follows, so that the journal of a run that is killed accounts for their writes.
    pub async fn watch_application(&mut self) -> Result<()> {
        let started = Instant::now();
        if self.mutated.is_empty() && started >= self.next_watch && self.db.write_count().await? != self.write_count {
            self.application_wrote = true;
            self.note_written_tables(&BTreeSet::new()).await?;
            self.write_count = self.db.write_count().await?;
            self.next_watch = Instant::now() + started.elapsed() * REST;
        }
        Ok(())
    }

    /// Runs statements, and leaves a transaction open with those whose tables have transactions. Returns the outcomes
    /// in the statements' order; an error among them is a refusal.
    async fn begin(&mut self, statements: &[(&Name, String)]) -> Result<Vec<sqlx::Result<()>>> {
        let mut outcomes = BTreeMap::new();
        for transactional in [false, true] {
            if transactional {
                self.db.run("BEGIN").await?;
            }
            for (at, (table, sql)) in statements.iter().enumerate() {
                if self.table(table).transactional != transactional {
                    continue;
                }
                if !transactional {
                    self.note(table, Note::InFlux).await?;
                }
                match self.db.run(sql).await {
                    Err(error) if refusal(&error).is_none() => return Err(error.into()),
                    outcome => outcomes.insert(at, outcome),
                };
            }
        }
        Ok(outcomes.into_values().collect())
    }

    async fn commit(&mut self) -> Result<()> {
        self.db.run("COMMIT").await?;
        self.write_count = self.db.write_count().await?;
        Ok(())
    }

    async fn has_application_written(&mut self) -> Result<bool> {
        self.application_wrote |= self.db.write_count().await? != self.write_count;
        Ok(self.application_wrote)
    }

    /// Finds the small tables that differ from their copies, and notes that the application writes to them.
    async fn note_written_tables(&mut self, except: &BTreeSet<&Name>) -> Result<Vec<&'a SavedTable>> {
        let small = self.saved.iter().filter(|(name, _)| !except.contains(*name) && self.table(name).rows <= MOST_ROWS);
        let small = Vec::from_iter(small.map(|(_, saved)| *saved));
        let written = refill::changed(self.db, &small).await?;
        for table in &written {
            state::record(self.db, self.journal, table, Note::ApplicationWrites).await?;
        }
        Ok(written)
    }

    /// The statements that undo any mutation within a scope. A row inserted outside it is known by its id.
    fn refill(&self, name: &Name, scope: &str) -> String {
        let saved @ SavedTable { path, copy, .. } = self.saved[name];
        let id = self.table(name).columns.iter().find(|column| column.auto_increment && scope != ALL_ROWS);
        let inserted = id.map(|id| format!("DELETE FROM {path} WHERE {0} > (SELECT MAX({0}) FROM {copy}); ", id.sql));
        inserted.unwrap_or_default() + &refill::statements(saved, scope)
    }

    async fn checksums(&mut self, scopes: &BTreeMap<&Name, &str>) -> sqlx::Result<Vec<String>> {
        let query = |(name, rows): (&&Name, &&str)| self.saved[*name].checksum.query(&self.saved[*name].path, rows);
        let queries = Vec::from_iter(scopes.iter().map(query));
        checksum::compute(self.db, queries).await
    }

    async fn note(&mut self, table: &Name, note: Note<'_>) -> sqlx::Result<()> {
        state::record(self.db, self.journal, self.saved[table], note).await
    }

    fn table(&self, name: &Name) -> &'a Table {
        &self.layout.tables[name]
    }
}
