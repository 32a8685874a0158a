//! What of a log may be copied out of it. A URL can hold a token, an address, or what one person searched for.

use inputs::kinds;
use mapping::{routes::is_too_long, target::parameters};

use crate::eviction::{Aging, RouteId, graph::MAX_ROUTES};

/// What fewer visitors asked for may be theirs alone.
const LEAST_VISITORS: usize = 3;
/// A longer number may be a key rather than an id.
const MOST_DIGITS: usize = 9;
/// How many pages' visitors are remembered. The rules know fewer pages than this.
const REMEMBERED: usize = 1 << 16;

/// The first few different visitors of a page or a route.
#[derive(Clone, Default)]
struct Visitors(Vec<u64>);

impl Visitors {
    /// Counts a visitor, and returns whether this one makes enough.
    fn add(&mut self, visitor: u64) -> bool {
        let is_new = !self.are_enough() && !self.0.contains(&visitor);
        self.0.extend(is_new.then_some(visitor));
        is_new && self.are_enough()
    }

    fn are_enough(&self) -> bool {
        self.0.len() == LEAST_VISITORS
    }
}

#[derive(Default)]
struct Page {
    visitors: Visitors,
    /// Its path and query, once they are known to be public.
    target: Option<String>,
}

/// Tells which pages and routes may be named, from the visitors that each has had.
pub struct Public {
    pages: Aging<Page>,
    routes: Vec<Visitors>,
}

impl Default for Public {
    fn default() -> Self {
        Self { pages: Aging::new(REMEMBERED), routes: vec![Visitors::default(); MAX_ROUTES] }
    }
}

impl Public {
    /// Counts a visitor of a route.
    pub fn saw_route(&mut self, route: RouteId, visitor: u64) {
        self.routes[route.0 as usize].add(visitor);
    }

    /// Counts a visitor of a page.
    pub fn saw_page(&mut self, key: u64, target: String, visitor: u64) {
        let page = self.pages.touch(key, Page::default);
        if page.visitors.add(visitor) && may_be_in_a_rule(&target) {
            page.target = Some(target);
        }
    }

    /// A page's URL, if it may be named in a rule.
    pub fn target(&self, key: u64) -> Option<&str> {
        self.pages.get(key)?.target.as_deref()
    }

    /// Whether enough visitors used a route, and its query has no bare word, which a pattern keeps as it is.
    pub fn may_name(&self, route: RouteId, pattern: &str) -> bool {
        self.routes[route.0 as usize].are_enough() && parameters(pattern).all(|(_, value)| !value.is_empty())
    }
}

/// The query may hold only short numbers, since many visitors can share a key. And a server requests the pages that
/// rules name, so none may be an action.
fn may_be_in_a_rule(target: &str) -> bool {
    let is_id =
        |value: &str| (1..=MOST_DIGITS).contains(&value.len()) && value.bytes().all(|byte| byte.is_ascii_digit());
    let is_page = target.starts_with('/') && !is_too_long(target) && !kinds::is_action(target);
    is_page && parameters(target).all(|(_, value)| is_id(value))
}
