//! The receiver of an invalidator's changes.

use std::time::Instant;

use mapping::Change;

/// Receives changes, and news of how complete and how visible they are. Calls come one at a time and should return
/// quickly.
pub trait Sink: Send + Sync + 'static {
    /// Delivers one transaction's changes, whose pages must be dropped at once. Batch numbers start at 1 and rise
    /// by one.
    fn changes(&self, batch: u64, changes: Vec<Change>);
    /// Reports that new queries see every batch up to this one, and that the `settle` time has passed.
    fn visible(&self, batch: u64);
    /// Reports that every write committed before `at` has been passed to [`Sink::changes`].
    fn caught_up(&self, at: Instant);
    /// Reports that the stream is down until the next [`Sink::caught_up`].
    fn lost(&self);
}

/// A function is a sink that takes only the changes, for programs that serve no pages.
impl<F: Fn(Vec<Change>) + Send + Sync + 'static> Sink for F {
    fn changes(&self, _batch: u64, changes: Vec<Change>) {
        self(changes);
    }

    fn visible(&self, _batch: u64) {}

    fn caught_up(&self, _at: Instant) {}

    fn lost(&self) {}
}
