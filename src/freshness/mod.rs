//! Whether the binlog is keeping the mapped pages fresh.

mod renewal;
mod stream;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use invalidator::{Bookmark, Invalidator, Sink};
use tokio::sync::oneshot;

pub use self::stream::Report;
use self::stream::Stream;
use crate::{setup::CurrentSetup, store::Store};

/// The binlog's reader, and how far it has come. Without a database, it is never current.
pub struct Freshness {
    stream: Arc<Stream>,
    invalidator: Option<Invalidator>,
    /// The thread that reads the binlog ends when this is dropped.
    _thread: Option<oneshot::Sender<()>>,
}

impl Freshness {
    /// Starts to read the binlog, and to drop from the store the pages that its changes match. `through` may put
    /// another listener in front. `bookmark` is the place up to which the store's pages are known to be fresh.
    pub async fn start(
        database: Option<invalidator::Options>,
        bookmark: Option<Bookmark>,
        setup: Arc<CurrentSetup>,
        store: Arc<Store>,
        through: impl FnOnce(Arc<dyn Sink>) -> Arc<dyn Sink>,
    ) -> anyhow::Result<Self> {
        let max_lag = database.as_ref().map_or(Duration::ZERO, |options| options.max_lag);
        let stream = Arc::new(Stream::new(setup, store, max_lag, bookmark.is_some()));
        let Some(options) = database else { return Ok(Self { stream, invalidator: None, _thread: None }) };
        // A large transaction takes a while to decode and to apply, and no hit may wait for that.
        let (runtime, (thread, ended)) =
            (tokio::runtime::Builder::new_current_thread().enable_all().build()?, oneshot::channel());
        let starting = runtime.spawn(Invalidator::resume(options, through(stream.clone()), bookmark));
        std::thread::Builder::new().name("binlog".into()).spawn(move || runtime.block_on(ended))?;
        Ok(Self { stream, invalidator: Some(starting.await??), _thread: Some(thread) })
    }

    /// A place before which every write has dropped its pages.
    pub fn bookmark(&self) -> Option<Bookmark> {
        let bookmark = self.invalidator.as_ref()?.bookmark();
        self.stream.release();
        bookmark
    }

    pub fn invalidator(&self) -> Option<&Invalidator> {
        self.invalidator.as_ref()
    }

    /// Whether mapped pages may be served and stored.
    pub fn is_current(&self, now: Instant) -> bool {
        self.stream.is_current(now)
    }

    /// How old the oldest write that has not been delivered may be.
    pub fn lag(&self, now: Instant) -> Duration {
        self.stream.lag(now)
    }

    /// How many changes the stream has delivered.
    pub fn changes(&self) -> u64 {
        self.stream.changes()
    }

    /// `None` without a database.
    pub fn report(&self) -> Option<Report> {
        self.invalidator.as_ref().map(|_| self.stream.report())
    }

    /// Waits until every write committed so far has dropped its pages. If that takes too long, it gives false, and no
    /// mapped page is served until it has happened.
    pub async fn catch_up(&self) -> bool {
        let Some(invalidator) = &self.invalidator else { return true };
        let asked = Instant::now();
        let delivered = invalidator.sync().await.inspect_err(|_| self.stream.require(asked)).is_ok();
        self.stream.release();
        delivered
    }
}
