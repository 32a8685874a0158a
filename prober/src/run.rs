//! One run on staging: what is checked before the pipeline, and the restore that follows however it ends.

use std::time::{Duration, Instant};

use mapping::Mapping;
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    discovery::Pages,
    error::{Result, RunError},
    harness::Harness,
    login::Login,
    options::{Database, JournalChoice, Probing},
    pipeline,
    prompt::ask,
    recovery::recover,
    site::Site,
    staging::{
        self,
        connection::Connection,
        journal::{Journal, refill},
        layout::Layout,
        preflight,
        sandbox::Sandbox,
    },
    visitor::Visitor,
};

/// How long to wait for another prober's lock. One that has just died holds it until its last statement ends.
pub const LOCK_WAIT: Duration = Duration::from_secs(5);
/// How long to wait for the lock of this run's own first connection.
const OWN_LOCK_WAIT: Duration = Duration::from_secs(600);

/// A run that is ready to start.
pub struct Run<'a> {
    pub options: &'a Probing,
    pub site: Site,
    pub pages: Pages,
}

impl<'a> Run<'a> {
    /// Reads the operator's files, and touches nothing else.
    pub fn prepare(options: &'a Probing) -> Result<Self> {
        let origin = options.origin.as_deref().ok_or(RunError::NoOrigin)?;
        let root = Visitor::new(origin, &options.hosts, &options.headers)?;
        let login = options.login.as_deref().map(Login::load).transpose()?;
        let site = Site { root, login, reset: options.reset.clone() };
        Ok(Self { options, site, pages: Pages::read(&options.sources)? })
    }

    /// Maps the site, and restores the database.
    pub async fn execute(self, database: &Database) -> Result<Mapping> {
        let mut db = Connection::open_locked(&database.url, LOCK_WAIT).await?;
        let layout = self.check(&mut db, database.journal).await?;
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let mapped = tokio::select! {
            mapped = self.map(&mut db, &layout) => mapped,
            _ = interrupt.recv() => Err(RunError::Interrupted),
            _ = terminate.recv() => Err(RunError::Terminated),
        };
        // The connection may be broken, or in the middle of a statement.
        drop(db);
        restore(&database.url).await.map_err(RunError::NotRestored)?;
        eprintln!("Staging is restored: every table has its first checksum.");
        mapped
    }

    /// Makes sure that the run may begin, and deals with an earlier run's journal.
    async fn check(&self, db: &mut Connection, journal: Option<JournalChoice>) -> Result<Layout> {
        self.site.root.reach().await?;
        let aliases = self.options.aliases()?;
        let schemas = Vec::from_iter([&db.schema].into_iter().chain(aliases.values()).cloned()).join("`, `");
        eprintln!("This changes the tables of `{schemas}` on {}, and then restores them.", db.server);
        if !self.options.yes && !matches!(&*ask("Is it a staging copy that nobody else is using? [y/N]")?, "y" | "yes")
        {
            return Err(RunError::NotConfirmed);
        }
        match recover(db, journal).await? {
            Some(JournalChoice::Apply) => eprintln!("Restored what an earlier run left changed."),
            Some(JournalChoice::Discard) => eprintln!("Discarded an earlier run's journal."),
            None => {}
        }
        let layout = Layout::read(db, aliases).await?;
        if !self.options.force
            && let Some(sign) = preflight::sign_of_life(db, &layout).await?
        {
            return Err(RunError::LooksLive { schemas, sign });
        }
        preflight::check_can_refill(db, &Vec::from_iter(layout.restorable().map(|table| &table.path))).await?;
        Ok(layout)
    }

    async fn map(self, db: &mut Connection, layout: &Layout) -> Result<Mapping> {
        eprintln!("Saving {} tables", layout.tables.len());
        let (started, journal) = (Instant::now(), Journal::create(db, layout).await?);
        let mut harness = Harness::new(Sandbox::new(db, layout, &journal).await?, &self.site, self.options.time_limit);
        let mapping = pipeline::run(&mut harness, self.pages, self.options).await?;
        let (probes, requests) = (harness.finish(), self.site.root.requests());
        eprintln!("Made {probes} probes and {requests} requests in {} s.", started.elapsed().as_secs());
        Ok(mapping)
    }
}

/// Applies this run's own journal, on a new connection.
async fn restore(url: &str) -> staging::error::Result<()> {
    let mut db = Connection::open_locked(url, OWN_LOCK_WAIT).await?;
    match Journal::open(&mut db).await? {
        Some(journal) => refill::apply(&mut db, journal).await,
        None => Ok(()),
    }
}
