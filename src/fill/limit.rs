//! The bound on fills that are at the origin at once.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::origin;

/// Unmapped URLs have a bound of their own, so that a flood of them starves no mapped page.
pub struct FillLimit {
    mapped: Arc<Semaphore>,
    unmapped: Arc<Semaphore>,
}

/// Leave to have one fill at the origin.
pub struct Turn(OwnedSemaphorePermit);

impl FillLimit {
    pub fn new(most: usize) -> Self {
        let turns = || Arc::new(Semaphore::new(most.min(Semaphore::MAX_PERMITS)));
        Self { mapped: turns(), unmapped: turns() }
    }

    /// Waits for a turn, in the order of arrival.
    pub async fn turn(&self, mapped: bool, deadline: Instant) -> Result<Turn, origin::Error> {
        let permit = tokio::time::timeout_at(deadline.into(), self.of(mapped).acquire_owned()).await;
        permit.ok().and_then(Result::ok).map(Turn).ok_or(origin::Error::Busy)
    }

    pub fn free_turn(&self, mapped: bool) -> Option<Turn> {
        self.of(mapped).try_acquire_owned().ok().map(Turn)
    }

    fn of(&self, mapped: bool) -> Arc<Semaphore> {
        if mapped { self.mapped.clone() } else { self.unmapped.clone() }
    }
}

impl Turn {
    /// Does the work, and gives the turn up when that is done or has taken `longest`.
    pub async fn lasting<T>(self, longest: Duration, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        let done = tokio::time::timeout(longest, work.as_mut()).await;
        drop(self.0);
        match done {
            Ok(done) => done,
            Err(_) => work.await,
        }
    }
}
