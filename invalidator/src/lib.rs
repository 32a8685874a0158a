//! Turns a MySQL or MariaDB binlog into [`mapping::Change`]s, and says when they are complete and when they are
//! visible.
//!
//! One write, top to bottom: `stream` reads its events, `decode` makes changes of them with the help of `schema`,
//! and `progress` hands them to the [`Sink`] and asks the `server` until new queries can see them. `supervisor`
//! opens the stream again whenever it fails.

#![warn(missing_docs)]

mod bookmark;
mod check;
mod column;
mod connector;
mod context;
mod decode;
mod error;
mod file;
mod gtid;
mod options;
mod progress;
mod schema;
mod server;
mod sink;
mod stream;
mod supervisor;
mod wire;

use std::sync::Arc;
use std::time::Instant;

use mapping::{Catalog, Schemas};
use tokio::task::JoinHandle;

pub use bookmark::Bookmark;
pub use check::check;
use context::Context;
pub use error::{Error, Problem};
pub use file::read_file;
pub use options::Options;
pub use sink::Sink;
pub use wire::Reader;

/// Tails a server's binlog until it is dropped, reconnecting whenever it must.
pub struct Invalidator {
    context: Arc<Context>,
    supervisor: JoinHandle<()>,
}

impl Invalidator {
    /// Runs the start-up checks, and returns once the stream has caught up. If it has to wait for a commit that the
    /// server is holding back, it returns sooner, and [`Sink::caught_up`] follows that commit.
    pub async fn start(options: Options, sink: Arc<dyn Sink>) -> Result<Self, Error> {
        Self::resume(options, sink, None).await
    }

    /// Like [`Self::start`], but first delivers what has happened since a [`Self::bookmark`]. If that is not known, or
    /// includes DDL, everything changes. After three seconds it returns, caught up or not.
    pub async fn resume(options: Options, sink: Arc<dyn Sink>, bookmark: Option<Bookmark>) -> Result<Self, Error> {
        let context = Arc::new(Context::new(options, sink, bookmark)?);
        let (failed, failure) = tokio::sync::oneshot::channel();
        let this = Self { supervisor: tokio::spawn(supervisor::run(context.clone(), failed)), context };
        tokio::select! {
            error = failure => return Err(error.unwrap_or_else(|_| Error::Database("the stream's task has ended".into()))),
            () = this.context.progress.started() => {}
        }
        Ok(this)
    }

    /// Returns when every write committed before the call has been delivered. Gives up after `max_lag`.
    pub async fn sync(&self) -> Result<(), Error> {
        let max_lag = self.context.options.max_lag;
        let caught_up = self.context.progress.catch_up_to(Instant::now());
        tokio::time::timeout(max_lag, caught_up).await.map_err(|_| Error::Behind(max_lag))
    }

    /// A place before which every transaction has been delivered.
    pub fn bookmark(&self) -> Option<Bookmark> {
        self.context.bookmark.lock().clone()
    }

    /// The server's tables and views, as of the latest DDL.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.context.catalog()
    }

    /// The schemas whose names the changes and the catalog leave out or replace.
    pub fn schemas(&self) -> &Schemas {
        &self.context.schemas
    }
}

impl Drop for Invalidator {
    fn drop(&mut self) {
        self.supervisor.abort();
    }
}
