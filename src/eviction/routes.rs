//! Routes for URLs that no mapping names, inferred from past requests only.

use super::graph::MAX_ROUTES;
use super::{Aging, RouteId, page_key};
use foldhash::HashMap;
use std::collections::BTreeSet;
use std::sync::Arc;

/// How many URLs, directories and patterns are remembered.
const REMEMBERED: usize = 4096;
/// A longer URL is in no route of its own.
const LONGEST_TARGET: usize = 1024;
/// A pattern gets a number of its own on this many requests: numbers are few, and most patterns are rare.
const LEAST_REQUESTS: u32 = 5;

/// Gives a route number to any URL.
pub struct Routes {
    /// The route of everything else. The numbers after it are given out in turn.
    other: RouteId,
    numbers: HashMap<Arc<str>, RouteId>,
    /// Each recent URL's pattern.
    patterns: Aging<Option<Arc<str>>>,
    /// A URL of each directory, to tell what varies in it.
    siblings: Aging<String>,
    /// The requests of each pattern that has no number yet.
    counts: Aging<u32>,
    /// The patterns in the order of their numbers, starting with that of `other`.
    pub named: Vec<String>,
}

impl Routes {
    /// Numbers the routes from `other`, which is the route of the URLs that have none of their own.
    pub fn new(other: RouteId) -> Self {
        let (patterns, siblings, counts) = (Aging::new(REMEMBERED), Aging::new(REMEMBERED), Aging::new(REMEMBERED));
        let named = vec!["(other)".into()];
        Self { other, numbers: HashMap::default(), patterns, siblings, counts, named }
    }

    /// Counts a request, and returns its URL's route.
    pub fn of(&mut self, target: &str) -> RouteId {
        if target.len() > LONGEST_TARGET {
            return self.other;
        }
        let pattern = self.patterns.touch(page_key(target), || {
            let path = mapping::target::path(target).trim_end_matches('/');
            let directory = path.rsplit_once('/').unwrap_or_default().0;
            let sibling = self.siblings.touch(page_key(directory), || target.to_owned());
            let mut groups = mapping::routes::group(&BTreeSet::from([sibling.clone(), target.to_owned()])).into_iter();
            groups.find(|(_, members)| members.iter().any(|url| url == target)).map(|(found, _)| found.as_str().into())
        });
        let Some(pattern) = pattern else { return self.other };
        if let Some(route) = self.numbers.get(pattern) {
            return *route;
        }
        let (count, next) = (self.counts.touch(page_key(pattern), || 0), self.other.0 + self.named.len() as u32);
        *count = count.saturating_add(1);
        if *count < LEAST_REQUESTS || next as usize >= MAX_ROUTES {
            return self.other;
        }
        self.numbers.insert(pattern.clone(), RouteId(next));
        self.named.push(pattern.to_string());
        RouteId(next)
    }
}

#[test]
fn a_family_of_urls_earns_one_route() {
    let mut routes = Routes::new(RouteId(3));
    let numbers: Vec<u32> = (1..8).map(|id| routes.of(&format!("/item?id={id}")).0).collect();
    assert_eq!(numbers, [3, 3, 3, 3, 4, 4, 4]);
    assert_eq!(routes.of("/about"), RouteId(3));
}
