//! What costs the most hits: the page views that reached the origin, by reason and by the name that is to blame.

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::reason::Reason;

/// The most entries. Then all counts are halved, and those that reach zero go.
const MOST_ENTRIES: usize = 512;

#[derive(Default)]
pub struct Obstacles(Mutex<HashMap<(u8, String), u64>>);

pub struct Obstacle {
    pub reason: Reason,
    /// A cookie, header or parameter by its name, or else a route.
    pub culprit: String,
    pub views: u64,
}

impl Obstacles {
    pub fn count(&self, reason: Reason, culprit: String) {
        let counts = &mut *self.0.lock();
        while counts.len() >= MOST_ENTRIES {
            counts.values_mut().for_each(|count| *count /= 2);
            counts.retain(|_, count| *count > 0);
        }
        *counts.entry((reason as u8, culprit)).or_default() += 1;
    }

    /// The costliest first.
    pub fn ranked(&self) -> Vec<Obstacle> {
        let counts = self.0.lock().clone().into_iter();
        let mut ranked: Vec<_> = counts
            .map(|((reason, culprit), views)| Obstacle { reason: Reason::ALL[usize::from(reason)], culprit, views })
            .collect();
        ranked.sort_by(|a, b| (b.views, &a.culprit).cmp(&(a.views, &b.culprit)));
        ranked
    }
}
