//! The tools that stages share: mutating the database, fetching pages, and telling which of them moved.
//! Nothing here keeps what a stage has found.

pub mod group_test;
pub mod mutation;
pub mod sampler;
pub mod scope;
pub mod tracer;

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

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
    /// The count of probes, which is shown on a terminal.
    progress: ProgressBar,
}

impl<'a> Harness<'a> {
    pub fn new(sandbox: Sandbox<'a>, site: &'a Site) -> Self {
        let style = ProgressStyle::with_template("{pos} probes in {elapsed}").expect("a fixed template");
        Self { layout: sandbox.layout, sandbox, site, progress: ProgressBar::no_length().with_style(style) }
    }

    /// The connection, for queries. Writes go through [`Self::mutate`].
    pub fn db(&mut self) -> &mut Connection {
        self.sandbox.db
    }

    /// Tells the operator which stage begins.
    pub fn announce(&self, stage: &str) {
        self.progress.suspend(|| eprintln!("{stage}"));
    }

    /// Makes one probe's mutations, and says of each whether the server took it.
    pub async fn mutate(&mut self, mutations: &[&Mutation]) -> Result<Vec<bool>> {
        self.progress.inc(1);
        let taken = self.sandbox.mutate(mutations).await?;
        self.site.reset_cache().await?;
        Ok(taken)
    }

    /// Takes back the mutations, and whatever the application wrote.
    pub async fn undo(&mut self) -> Result<()> {
        self.sandbox.undo().await?;
        self.site.reset_cache().await
    }

    /// Takes the count off the terminal, and returns it.
    pub fn finish(self) -> u64 {
        self.progress.finish_and_clear();
        self.progress.position()
    }
}
