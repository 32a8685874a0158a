//! How often visits go straight from one route to another, for the dashboard. The policies learn their own, and only
//! when they need to.

use foldhash::HashMap;

use crate::eviction::{RouteId, Step};

/// The visitors followed at once. One may take another's place.
const PLACES: usize = 4096;
/// Counts are halved after this many steps.
const HALF_LIFE: u64 = 1 << 20;

pub(super) struct Transitions {
    last: Vec<Option<(u64, RouteId)>>,
    counts: HashMap<(RouteId, RouteId), u64>,
    steps: u64,
}

impl Default for Transitions {
    fn default() -> Self {
        Self { last: vec![None; PLACES], counts: HashMap::default(), steps: 0 }
    }
}

impl Transitions {
    pub fn step(&mut self, Step { visitor, route, .. }: Step) {
        let before = self.last[visitor as usize % PLACES].replace((visitor, route));
        if let Some((_, from)) = before.filter(|(same, _)| *same == visitor) {
            *self.counts.entry((from, route)).or_default() += 1;
        }
        self.steps += 1;
        if self.steps.is_multiple_of(HALF_LIFE) {
            self.counts.values_mut().for_each(|count| *count /= 2);
            self.counts.retain(|_, count| *count > 0);
        }
    }

    pub fn counts(&self) -> HashMap<(RouteId, RouteId), u64> {
        self.counts.clone()
    }
}
