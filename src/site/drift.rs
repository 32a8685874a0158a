//! Whether a route's pages are still those that the prober saw. After a new theme or plugin they are not, and what the
//! mapping says that they leave unused no longer holds.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

/// So many unfamiliar fills in a row put a route out of date. One odd page does not.
const IN_A_ROW: u8 = 3;

/// The two things by which a fill can be recognised.
#[derive(Clone, Copy)]
pub enum Sign {
    /// Its page has its route's frame.
    Frame,
    /// Its statements are of the kinds that the prober saw.
    Statements,
}

#[derive(Default)]
pub struct Drift {
    /// For each [`Sign`], how many of the latest fills have lacked it.
    unfamiliar: [AtomicU8; 2],
    was_outdated: AtomicBool,
}

impl Drift {
    /// Notes whether a fill had a sign. True if that puts the route out of date for the first time.
    pub fn note(&self, sign: Sign, is_familiar: bool) -> bool {
        let count = &self.unfamiliar[sign as usize];
        count.store(if is_familiar { 0 } else { count.load(Relaxed).saturating_add(1) }, Relaxed);
        self.lacks(sign) && !self.was_outdated.swap(true, Relaxed)
    }

    pub fn copy(&self) -> Self {
        let unfamiliar = self.unfamiliar.each_ref().map(|count| count.load(Relaxed).into());
        Self { unfamiliar, was_outdated: self.was_outdated.load(Relaxed).into() }
    }

    pub fn lacks(&self, sign: Sign) -> bool {
        self.unfamiliar[sign as usize].load(Relaxed) >= IN_A_ROW
    }

    pub fn is_outdated(&self) -> bool {
        self.lacks(Sign::Frame) || self.lacks(Sign::Statements)
    }
}
