//! The tools that stages share: mutating the database, fetching pages, and telling which of them moved.
//! Nothing here keeps what a stage has found.

pub mod group_test;
pub mod kinds;
pub mod memory;
pub mod mutation;
pub mod probe;
pub mod progress;
pub mod sampler;
pub mod scope;
pub mod tracer;

use std::{collections::BTreeSet, time::Duration};

use self::{
    memory::Memory,
    progress::{Progress, Stop},
};
use crate::{
    error::Result,
    site::Site,
    staging::{
        connection::Connection,
        layout::Layout,
        sandbox::{Mutation, Sandbox},
    },
};

/// Long enough for a clock that counts seconds to move.
pub const CLOCK_TICK: Duration = Duration::from_millis(1100);

/// The staging database and its application, kept in step: each change to the one empties the other's cache.
/// A stage leaves no mutation standing when it returns.
pub struct Harness<'a> {
    sandbox: Sandbox<'a>,
    pub site: &'a Site,
    pub layout: &'a Layout,
    pub memory: Memory,
    pub progress: Progress,
    pub stop: &'a Stop,
    has_run_out: bool,
}

impl<'a> Harness<'a> {
    /// `earlier` are the [`Memory::facts`] of an unfinished run.
    pub fn new(
        sandbox: Sandbox<'a>,
        site: &'a Site,
        progress: Progress,
        stop: &'a Stop,
        earlier: BTreeSet<String>,
    ) -> Self {
        let memory = Memory::new(format!("{} {:?}", sandbox.journal.checksums(), site.reset), earlier);
        Self { layout: sandbox.layout, sandbox, site, memory, progress, stop, has_run_out: false }
    }

    /// The connection, for queries. Writes go through [`Self::mutate`].
    pub fn db(&mut self) -> &mut Connection {
        self.sandbox.db
    }

    /// Notes that so many of the present stage's parts are done.
    pub fn advance(&mut self, done: usize, parts: usize) {
        self.progress.advance(done, parts);
        self.progress.show(self.site.root.requests());
    }

    /// Makes one probe's mutations, and says of each whether the server took it. Out of time, none is made.
    pub async fn mutate(&mut self, mutations: &[&Mutation]) -> Result<Vec<bool>> {
        if self.is_out_of_time() {
            return Ok(vec![false; mutations.len()]);
        }
        self.progress.probes += 1;
        self.progress.show(self.site.root.requests());
        let taken = self.sandbox.mutate(mutations).await?;
        self.site.reset_cache().await?;
        Ok(taken)
    }

    /// Whether the time limit has passed, or the operator has interrupted. Ask only before work that is then left out.
    pub fn is_out_of_time(&mut self) -> bool {
        self.has_run_out |= self.progress.is_past_limit() || self.stop.is_asked();
        self.has_run_out
    }

    /// Whether any work has been left out for want of time.
    pub fn has_run_out(&self) -> bool {
        self.has_run_out
    }

    /// Takes back the mutations, and whatever the application wrote.
    pub async fn undo(&mut self) -> Result<()> {
        self.sandbox.undo().await?;
        self.site.reset_cache().await
    }
}
