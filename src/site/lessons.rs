//! What live traffic has taught of one route that the prober did not find. A new mapping forgets it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::HeaderName;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::{
    drift::Drift,
    trials::{Extra, Part},
};

/// The most names of each kind that a route remembers.
const MOST_NAMES: usize = 32;

#[derive(Default)]
pub struct Lessons {
    /// The request headers that the origin's `Vary` has named. A fill sends these as its visitor did.
    declared: RwLock<Vec<HeaderName>>,
    /// Cookies and headers that are normally left out, but that the auditor saw make a difference.
    reopened: RwLock<Vec<(Part, String)>>,
    any_reopened: AtomicBool,
    /// A page changed in nothing but a time of day or an age.
    pub shows_clock: AtomicBool,
    /// A page changed while its `ETag` stayed the same.
    pub has_fixed_etag: AtomicBool,
    /// Whether the application still is the one that was probed.
    pub drift: Drift,
}

/// A route's lessons as a later run takes them over.
#[derive(Serialize, Deserialize)]
pub struct SavedLessons {
    declared: Vec<String>,
    reopened: Vec<(Part, String)>,
    shows_clock: bool,
    has_fixed_etag: bool,
}

impl From<SavedLessons> for Lessons {
    fn from(saved: SavedLessons) -> Self {
        Self {
            declared: RwLock::new(saved.declared.iter().filter_map(|name| name.parse().ok()).collect()),
            any_reopened: (!saved.reopened.is_empty()).into(),
            reopened: RwLock::new(saved.reopened),
            shows_clock: saved.shows_clock.into(),
            has_fixed_etag: saved.has_fixed_etag.into(),
            drift: Drift::default(),
        }
    }
}

impl Lessons {
    pub fn saved(&self) -> SavedLessons {
        SavedLessons {
            declared: self.declared.read().iter().map(ToString::to_string).collect(),
            reopened: self.reopened.read().clone(),
            shows_clock: self.shows_clock.load(Relaxed),
            has_fixed_etag: self.has_fixed_etag.load(Relaxed),
        }
    }

    pub fn declare(&self, name: &HeaderName) {
        if !self.is_declared(name) {
            push_new(&mut self.declared.write(), name.clone());
        }
    }

    pub fn is_declared(&self, name: &HeaderName) -> bool {
        self.declared.read().contains(name)
    }

    pub fn reopen(&self, extra: &Extra) {
        push_new(&mut self.reopened.write(), (extra.part, extra.name.clone()));
        self.any_reopened.store(true, Relaxed);
    }

    pub fn any_reopened(&self) -> bool {
        self.any_reopened.load(Relaxed)
    }

    pub fn is_reopened(&self, part: Part, name: &str) -> bool {
        self.any_reopened() && self.reopened.read().iter().any(|known| known.0 == part && known.1 == name)
    }
}

fn push_new<T: PartialEq>(list: &mut Vec<T>, member: T) {
    if list.len() < MOST_NAMES && !list.contains(&member) {
        list.push(member);
    }
}
