//! A bounded map for what is learned about pages and visitors.

use foldhash::fast::RandomState;
use lru::LruCache;

/// Values by a hash. When it is full, the value that has not been touched for longest goes. It takes memory only as it
/// fills, and its capacity can grow.
pub struct Aging<V> {
    values: LruCache<u64, V, RandomState>,
    capacity: usize,
}

impl<V> Aging<V> {
    /// Holds the `capacity` keys that were touched last.
    pub fn new(capacity: usize) -> Self {
        Self { values: LruCache::unbounded_with_hasher(RandomState::default()), capacity }
    }

    /// Raises the capacity to this, if it is lower.
    pub fn grow_to(&mut self, capacity: usize) {
        self.capacity = self.capacity.max(capacity);
    }

    /// The key's value. Looking does not count as a touch.
    pub fn get(&self, key: u64) -> Option<&V> {
        self.values.peek(&key)
    }

    /// The same, to change it.
    pub fn get_mut(&mut self, key: u64) -> Option<&mut V> {
        self.values.peek_mut(&key)
    }

    /// Takes the key's value out.
    pub fn remove(&mut self, key: u64) -> Option<V> {
        self.values.pop(&key)
    }

    /// The key's value, which `new` makes if there is none.
    pub fn touch(&mut self, key: u64, new: impl FnOnce() -> V) -> &mut V {
        if self.values.len() >= self.capacity && !self.values.contains(&key) {
            self.values.pop_lru();
        }
        self.values.get_or_insert_mut(key, new)
    }

    /// Every key with its value, the one touched last first.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &V)> {
        self.values.iter().map(|(key, value)| (*key, value))
    }
}

#[test]
fn forgets_the_unused_and_keeps_the_used() {
    let mut map = Aging::new(10);
    for key in 1..1000 {
        *map.touch(0, || 0) += 1;
        map.touch(key, || 0);
    }
    assert_eq!((map.get(0), map.get(1), map.get(995)), (Some(&999), None, Some(&0)));
    assert!(map.iter().count() <= 20);
}
