//! How many requests the origin can take at once before it slows down, found as TCP finds a link's capacity.

use std::time::Duration;

/// The most requests that may be at the origin when a refill starts.
const MOST: f64 = 16.0;
/// A render that takes this many times its usual time, and [`JITTER`] more, shows that the origin is busy.
const SLOW: f64 = 1.5;
const JITTER: Duration = Duration::from_millis(10);

/// The window: a refill starts only while the origin is working on fewer requests than this, visitors' included.
pub struct Pace(f64);

impl Default for Pace {
    fn default() -> Self {
        Self(1.0)
    }
}

impl Pace {
    pub fn window(&self) -> usize {
        self.0 as usize
    }

    /// Learns from a refill that `took` so long, where the page's `usual` time is known. `None` is a failure. Returns
    /// how long to rest before the next.
    pub fn learn(&mut self, took: Option<Duration>, usual: Option<Duration>) -> Duration {
        let delay = match (took, usual) {
            (None, _) => Duration::from_secs(1),
            (Some(_), None) => return Duration::ZERO,
            (Some(took), Some(usual)) => took.saturating_sub(usual.mul_f64(SLOW) + JITTER),
        };
        let was_alone = self.window() == 1;
        self.0 = if delay.is_zero() { self.0 + 1.0 / self.0 } else { self.0 / 2.0 }.clamp(1.0, MOST);
        if was_alone { delay } else { Duration::ZERO }
    }
}

#[test]
fn the_window_grows_while_renders_are_quick_halves_when_one_is_slow_and_then_gives_way_to_rests() {
    let (mut pace, time) = (Pace::default(), |millis| Some(Duration::from_millis(millis)));
    (0..9).for_each(|_| assert!(pace.learn(time(110), time(100)).is_zero()));
    assert_eq!(pace.window(), 4);
    let after_slow = [(); 3].map(|()| (pace.learn(time(400), time(100)).as_millis(), pace.window()));
    assert_eq!(after_slow, [(0, 2), (0, 1), (240, 1)]);
    assert_eq!(pace.learn(None, time(100)), Duration::from_secs(1));
}
