//! Which pages tend to follow one page within a visit. The default policy and the prefetch rules both count with this.

/// What each unknown page takes from every count of a full list.
const WEAR: f64 = 0.25;
/// A follower whose count is below this gives its place to a new one.
const LEAST_COUNT: f64 = 0.5;

/// A page that has followed another.
pub struct Follower<T> {
    /// As in [`super::Step::key`].
    pub key: u64,
    /// How often it has followed.
    pub count: f64,
    /// Whatever else the user of the list keeps about it.
    pub detail: T,
}

/// The `MOST` pages that follow one page most often. When the list is full, other pages wear its counts down, so only
/// a follower that recurs keeps its place (the frequent-items method of Misra and Gries).
#[derive(Default)]
pub struct Followers<T, const MOST: usize> {
    /// How often the page itself was requested.
    pub requests: f64,
    list: Vec<Follower<T>>,
}

impl<T: Default, const MOST: usize> Followers<T, MOST> {
    /// Counts that a page followed this one. Returns its entry, unless the list has no place for it.
    pub fn add(&mut self, key: u64, count: f64) -> Option<&mut Follower<T>> {
        if self.list.iter().all(|follower| follower.key != key) {
            let new = Follower { key, count: 0.0, detail: T::default() };
            if self.list.len() < MOST {
                self.list.push(new);
            } else if let Some(worn) = self.list.iter_mut().find(|follower| follower.count < LEAST_COUNT) {
                *worn = new;
            } else {
                self.list.iter_mut().for_each(|follower| follower.count -= WEAR);
            }
        }
        let follower = self.list.iter_mut().find(|follower| follower.key == key)?;
        follower.count += count;
        Some(follower)
    }

    /// Counts a request for the page itself. Beyond `memory` requests all counts halve, so that old habits fade, and
    /// each follower is then given to `halved`. Returns whether they halved.
    pub fn count_request(&mut self, memory: f64, mut halved: impl FnMut(&mut Follower<T>)) -> bool {
        self.requests += 1.0;
        let is_due = self.requests > memory;
        if is_due {
            self.requests /= 2.0;
            for follower in &mut self.list {
                follower.count /= 2.0;
                halved(follower);
            }
        }
        is_due
    }

    /// The followers, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &Follower<T>> {
        self.list.iter()
    }
}

#[test]
fn a_follower_that_recurs_keeps_its_place_among_many_that_do_not() {
    let mut followers = Followers::<(), 2>::default();
    for passing in 1..100 {
        followers.add(0, 1.0);
        followers.add(passing, 1.0);
    }
    let kept = Vec::from_iter(followers.iter().map(|follower| (follower.key, follower.count)));
    assert!(matches!(kept[..], [(0, 75.0..), (90.., ..=1.0)]), "{kept:?}");
}
