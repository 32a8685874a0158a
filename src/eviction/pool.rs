//! The held pages in random order, so that a run of neighbours is a fair sample. Reading a run
//! costs about the same however many pages there are.
//!
//! Pages are kept in classes by size, and a sample for eviction takes from each class by its share of the bytes. Most
//! pages are small while most bytes are in a few large ones, so an even sample would seldom hold the best page to evict.

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::PageId;

/// About how many pages compete at each eviction.
const SAMPLE: u64 = 64;

struct Entry<T> {
    page: PageId,
    size: u64,
    value: T,
}

/// The pages whose sizes lie between one power of two and the next.
struct Class<T> {
    entries: Vec<Entry<T>>,
    bytes: u64,
}

#[derive(Clone, Copy)]
struct Place {
    class: u8,
    index: u32,
}

/// A value for each held page, with cheap random samples.
pub struct Pool<T> {
    classes: Vec<Class<T>>,
    /// By a page's id, where its entry is.
    places: Vec<Option<Place>>,
    len: usize,
    bytes: u64,
    random: Xoshiro256PlusPlus,
}

impl<T> Default for Pool<T> {
    fn default() -> Self {
        // A fixed seed makes simulations repeatable.
        Self { classes: Vec::new(), places: Vec::new(), len: 0, bytes: 0, random: Xoshiro256PlusPlus::seed_from_u64(0) }
    }
}

impl<T> Pool<T> {
    /// How many pages are held.
    pub fn len(&self) -> usize {
        self.len
    }

    /// The sum of their sizes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Adds a page that is not held. Pages that are all given one size are sampled evenly.
    pub fn insert(&mut self, page: PageId, size: u64, value: T) {
        let size = size.max(1);
        let class = size.ilog2() as usize;
        self.classes.resize_with(self.classes.len().max(class + 1), || Class { entries: Vec::new(), bytes: 0 });
        self.places.resize(self.places.len().max(page.0 as usize + 1), None);
        let Class { entries, bytes } = &mut self.classes[class];
        let last = entries.len();
        let other = self.random.random_range(0..=last);
        entries.push(Entry { page, size, value });
        entries.swap(other, last);
        *bytes += size;
        self.bytes += size;
        self.len += 1;
        self.record_place(class, other);
        self.record_place(class, last);
    }

    pub fn get(&self, page: PageId) -> Option<&T> {
        let Place { class, index } = (*self.places.get(page.0 as usize)?)?;
        Some(&self.classes[usize::from(class)].entries[index as usize].value)
    }

    pub fn get_mut(&mut self, page: PageId) -> Option<&mut T> {
        let Place { class, index } = (*self.places.get(page.0 as usize)?)?;
        Some(&mut self.classes[usize::from(class)].entries[index as usize].value)
    }

    pub fn remove(&mut self, page: PageId) -> Option<T> {
        let Place { class, index } = self.places.get_mut(page.0 as usize)?.take()?;
        let Class { entries, bytes } = &mut self.classes[usize::from(class)];
        let Entry { size, value, .. } = entries.swap_remove(index as usize);
        *bytes -= size;
        self.bytes -= size;
        self.len -= 1;
        self.record_place(class.into(), index as usize);
        Some(value)
    }

    /// A fresh sample of pages to evict from, with at least one of each class.
    pub fn sample(&mut self) -> impl Iterator<Item = (PageId, &T)> + Clone {
        let (start, total) = (self.random.random::<u32>() as usize, self.bytes);
        self.classes.iter().filter(|class| class.bytes > 0).flat_map(move |Class { entries, bytes }| {
            let (before, after) = entries.split_at(start % entries.len());
            let count = bytes.saturating_mul(SAMPLE).div_ceil(total) as usize;
            after.iter().chain(before).take(count).map(|entry| (entry.page, &entry.value))
        })
    }

    /// Any page, each with the same chance.
    pub fn any(&mut self) -> Option<&T> {
        let mut index = self.random.random_range(0..self.len.max(1));
        for class in &self.classes {
            match class.entries.get(index) {
                Some(entry) => return Some(&entry.value),
                None => index -= class.entries.len(),
            }
        }
        None
    }

    fn record_place(&mut self, class: usize, index: usize) {
        if let Some(entry) = self.classes[class].entries.get(index) {
            self.places[entry.page.0 as usize] = Some(Place { class: class as u8, index: index as u32 });
        }
    }
}

/// The page with the lowest score.
pub fn lowest<'a, T: 'a>(pages: impl Iterator<Item = (PageId, &'a T)>, score: impl Fn(&T) -> f64) -> Option<PageId> {
    pages.map(|(page, value)| (score(value), page)).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, page)| page)
}
