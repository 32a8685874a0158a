//! Whether the binlog is keeping the mapped pages fresh.

mod renewal;
mod stream;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use invalidator::{Invalidator, Sink};

pub use self::stream::Report;
use self::stream::Stream;
use crate::{setup::CurrentSetup, store::Store};

/// The binlog's reader, and how far it has come. Without a database, it is never current.
pub struct Freshness {
    stream: Arc<Stream>,
    invalidator: Option<Invalidator>,
}

impl Freshness {
    /// Starts to read the binlog, and to drop from the store the pages that its changes match. `through` may put
    /// another listener in front.
    pub async fn start(
        database: Option<invalidator::Options>,
        setup: Arc<CurrentSetup>,
        store: Arc<Store>,
        through: impl FnOnce(Arc<dyn Sink>) -> Arc<dyn Sink>,
    ) -> anyhow::Result<Self> {
        let max_lag = database.as_ref().map_or(Duration::ZERO, |options| options.max_lag);
        let stream = Arc::new(Stream::new(setup, store, max_lag));
        let invalidator = match database {
            Some(options) => Some(Invalidator::start(options, through(stream.clone())).await?),
            None => None,
        };
        Ok(Self { stream, invalidator })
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
