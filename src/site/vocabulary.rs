//! What the mapping and the config say of each cookie, parameter and header, by its name alone.

use http::HeaderName;
use mapping::{Mapping, Strangers, variation::Input};

use super::{Settings, names::Names};
use crate::message::{forwarded, headers::is_everyday, stand_in};

/// Our own cookie, which says that the visitor's session is still blank.
pub const BLANK_MARK: &str = "rowfresh_blank";

#[derive(Clone, Copy, PartialEq)]
pub enum CookieKind {
    /// It carries a login, or a session that may hold something.
    Session,
    /// We set it ourselves, and the origin never sees it.
    Ours,
    /// The application does not read it. No fill sends it.
    Ignored,
    /// It changes no stranger's page. A personal page is still keyed by it.
    Harmless,
    /// Only the route can say: it selects a variant, or is on trial.
    Unknown,
}

pub struct Vocabulary {
    session_cookies: Names,
    ignored_cookies: Names,
    harmless_cookies: Names,
    /// Those that some route varies on, whatever list they are on.
    selecting_cookies: Names,
    /// Those of them that the prober tried on every route, and that are idle where it found no variation.
    probed_cookies: Names,
    ignored_parameters: Names,
    /// The operator's word for headers that every fill sends as the visitor did.
    forwarded_headers: Names,
    strangers: Option<Strangers>,
}

impl Vocabulary {
    pub fn new(mapping: &Mapping, settings: &Settings) -> Self {
        let strangers = mapping.strangers.clone();
        let own =
            strangers.iter().flat_map(|strangers| strangers.token_cookies.keys().chain(&strangers.dropped_cookies));
        let selecting =
            mapping.routes.iter().flat_map(|route| &route.varies).filter_map(|variation| match &variation.input {
                Input::Cookie(name) => Some((name, !variation.groups.is_empty())),
                Input::Header(_) => None,
            });
        Self {
            session_cookies: mapping
                .session_cookies
                .iter()
                .chain(strangers.iter().flat_map(|strangers| &strangers.sessions))
                .collect(),
            ignored_cookies: settings.ignored_cookies.iter().collect(),
            harmless_cookies: mapping.idle_cookies.iter().filter(|_| !settings.strict).chain(own).collect(),
            selecting_cookies: selecting.clone().map(|(name, _)| name).collect(),
            probed_cookies: selecting.filter(|(_, probed)| *probed && !settings.strict).map(|(name, _)| name).collect(),
            ignored_parameters: settings.ignored_parameters.iter().collect(),
            forwarded_headers: settings.ordinary_headers.iter().map(|name| name.to_lowercase()).collect(),
            strangers,
        }
    }

    pub fn cookie(&self, name: &str, value: &[u8]) -> CookieKind {
        let strangers = self.strangers.as_ref();
        let is_token_cookie = strangers.is_some_and(|strangers| strangers.token_cookies.contains_key(name));
        let is_constant = || {
            let constant = strangers.and_then(|strangers| strangers.constant_cookies.get(name));
            constant.is_some_and(|constant| *constant == Strangers::fingerprint(&String::from_utf8_lossy(value)))
        };
        if name == BLANK_MARK || (is_token_cookie && stand_in::is_one(value)) {
            CookieKind::Ours
        } else if is_token_cookie {
            CookieKind::Harmless
        } else if self.session_cookies.contains(name) {
            CookieKind::Session
        } else if self.selecting_cookies.contains(name) {
            CookieKind::Unknown
        } else if self.ignored_cookies.contains(name) {
            CookieKind::Ignored
        } else if self.harmless_cookies.contains(name) || is_constant() {
            CookieKind::Harmless
        } else {
            CookieKind::Unknown
        }
    }

    /// Whether a cookie would be left out of a shared page's key, were it not that some route varies on it.
    pub fn is_listed_cookie(&self, name: &str) -> bool {
        [&self.ignored_cookies, &self.harmless_cookies, &self.probed_cookies].iter().any(|names| names.contains(name))
    }

    pub fn is_ignored_parameter(&self, name: &str) -> bool {
        self.ignored_parameters.contains(name)
    }

    pub fn is_forwarded_header(&self, name: &HeaderName) -> bool {
        self.forwarded_headers.contains(name.as_str())
    }

    /// Whether browsers, crawlers or proxies send a header for everybody. Any other may be a key to a private page.
    pub fn is_ordinary_header(&self, name: &HeaderName) -> bool {
        is_everyday(name)
            || matches!(
                name.as_str(),
                "content-length"
                    | "range"
                    | "if-range"
                    | "if-none-match"
                    | "if-modified-since"
                    | "via"
                    | "cdn-loop"
                    | "traceparent"
                    | "tracestate"
                    | "cf-ipcountry"
                    | "cf-ray"
                    | "cf-visitor"
                    | "x-amzn-trace-id"
                    | "x-request-id"
                    | "x-varnish"
            )
            || forwarded::is_claim(name)
            || self.is_forwarded_header(name)
    }
}
