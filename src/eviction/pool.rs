//! The held pages in random order, so that a run of neighbours is a fair sample. Reading a run
//! costs about the same however many pages there are.

use super::PageId;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

/// How many pages compete at each eviction.
const SAMPLE: usize = 64;

/// A value for each held page, with cheap random samples.
pub struct Pool<T> {
    pages: Vec<(PageId, T)>,
    /// By a page's id, its place in `pages`.
    places: Vec<Option<u32>>,
    random: Xoshiro256PlusPlus,
}

impl<T> Default for Pool<T> {
    fn default() -> Self {
        // A fixed seed makes simulations repeatable.
        Self { pages: Vec::new(), places: Vec::new(), random: Xoshiro256PlusPlus::seed_from_u64(0) }
    }
}

impl<T> Pool<T> {
    pub fn len(&self) -> usize {
        self.pages.len()
    }

    pub fn insert(&mut self, page: PageId, value: T) {
        let last = self.pages.len();
        self.places.resize(self.places.len().max(page.0 as usize + 1), None);
        self.pages.push((page, value));
        let other = self.random.random_range(0..=last);
        self.pages.swap(other, last);
        self.record_place(other);
        self.record_place(last);
    }

    pub fn get(&self, page: PageId) -> Option<&T> {
        Some(&self.pages[(*self.places.get(page.0 as usize)?)? as usize].1)
    }

    pub fn get_mut(&mut self, page: PageId) -> Option<&mut T> {
        Some(&mut self.pages[(*self.places.get(page.0 as usize)?)? as usize].1)
    }

    pub fn remove(&mut self, page: PageId) -> Option<T> {
        let place = self.places.get_mut(page.0 as usize)?.take()? as usize;
        let (_, value) = self.pages.swap_remove(place);
        self.record_place(place);
        Some(value)
    }

    /// A fresh sample; every page, if there are few.
    pub fn sample(&mut self) -> impl Iterator<Item = &(PageId, T)> + Clone {
        let (before, after) = self.pages.split_at(self.random.random_range(0..self.pages.len().max(1)));
        after.iter().chain(before).take(SAMPLE)
    }

    /// The page of a fresh sample with the lowest score.
    pub fn lowest(&mut self, score: impl Fn(&T) -> f64) -> Option<PageId> {
        lowest(self.sample(), score)
    }

    fn record_place(&mut self, place: usize) {
        if let Some((page, _)) = self.pages.get(place) {
            self.places[page.0 as usize] = Some(place as u32);
        }
    }
}

pub fn lowest<'a, T: 'a>(pages: impl Iterator<Item = &'a (PageId, T)>, score: impl Fn(&T) -> f64) -> Option<PageId> {
    pages.map(|(page, value)| (score(value), *page)).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, page)| page)
}
