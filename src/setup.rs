//! All that a reload replaces. A request loads it once, and so sees one config and one mapping throughout.

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwap;

use crate::{
    access_log::AccessLog,
    counters::RouteCounters,
    eviction::RouteId,
    message::{coding::Coding, forwarded::Networks},
    origin::Origin,
    site::Site,
};

/// The setup in force.
pub type CurrentSetup = ArcSwap<Setup>;

pub struct Setup {
    /// Rises with each reload that the stored pages do not survive.
    pub generation: u64,
    pub site: Site,
    pub origin: Origin,
    pub requests: RequestSettings,
    pub fills: FillSettings,
    /// Whether every visitor is answered by the origin, and hits are only measured.
    pub shadow: bool,
    pub access_log: Option<AccessLog>,
    /// One for each route, and a last for all unmapped URLs.
    pub counters: Vec<Arc<RouteCounters>>,
}

/// The settings that the steps of a request read.
pub struct RequestSettings {
    pub trusted_proxies: Networks,
    pub purge_from: Networks,
    pub longest_url: usize,
    /// How long a visitor may pause in an upload.
    pub client_timeout: Duration,
    /// How long a WebSocket may be silent.
    pub stream_timeout: Duration,
    /// How long a request waits for other fills and for its turn at the origin.
    pub queue_timeout: Duration,
    pub serve_dropped_on_error: Duration,
}

/// The settings that say what a fill stores, and for how long.
pub struct FillSettings {
    pub max_page_size: u64,
    pub compress: Vec<Coding>,
    /// The longest that an unmapped page is fresh.
    pub lifetime: Duration,
    pub heuristic_lifetime: Duration,
    pub stale_while_revalidate: Duration,
    pub stale_if_error: Duration,
}

impl Setup {
    pub fn counters(&self, route: Option<RouteId>) -> &RouteCounters {
        &self.counters[route.map_or(self.counters.len() - 1, |route| route.0 as usize)]
    }
}
