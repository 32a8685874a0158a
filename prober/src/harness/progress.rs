//! Telling the operator how far a run has come, and knowing when it has to stop.

use std::{
    ops::Range,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use indicatif::{ProgressBar, ProgressStyle};

/// How often the progress is printed where there is no terminal.
const PRINT_INTERVAL: Duration = Duration::from_secs(30);
/// No time left is guessed from less than this share of a run.
const LEAST_TO_GUESS_FROM: f64 = 0.02;

/// The operator's wish to end a run early.
#[derive(Default)]
pub struct Stop {
    is_asked: AtomicBool,
    /// Whether enough is known for a mapping.
    can_finish: AtomicBool,
}

impl Stop {
    /// Asks for no more experiments, and says whether the run will then end with a mapping.
    pub fn ask(&self) -> bool {
        self.is_asked.store(true, Relaxed);
        self.can_finish.load(Relaxed)
    }

    pub fn is_asked(&self) -> bool {
        self.is_asked.load(Relaxed)
    }

    pub fn allow_finish(&self) {
        self.can_finish.store(true, Relaxed);
    }
}

pub struct Progress {
    bar: ProgressBar,
    printed: Instant,
    time_limit: Option<Duration>,
    pub probes: u64,
    /// The share of a usual run at which the present stage begins and ends.
    stage: Range<f64>,
    /// The share of the run that is done.
    done: f64,
}

impl Progress {
    pub fn new(time_limit: Option<Duration>) -> Self {
        let style = ProgressStyle::with_template("{msg}").expect("a fixed template");
        let bar = ProgressBar::no_length().with_style(style);
        Self { bar, printed: Instant::now(), time_limit, probes: 0, stage: 0.0..0.0, done: 0.0 }
    }

    pub fn say(&self, text: &str) {
        self.bar.suspend(|| eprintln!("{text}"));
    }

    /// Begins a stage, by whose end a usual run has made this share of its requests.
    pub fn begin(&mut self, name: &str, ends_at: f64) {
        self.say(name);
        (self.done, self.stage) = (self.stage.end, self.stage.end..ends_at);
    }

    /// Notes that so many of the present stage's parts are done.
    pub fn advance(&mut self, done: usize, parts: usize) {
        let Range { start, end } = self.stage;
        self.done = self.done.max(start + (end - start) * done as f64 / parts as f64);
    }

    pub fn is_past_limit(&self) -> bool {
        self.time_limit.is_some_and(|limit| self.bar.elapsed() >= limit)
    }

    /// Shows the counts and the time left: at once on a terminal, and elsewhere now and then.
    pub fn show(&mut self, requests: u64) {
        let line = line(self.probes, requests, self.bar.elapsed(), self.done, self.time_limit);
        if !self.bar.is_hidden() {
            self.bar.set_message(line);
        } else if self.printed.elapsed() >= PRINT_INTERVAL {
            self.printed = Instant::now();
            eprintln!("  {line}");
        }
    }

    /// Takes the line off the terminal.
    pub fn finish(&self) {
        self.bar.finish_and_clear();
    }
}

fn line(probes: u64, requests: u64, spent: Duration, done: f64, time_limit: Option<Duration>) -> String {
    let guess = (done >= LEAST_TO_GUESS_FROM).then(|| spent.mul_f64((1.0 - done).max(0.0) / done));
    let left = guess.into_iter().chain(time_limit.map(|limit| limit.saturating_sub(spent))).min();
    let left = left.map(|left| format!(", about {} min left", left.as_secs().div_ceil(60).max(1)));
    format!("{probes} probes and {requests} requests in {} s{}", spent.as_secs(), left.unwrap_or_default())
}

#[test]
fn the_time_left_follows_the_share_that_is_done_and_the_limit() {
    let minutes = |count: u64| Duration::from_secs(60 * count);
    assert_eq!(line(0, 9, minutes(1), 0.0, None), "0 probes and 9 requests in 60 s");
    assert_eq!(line(5, 90, minutes(2), 0.25, None), "5 probes and 90 requests in 120 s, about 6 min left");
    assert!(line(5, 90, minutes(2), 0.25, Some(minutes(5))).ends_with("about 3 min left"));
}
