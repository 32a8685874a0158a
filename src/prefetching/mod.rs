//! What prefetch goes by: its settings, the rules that it learns from visits, and the pattern file. The server's
//! prefetcher and the simulator share these.

#![warn(missing_docs)]

mod cycle;
pub(crate) mod demand;
pub(crate) mod pace;
pub mod patterns;
mod rules;

pub use rules::Rules;
pub(crate) use rules::SOURCES;

use serde::Deserialize;
use std::num::NonZeroU32;

/// The `[prefetch]` table of the configuration.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Fetch the pages that tend to follow the one just asked for.
    pub rules: bool,
    /// Render a popular page again when a write drops it.
    pub after_write: bool,
    /// After a write, a purge or a restart, render the missing pages in the order in which visitors will want them.
    pub refill: bool,
    /// The least share of a page's requests that another must have followed, to be fetched.
    pub confidence: f64,
    /// The most prefetches in a second. They are made one at a time.
    pub per_second: NonZeroU32,
    /// No prefetch starts while the origin is working on this many requests.
    pub busy: NonZeroU32,
}

impl Default for Settings {
    fn default() -> Self {
        let [per_second, busy] = [10, 2].map(|limit| NonZeroU32::new(limit).expect("not zero"));
        Self { rules: false, after_write: false, refill: false, confidence: 0.2, per_second, busy }
    }
}

/// Accepts a share from 0 to 1.
pub fn check_confidence(confidence: f64) -> anyhow::Result<f64> {
    anyhow::ensure!((0.0..=1.0).contains(&confidence), "a confidence of {confidence} is impossible; give 0 to 1");
    Ok(confidence)
}
