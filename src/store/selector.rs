//! Which pages a purge means.

use mapping::Name;
use regex::Regex;

use super::{Page, Secret};
use crate::eviction::RouteId;

/// A set of pages. Where a host is `None`, it means every host.
#[derive(Clone)]
pub enum Selector {
    /// Every page.
    All,
    /// Every copy of a URL.
    Url {
        /// The URL's host.
        host: Option<String>,
        /// Its path and query.
        target: String,
    },
    /// The copies of a URL that the binlog does not keep fresh.
    Unmapped {
        /// The URL's host.
        host: Option<String>,
        /// Its path and query.
        target: String,
    },
    /// Every copy of many URLs.
    Matching {
        /// Their host.
        host: Option<String>,
        /// What their paths and queries match.
        targets: Regex,
    },
    /// The pages of a mapped route.
    Route(RouteId),
    /// The pages that watch a table.
    Table(Name),
    /// The personal pages of these session cookies.
    Sessions(Vec<Secret>),
}

impl Selector {
    /// Whether the page is in the set.
    pub fn selects(&self, page: &Page) -> bool {
        let on = |host: &Option<String>| {
            let same = |host: &String| {
                page.key.host.as_ref().is_some_and(|its| its.as_bytes().eq_ignore_ascii_case(host.as_bytes()))
            };
            host.as_ref().is_none_or(same)
        };
        match self {
            Self::All => true,
            Self::Url { host, target } => page.key.target == *target && on(host),
            Self::Unmapped { host, target } => !page.mapped && page.key.target == *target && on(host),
            Self::Matching { host, targets } => on(host) && targets.is_match(&page.key.target),
            Self::Route(route) => page.mapped && page.route == *route,
            Self::Table(table) => page.watches.iter().any(|watch| watch.table == *table),
            Self::Sessions(sessions) => sessions.iter().any(|session| page.sessions.contains(session)),
        }
    }
}
