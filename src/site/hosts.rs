//! Which hosts the mapping holds for. Another host may be another site, with tables or rows of its own.

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::eviction::RouteId;

/// The most hosts that are warned of, and the most pairs of a host and a route that are compared.
const MOST_REMEMBERED: usize = 256;

pub struct Hosts {
    /// From the mapping and the config, in lower case.
    named: Vec<String>,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    /// With no host named, the first that gave a page is taken for the one that was probed.
    first: Option<String>,
    /// Those that gave the same page as the first, on a route.
    aliases: HashMap<RouteId, Vec<String>>,
    alias_count: usize,
    /// Two hosts gave different pages, and nothing says which was probed.
    ambiguous: bool,
    warned: HashSet<String>,
}

/// What was found of hosts, as a later run takes it over.
#[derive(Serialize, Deserialize)]
pub struct SavedHosts {
    first: Option<String>,
    aliases: Vec<(u32, Vec<String>)>,
    ambiguous: bool,
}

pub enum HostStanding {
    Mapped,
    Unmapped,
    /// It is mapped if it gives the same page as this other host.
    LikeIf(String),
}

impl Hosts {
    pub fn new<'a>(named: impl IntoIterator<Item = &'a String>) -> Self {
        Self { named: named.into_iter().map(|host| host.to_lowercase()).collect(), seen: Mutex::default() }
    }

    pub fn saved(&self) -> SavedHosts {
        let seen = self.seen.lock();
        let aliases = seen.aliases.iter().map(|(route, hosts)| (route.0, hosts.clone())).collect();
        SavedHosts { first: seen.first.clone(), aliases, ambiguous: seen.ambiguous }
    }

    pub fn recall(&mut self, SavedHosts { first, aliases, ambiguous }: SavedHosts) {
        let alias_count = aliases.iter().map(|(_, hosts)| hosts.len()).sum();
        let aliases = aliases.into_iter().map(|(route, hosts)| (RouteId(route), hosts)).collect();
        *self.seen.get_mut() = Seen { first, aliases, alias_count, ambiguous, warned: HashSet::default() };
    }

    /// For a host that has just given a page of this route.
    pub fn standing(&self, host: &str, route: RouteId) -> HostStanding {
        let bare =
            host.rsplit_once(':').filter(|(_, port)| matches!(*port, "80" | "443")).map_or(host, |(bare, _)| bare);
        if self.named.iter().any(|named| named == host || named == bare) {
            return HostStanding::Mapped;
        }
        let seen = &mut *self.seen.lock();
        if self.named.is_empty() && !seen.ambiguous {
            let first = seen.first.get_or_insert_with(|| host.to_owned());
            if first == host
                || seen.aliases.get(&route).is_some_and(|aliases| aliases.iter().any(|alias| alias == host))
            {
                return HostStanding::Mapped;
            } else if seen.alias_count < MOST_REMEMBERED {
                return HostStanding::LikeIf(first.clone());
            }
        }
        if seen.warned.len() < MOST_REMEMBERED && seen.warned.insert(host.to_owned()) {
            tracing::warn!(
                host,
                "the mapping is not known to hold for this host, so any write drops its pages; if it is another name of \
                 the site that was probed, add it to `hosts`, and else give it to `prober map --host`"
            );
        }
        HostStanding::Unmapped
    }

    /// Notes whether a host gave the same page as the first. True if that makes the hosts ambiguous for the first time,
    /// in which case the stored pages have to go.
    pub fn compared(&self, host: &str, route: RouteId, same: bool) -> bool {
        let seen = &mut *self.seen.lock();
        if same {
            seen.aliases.entry(route).or_default().push(host.to_owned());
            seen.alias_count += 1;
        }
        !same && !std::mem::replace(&mut seen.ambiguous, true)
    }
}
