//! Each visitor's latest steps.

use super::Aging;
use super::graph::MAX_DEPTH;
use std::time::Duration;

/// A pause this long ends a visit.
pub const VISIT_IDLE: Duration = Duration::from_secs(30 * 60);
/// The most visits that are followed at once.
const VISITS: usize = 32_768;

/// Up to [`MAX_DEPTH`] steps with their times, the latest first.
pub type Trail<T> = [Option<(T, Duration)>; MAX_DEPTH];

/// The latest steps of each visit that is under way. `T` is what the user keeps of a step.
pub struct Visits<T>(Aging<Trail<T>>);

impl<T> Default for Visits<T> {
    fn default() -> Self {
        Self(Aging::new(VISITS))
    }
}

impl<T: Copy> Visits<T> {
    /// Adds a step, and returns the steps of the same visit that came before it.
    pub fn step(&mut self, visitor: u64, step: T, now: Duration) -> Trail<T> {
        let trail = self.0.touch(visitor, || [None; MAX_DEPTH]);
        if trail[0].is_some_and(|(_, at)| now.saturating_sub(at) >= VISIT_IDLE) {
            *trail = [None; MAX_DEPTH];
        }
        let before = *trail;
        trail.copy_within(..MAX_DEPTH - 1, 1);
        trail[0] = Some((step, now));
        before
    }
}

#[test]
fn thirty_idle_minutes_end_a_visit() {
    let mut visits = Visits::default();
    visits.step(1, 'a', Duration::ZERO);
    assert_eq!(visits.step(2, 'b', Duration::ZERO)[0], None);
    assert_eq!(visits.step(1, 'c', VISIT_IDLE / 2)[0], Some(('a', Duration::ZERO)));
    assert_eq!(visits.step(1, 'd', VISIT_IDLE * 2)[0], None);
}
