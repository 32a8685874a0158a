//! One run on staging: what is checked before the pipeline, and the restore that follows however it ends.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use mapping::Mapping;
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    discovery::Pages,
    error::{Result, RunError},
    harness::{
        Harness,
        progress::{Progress, Stop},
    },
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

/// What a run has made.
pub struct Mapped {
    pub mapping: Mapping,
    /// The signal that cut it short, if one did.
    pub ended_by: Option<RunError>,
}

impl<'a> Run<'a> {
    /// Reads the operator's files, and touches nothing else.
    pub fn prepare(options: &'a Probing) -> Result<Self> {
        let origin = options.origin.as_deref().ok_or(RunError::NoOrigin)?;
        let root = Visitor::new(origin, &options.hosts, &options.headers)?;
        let login = options.login.as_deref().map(Login::load).transpose()?;
        let site = Site { root, login, reset: options.reset.clone(), at_once: options.parallel.into() };
        Ok(Self { options, site, pages: Pages::read(&options.sources)? })
    }

    /// Maps the site, and restores the database. `earlier` is what an unfinished run had found.
    pub async fn execute(self, database: &Database, earlier: BTreeSet<String>) -> Result<Mapped> {
        let mut db = Connection::open_locked(&database.url, LOCK_WAIT).await?;
        let layout = self.check(&mut db, database.journal).await?;
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let (stop, mut ended_by) = (Stop::default(), None);
        let signals = async {
            loop {
                let signal = tokio::select! {
                    _ = interrupt.recv() => RunError::Interrupted,
                    _ = terminate.recv() => RunError::Terminated,
                };
                if ended_by.is_some() || !stop.ask() {
                    break signal;
                }
                eprintln!("Finishing with what is known so far. Interrupt again to stop at once.");
                ended_by = Some(signal);
            }
        };
        let mapped = tokio::select! {
            mapped = self.map(&mut db, &layout, &stop, earlier) => mapped,
            signal = signals => Err(signal),
        };
        // The connection may be broken, or in the middle of a statement.
        drop(db);
        restore(&database.url).await.map_err(RunError::NotRestored)?;
        eprintln!("Staging is restored: every table has its first checksum.");
        Ok(Mapped { mapping: mapped?, ended_by })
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

    async fn map(
        self,
        db: &mut Connection,
        layout: &Layout,
        stop: &Stop,
        earlier: BTreeSet<String>,
    ) -> Result<Mapping> {
        eprintln!("Saving {} tables", layout.tables.len());
        let (started, journal) = (Instant::now(), Journal::create(db, layout).await?);
        let (sandbox, progress) = (Sandbox::new(db, layout, &journal).await?, Progress::new(self.options.time_limit));
        let mut harness = Harness::new(sandbox, &self.site, progress, stop, earlier);
        let mapping = pipeline::run(&mut harness, self.pages, self.options).await?;
        harness.progress.finish();
        let (probes, requests) = (harness.progress.probes, self.site.root.requests());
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
