//! The pages that a visitor is likely to ask for next. The route graph says what kind of page comes next, and this
//! says which.

use crate::eviction::{Aging, Followers};

/// The followers kept for each page.
const FOLLOWERS: usize = 8;
/// A page's counts halve when it has been requested this often.
const MEMORY: f64 = 256.0;
/// A follower that is less likely than this is not worth looking up.
const LEAST_CHANCE: f32 = 0.02;

/// The direct followers of the pages that were requested lately.
pub struct Links(Aging<Followers<(), FOLLOWERS>>);

impl Links {
    /// Remembers the followers of this many pages.
    pub fn new(pages: usize) -> Self {
        Self(Aging::new(pages))
    }

    /// Counts that a visitor went straight from one page to another.
    pub fn add(&mut self, from: u64, to: u64) {
        self.0.touch(from, Followers::default).add(to, 1.0);
    }

    /// Counts a request for a page, and gives its followers with their chances.
    pub fn follow(&mut self, key: u64) -> impl Iterator<Item = (u64, f32)> {
        let followers = self.0.touch(key, Followers::default);
        followers.count_request(MEMORY, |_| {});
        let requests = followers.requests + 1.0;
        let chances = followers.iter().map(move |follower| (follower.key, (follower.count / requests) as f32));
        chances.filter(|(_, chance)| *chance > LEAST_CHANCE)
    }
}
