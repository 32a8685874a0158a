//! Whether requests keep to their pooled connections, as the prober saw them do.
//!
//! A fill whose connection lacks a read of its route's footprint has either made it on another connection, or has no
//! need of it. Only the second kind of fill can come with no such read on any connection.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};

use crate::eviction::RouteId;

/// So many pages under suspicion show that requests change connections. One may have met another request by chance.
const MOST_SUSPECTS: usize = 3;

#[derive(Clone, Default)]
pub struct Strays {
    /// The kinds of read that some page of a route has done without.
    optional: HashSet<(RouteId, u32)>,
    /// By a hash of the page: its route, and the kinds of read that came by other connections alone.
    suspects: HashMap<u64, (RouteId, BTreeSet<u32>)>,
}

impl Strays {
    /// Whether requests have been shown to change connections.
    pub fn are_shown(&self) -> bool {
        self.suspects.len() >= MOST_SUSPECTS
    }

    /// Notes the kinds of read that a page's connection lacked: those that no connection made, and those that another
    /// did. True if that is what shows it.
    pub fn note(&mut self, route: RouteId, page: u64, unmade: &BTreeSet<u32>, elsewhere: BTreeSet<u32>) -> bool {
        if self.are_shown() {
            return false;
        }
        self.optional.extend(unmade.iter().map(|kind| (route, *kind)));
        self.suspects.entry(page).or_insert((route, BTreeSet::new())).1.extend(elsewhere);
        self.suspects.retain(|_, (route, kinds)| kinds.iter().any(|kind| !self.optional.contains(&(*route, *kind))));
        self.are_shown()
    }
}

#[test]
fn a_read_that_one_page_did_without_puts_no_page_of_its_route_under_suspicion() {
    let (mut strays, none, read) = (Strays::default(), BTreeSet::new(), BTreeSet::from([7]));
    assert!([1, 1, 2].into_iter().all(|page| !strays.note(RouteId(0), page, &none, read.clone())));
    assert!(!strays.note(RouteId(0), 3, &read, none.clone()));
    assert!((4..10).all(|page| !strays.note(RouteId(0), page, &none, read.clone())));
    assert_eq!(
        [10, 11, 12, 13].map(|page| strays.note(RouteId(1), page, &none, read.clone())),
        [false, false, true, false]
    );
    assert!(strays.are_shown());
}
