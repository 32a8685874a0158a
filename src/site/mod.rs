//! What the server knows of the application: the mapping, with the operator's rules laid over it.

mod rules;
mod schema;

use std::time::Duration;

use anyhow::{Context, bail};
use mapping::{Change, Mapping, Parameters, Pattern, Route, text::is_like};
use parking_lot::Mutex;

pub use self::rules::{DependRule, IgnoreRule, RouteRule};
use crate::eviction::{RouteId, Routes};

/// What the operator says of the application.
pub struct Settings {
    pub lifetime: Duration,
    pub personal_lifetime: Duration,
    pub session_cookies: Vec<String>,
    pub ignored_cookies: Vec<String>,
    pub ignored_parameters: Vec<String>,
    pub ordinary_headers: Vec<String>,
    pub routes: Vec<RouteRule>,
    pub depends: Vec<DependRule>,
    pub ignores: Vec<IgnoreRule>,
}

pub struct Site {
    /// Empty where the server runs without one.
    pub mapping: Mapping,
    pub has_mapping: bool,
    pub settings: Settings,
    /// Each route's backstop for shared pages and for personal ones.
    lifetimes: Vec<(Duration, Duration)>,
    /// Routes for the URLs that the mapping lacks, which eviction needs too.
    inferred: Mutex<Routes>,
}

/// The route that a URL matches, with the URL's parameters.
#[derive(Clone)]
pub struct Matched {
    pub id: RouteId,
    pub parameters: Parameters,
}

impl Site {
    pub fn new(mapping: Option<Mapping>, settings: Settings) -> anyhow::Result<Self> {
        let (has_mapping, mut mapping) = (mapping.is_some(), mapping.unwrap_or_default());
        mapping.session_cookies.extend(settings.session_cookies.iter().cloned());
        let both = |lifetime: Duration| (lifetime, lifetime.min(settings.personal_lifetime));
        let mut lifetimes = vec![both(settings.lifetime); mapping.routes.len()];
        for rule in &settings.routes {
            lifetimes[position(&mapping, &rule.route)?] = both(rule.lifetime);
        }
        for rule in &settings.depends {
            let only = rule.route.as_ref().map(|route| position(&mapping, route)).transpose()?;
            let routes = mapping.routes.iter_mut().enumerate().filter(|(at, _)| only.is_none_or(|only| only == *at));
            routes.for_each(|(_, route)| route.depends.push(rule.dependency()));
        }
        if let Some(rule) = settings.ignores.iter().find(|rule| !rule.rows.parameters().is_empty()) {
            bail!(
                "the [[ignore]] rule for `{}` holds for every route, so its rows can name no {{parameter}}",
                rule.table
            );
        }
        let inferred = Mutex::new(Routes::new(RouteId(mapping.routes.len().try_into()?)));
        Ok(Self { mapping, has_mapping, settings, lifetimes, inferred })
    }

    pub fn find(&self, target: &str) -> Option<Matched> {
        self.mapping.find(target).map(|(at, parameters)| Matched { id: RouteId(at as u32), parameters })
    }

    /// The number that stands for an unmapped URL whose route has not been inferred.
    pub fn unmapped(&self) -> RouteId {
        RouteId(self.mapping.routes.len() as u32)
    }

    /// A route for an unmapped URL. A request does not wait for another's inference, and gets none instead.
    pub fn infer(&self, target: &str) -> RouteId {
        self.inferred.try_lock().map_or(self.unmapped(), |mut routes| routes.of(target))
    }

    /// A path and query as the key has them: without the ignored parameters.
    pub fn key_target(&self, target: &str) -> String {
        mapping::target::without(target, &self.settings.ignored_parameters)
    }

    pub fn route(&self, id: RouteId) -> &Route {
        &self.mapping.routes[id.0 as usize]
    }

    pub fn lifetime(&self, id: RouteId, personal: bool) -> Duration {
        let (shared, own) = self.lifetimes[id.0 as usize];
        if personal { own } else { shared }
    }

    pub fn is_session_cookie(&self, name: &str) -> bool {
        self.mapping.session_cookies.iter().any(|pattern| is_like(name, pattern))
    }

    pub fn is_ignored_cookie(&self, name: &str) -> bool {
        self.settings.ignored_cookies.iter().any(|pattern| is_like(name, pattern))
    }

    pub fn ignores(&self, change: &Change) -> bool {
        self.settings.ignores.iter().any(|rule| {
            let only_these = |columns: &Vec<String>| {
                let listed = |updated: &str| columns.iter().any(|column| column.eq_ignore_ascii_case(updated));
                change.updated_columns().is_some_and(|updated| updated.iter().all(|name| listed(name)))
            };
            change.table().is_some_and(|table| table.eq_ignore_ascii_case(&rule.table))
                && rule.columns.as_ref().is_none_or(only_these)
                && (rule.rows.is_any() || matches!(change, Change::Row(row) if row.stays_within(&rule.rows)))
        })
    }
}

fn position(mapping: &Mapping, pattern: &Pattern) -> anyhow::Result<usize> {
    let found = mapping.routes.iter().position(|route| route.route == *pattern);
    found.with_context(|| {
        format!("the config names the route {pattern}, which is not in the mapping; spell it as there")
    })
}
