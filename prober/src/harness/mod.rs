//! The tools that stages share: mutating the database, fetching pages, and telling which of them moved.
//! Nothing here keeps what a stage has found.

pub mod group_test;
pub mod mutation;
pub mod sampler;
pub mod scope;
pub mod tracer;

use std::time::{Duration, Instant};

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

/// How often the count of probes is printed where there is no terminal.
const PRINT_INTERVAL: Duration = Duration::from_secs(30);

/// The staging database and its application, kept in step: each change to the one empties the other's cache.
/// A stage leaves no mutation standing when it returns.
pub struct Harness<'a> {
    sandbox: Sandbox<'a>,
    pub site: &'a Site,
    pub layout: &'a Layout,
    /// The count of probes, which is shown on a terminal.
    progress: ProgressBar,
    /// When the count was last printed, where there is no terminal.
    printed: Instant,
    time_limit: Option<Duration>,
    is_out_of_time: bool,
}

impl<'a> Harness<'a> {
    pub fn new(sandbox: Sandbox<'a>, site: &'a Site, time_limit: Option<Duration>) -> Self {
        let style = ProgressStyle::with_template("{pos} probes in {elapsed}").expect("a fixed template");
        let (progress, printed) = (ProgressBar::no_length().with_style(style), Instant::now());
        Self { layout: sandbox.layout, sandbox, site, progress, printed, time_limit, is_out_of_time: false }
    }

    /// The connection, for queries. Writes go through [`Self::mutate`].
    pub fn db(&mut self) -> &mut Connection {
        self.sandbox.db
    }

    /// Tells the operator which stage begins.
    pub fn announce(&self, stage: &str) {
        self.progress.suspend(|| eprintln!("{stage}"));
    }

    /// Makes one probe's mutations, and says of each whether the server took it. Past the time limit, none is made.
    pub async fn mutate(&mut self, mutations: &[&Mutation]) -> Result<Vec<bool>> {
        let (spent, left) =
            (self.progress.elapsed(), self.time_limit.map(|limit| limit.saturating_sub(self.progress.elapsed())));
        self.is_out_of_time = left == Some(Duration::ZERO);
        if self.is_out_of_time {
            return Ok(vec![false; mutations.len()]);
        }
        self.progress.inc(1);
        if self.progress.is_hidden() && self.printed.elapsed() >= PRINT_INTERVAL {
            self.printed = Instant::now();
            let left = left.map(|left| format!(", at most {} s left", left.as_secs())).unwrap_or_default();
            eprintln!(
                "  {} probes and {} requests in {} s{left}",
                self.progress.position(),
                self.site.root.requests(),
                spent.as_secs()
            );
        }
        let taken = self.sandbox.mutate(mutations).await?;
        self.site.reset_cache().await?;
        Ok(taken)
    }

    /// Whether a mutation has been left out for want of time.
    pub fn is_out_of_time(&self) -> bool {
        self.is_out_of_time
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
