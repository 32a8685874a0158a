//! What a changed setting costs a running server: nothing, the stored pages, or a restart.

use super::Config;

impl Config {
    /// Takes the running server's value for each setting that is read only at start-up, and names those that differed.
    pub fn keep_fixed(&mut self, running: &Self) -> Vec<&'static str> {
        let mut differed = Vec::new();
        macro_rules! keep {
            ($($($key:ident).+),*) => {$(
                if self.$($key).+ != running.$($key).+ {
                    differed.push(stringify!($($key).+));
                    self.$($key).+ = running.$($key).+.clone();
                }
            )*};
        }
        keep!(listen, admin, size, eviction, prefetch, front, audit_interval, log_format);
        keep!(tap, tap_control, tap_tls, checks, state_dir, learning);
        keep!(database, database_file, database_ca, max_lag, settle, visibility_delay, server_id, schemas);
        keep!(limits.variants, limits.connections, limits.fills, serve_dropped_on_error);
        let address = |config: &Self| config.tls.as_ref().map(|tls| tls.listen.clone());
        if address(self) != address(running) {
            keep!(tls);
        }
        differed
    }

    /// Whether pages stored under one config are good under the other, given the same mapping.
    pub fn stores_like(&self, other: &Self) -> bool {
        self.page_settings() == other.page_settings()
    }

    /// The settings that a stored page holds under, as a text.
    pub(crate) fn page_settings(&self) -> String {
        macro_rules! list {
            ($($key:ident),*) => { [$(format!("{:?}", self.$key)),*].join("\n") };
        }
        let times = list!(lifetime, personal_lifetime, heuristic_lifetime, stale_while_revalidate, stale_if_error);
        let names = list!(ignored_cookies, ignored_parameters, more_ignored_cookies, more_ignored_parameters);
        let keys = list!(ordinary_headers, trusted_proxies, strict, hosts, vary);
        [times, names, keys, list!(origin, route, ignore, compress, schemas)].join("\n")
    }
}
