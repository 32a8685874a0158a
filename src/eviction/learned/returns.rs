//! How likely a visitor is to come back to a page: from an item to its product, or from a result to the list.
//! This is learned by route, so unlike a page's followers it also holds for a page on its first request.

use crate::eviction::{graph::MAX_ROUTES, transitions::PastStep, visits::Trail};

/// The pages that a visitor may come back to: the present one, and those just before it.
const BEHIND: usize = 3;
/// A return counts if it comes within this many steps.
const AHEAD: usize = 2;
/// A route's counts halve when it has been seen this often.
const MEMORY: f32 = 4096.0;
/// A visitor who has been silent for this many of the usual pauses is taken to have left.
const SILENT_PAUSES: f32 = 3.0;

/// The steps that were taken at one route, and how many were followed by a return.
#[derive(Clone, Copy, Default)]
struct Counts {
    seen: f32,
    /// By how many steps behind the page lay.
    returns: [f32; BEHIND],
}

/// How often visitors have gone back, and how long they pause.
pub struct Returns {
    /// By the route that the visitor stood at.
    routes: Vec<Counts>,
    /// The usual pause of a visitor, counted in everyone's steps: a moving geometric mean.
    pub pause: f32,
}

impl Default for Returns {
    fn default() -> Self {
        Self { routes: vec![Counts::default(); MAX_ROUTES], pause: 10.0 }
    }
}

impl Returns {
    /// Learns from a step, and gives the visit's latest pages, oldest first, each with the chance of a return to it.
    pub fn step(&mut self, this: PastStep, trail: &Trail<PastStep>) -> impl Iterator<Item = (u64, f32)> + use<> {
        let earlier = trail.map(|step| step.map(|(step, _)| step));
        if let Some(last) = earlier[0] {
            self.pause *= ((this.number - last.number) as f32 / self.pause).powf(0.01);
        }
        for (ago, stood) in earlier.iter().flatten().take(AHEAD).enumerate() {
            for (returns, page) in self.routes[stood.node].returns.iter_mut().zip(earlier[ago..].iter().flatten()) {
                *returns += f32::from(page.key == this.key);
            }
        }
        let counts = &mut self.routes[this.node];
        counts.seen += 1.0;
        if counts.seen > MEMORY {
            *counts = Counts { seen: counts.seen / 2.0, returns: counts.returns.map(|count| count / 2.0) };
        }
        let Counts { seen, returns } = *counts;
        // The page that has just fallen out of reach is given too, with no chance.
        (0..=BEHIND).rev().filter_map(move |behind| {
            let page = if behind == 0 { this } else { earlier[behind - 1]? };
            Some((page.key, returns.get(behind).map_or(0.0, |count| count / (seen + 1.0))))
        })
    }

    /// Whether a chance given so many steps ago still stands.
    pub fn stands(&self, steps: u64) -> bool {
        (steps as f32) < SILENT_PAUSES * self.pause
    }
}
