//! What the server knows of the application: the mapping, with the operator's rules laid over it.

mod drift;
mod hosts;
mod lessons;
mod lineage;
mod names;
mod rules;
mod schema;
mod strays;
mod trials;
mod vocabulary;

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use anyhow::{Context, bail};
use http::{HeaderMap, HeaderName, header};
use mapping::{
    Anonymous, Change, Mapping, Parameters, Pattern, Route, Strangers, target,
    variation::{Input, Variation},
};
use parking_lot::Mutex;

pub use self::{
    drift::Sign,
    hosts::HostStanding,
    lessons::Lessons,
    rules::{DependRule, IgnoreRule, RouteRule, VaryRule},
    trials::{Extra, Part, Standing},
    vocabulary::{BLANK_MARK, CookieKind},
};
use self::{
    hosts::{Hosts, SavedHosts},
    lessons::SavedLessons,
    lineage::Lineage,
    strays::Strays,
    trials::{SavedTrials, Trials},
    vocabulary::Vocabulary,
};
use crate::{
    eviction::{RouteId, Routes},
    message::{cookies::Pair, headers::list},
    store::Secret,
};

/// How long the pages of a route last once one has changed with the clock alone.
const CLOCK_LIFETIME: Duration = Duration::from_secs(20);
/// The most parameters of a URL that go on trial.
const MOST_EXTRA_PARAMETERS: usize = 8;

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
    pub varies: Vec<VaryRule>,
    /// The hosts that the mapping holds for, besides its own.
    pub hosts: Vec<String>,
    /// Whether unknown cookies and parameters get no trial.
    pub strict: bool,
}

pub struct Site {
    /// Empty where the server runs without one.
    pub mapping: Mapping,
    pub has_mapping: bool,
    pub settings: Settings,
    pub vocabulary: Vocabulary,
    pub hosts: Hosts,
    pub trials: Trials,
    pub strays: Mutex<Strays>,
    lineage: Lineage,
    /// For each route, the lifetime that a `[[route]]` rule gives it.
    lifetimes: Vec<Option<Duration>>,
    lessons: Vec<Lessons>,
    /// Routes for the URLs that the mapping lacks, which eviction needs too.
    inferred: Mutex<Routes>,
}

/// What live traffic has taught of a site, for a later run with the same mapping. It holds no cookie's value.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Experience {
    trials: SavedTrials,
    lessons: Vec<SavedLessons>,
    hosts: SavedHosts,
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
        let mut lifetimes = vec![None; mapping.routes.len()];
        for rule in &settings.routes {
            lifetimes[position(&mapping, &rule.route)?] = Some(rule.lifetime);
        }
        for rule in &settings.depends {
            routes_of(&mut mapping, rule.route.as_ref())?.for_each(|route| route.depends.push(rule.dependency()));
        }
        for rule in &settings.varies {
            let input = rule.input()?;
            for route in routes_of(&mut mapping, rule.route.as_ref())? {
                // The operator's word replaces the prober's groups, which may be why the rule was written.
                route.varies.retain(|variation| variation.input != input);
                route.varies.push(Variation { input: input.clone(), groups: Vec::new() });
            }
        }
        // Two renders are compared without their tokens.
        let places = mapping.strangers.iter().flat_map(|strangers| &strangers.token_places);
        mapping.routes.iter_mut().for_each(|route| route.masks.extend(places.clone().cloned()));
        if let Some(rule) = settings.ignores.iter().find(|rule| !rule.rows.parameters().is_empty()) {
            bail!(
                "the [[ignore]] rule for `{}` holds for every route, so its rows can name no {{parameter}}",
                rule.table
            );
        }
        let inferred = Mutex::new(Routes::new(RouteId(mapping.routes.len().try_into()?)));
        Ok(Self {
            vocabulary: Vocabulary::new(&mapping, &settings),
            hosts: Hosts::new(mapping.hosts.iter().chain(&settings.hosts)),
            trials: Trials::default(),
            strays: Mutex::default(),
            lineage: Lineage::default(),
            lessons: mapping.routes.iter().map(|_| Lessons::default()).collect(),
            mapping,
            has_mapping,
            settings,
            lifetimes,
            inferred,
        })
    }

    pub fn experience(&self) -> Experience {
        let lessons = self.lessons.iter().map(Lessons::saved).collect();
        Experience { trials: self.trials.saved(), lessons, hosts: self.hosts.saved() }
    }

    pub fn recall(&mut self, Experience { trials, lessons, hosts }: Experience) {
        self.trials = trials.into();
        self.lessons.iter_mut().zip(lessons).for_each(|(own, saved)| *own = saved.into());
        self.hosts.recall(hosts);
    }

    /// Takes over all that is known of a site with the same mapping and settings, whose pages stay in the store.
    pub fn carry_on(&mut self, before: &Self) {
        self.recall(before.experience());
        self.lessons.iter_mut().zip(&before.lessons).for_each(|(own, theirs)| own.drift = theirs.drift.copy());
        self.strays = before.strays.lock().clone().into();
    }

    pub fn find(&self, target: &str) -> Option<Matched> {
        self.mapping.find(target).map(|(at, parameters)| Matched { id: RouteId(at as u32), parameters })
    }

    /// The shared route that a URL would match without some of its parameters, the URL without them, and those.
    pub fn find_with_extras(&self, target: &str) -> Option<(Matched, String, Vec<Extra>)> {
        if !target.contains('?') || inputs::kinds::is_static(target) {
            return None;
        }
        let candidates =
            self.mapping.routes.iter().filter(|route| route.anonymous != Anonymous::Never).filter_map(|route| {
                let is_extra = |name: &str| !target::parameters(route.route.as_str()).any(|(own, _)| own == name);
                let bare = target::without_any(target, is_extra);
                route.route.matches(&bare)?;
                let extras = target::parameters(target).filter(|(name, _)| is_extra(name));
                Some((
                    bare,
                    Vec::from_iter(extras.map(|(name, value)| Extra {
                        part: Part::Parameter,
                        name: name.into(),
                        value: value.into(),
                    })),
                ))
            });
        let (bare, extras) = candidates.min_by_key(|(_, extras)| extras.len())?;
        // A name that some route has is read by the application.
        let is_read = |extra: &Extra| {
            self.mapping
                .routes
                .iter()
                .any(|route| target::parameters(route.route.as_str()).any(|(name, _)| name == extra.name))
        };
        (extras.len() <= MOST_EXTRA_PARAMETERS && !extras.iter().any(is_read)).then_some(())?;
        Some((self.find(&bare)?, bare, extras))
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
        target::without_any(target, |name| self.vocabulary.is_ignored_parameter(name))
    }

    pub fn route(&self, id: RouteId) -> &Route {
        &self.mapping.routes[id.0 as usize]
    }

    /// The longest that a page of the route stays fresh when no write drops it.
    pub fn lifetime(&self, id: RouteId, personal: bool) -> Duration {
        let learned = self.lessons(id).shows_clock.load(Relaxed).then_some(CLOCK_LIFETIME);
        let probed = self.route(id).lifetime.filter(|_| !self.route(id).ages);
        let clock = probed.map(Duration::from_secs).or(learned).unwrap_or(Duration::MAX);
        let shared = self.lifetimes[id.0 as usize].unwrap_or(self.settings.lifetime.min(clock));
        if personal { shared.min(self.settings.personal_lifetime) } else { shared }
    }

    /// The longest that one page stays fresh, where its route shows ages: no age is to be out by more than a tenth.
    pub fn lifetime_by_ages(&self, id: RouteId, body: &[u8]) -> Option<Duration> {
        let route = Some(self.route(id)).filter(|route| route.ages && self.lifetimes[id.0 as usize].is_none())?;
        Some(Duration::from_secs(route.lifetime?).max(mapping::youngest_age(body).unwrap_or_default() / 10))
    }

    pub fn lessons(&self, id: RouteId) -> &Lessons {
        &self.lessons[id.0 as usize]
    }

    /// The routes whose pages are no longer those that the prober saw.
    pub fn outdated_routes(&self) -> Vec<&str> {
        let routes = self.mapping.routes.iter().zip(&self.lessons);
        routes.filter(|(_, lessons)| lessons.drift.is_outdated()).map(|(route, _)| route.route.as_str()).collect()
    }

    /// Whether the key of a route's pages accounts for a header, so that the origin's `Vary` of it can be passed over.
    pub fn covers(&self, id: RouteId, name: &HeaderName) -> bool {
        let is_varied =
            |variation: &Variation| matches!(&variation.input, Input::Header(varied) if varied == name.as_str());
        (self.mapping.requests_varied && name == header::USER_AGENT) || self.route(id).varies.iter().any(is_varied)
    }

    /// Notes the headers that a response of the route says it varies on.
    pub fn note_vary(&self, id: RouteId, response: &HeaderMap) {
        let names = list(response, header::VARY).filter_map(|name| name.parse::<HeaderName>().ok());
        names.filter(|name| !self.covers(id, name)).for_each(|name| self.lessons(id).declare(&name));
    }

    /// What strangers are given on a route, if its pages are shared in spite of that.
    pub fn strangers_of(&self, id: RouteId) -> Option<&Strangers> {
        self.mapping.strangers.as_ref().filter(|_| self.route(id).blank_session)
    }

    /// Whether the application gives this cookie a new value with each page.
    pub fn is_renewed(&self, name: &str) -> bool {
        self.mapping.strangers.as_ref().is_some_and(|strangers| strangers.renewed_cookies.contains(name))
    }

    /// What a cookie is known by, without its value. It stays the same while the cookie is renewed.
    pub fn session(&self, cookie: &Pair) -> Secret {
        let own = secret(cookie);
        self.is_renewed(&cookie.name).then(|| self.lineage.session_of(own)).flatten().unwrap_or(own)
    }

    /// Notes that a page came with a new value of a cookie. True if the old value had come with a page too.
    pub fn renew(&self, old: &Pair, new: &Pair) -> bool {
        let session = self.lineage.session_of(secret(old));
        self.lineage.continues(secret(new), session.unwrap_or(secret(new)));
        session.is_some()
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

/// One route, or with `None` all.
fn routes_of<'a>(
    mapping: &'a mut Mapping,
    pattern: Option<&Pattern>,
) -> anyhow::Result<impl Iterator<Item = &'a mut Route> + use<'a>> {
    let only = pattern.map(|pattern| position(mapping, pattern)).transpose()?;
    Ok(mapping
        .routes
        .iter_mut()
        .enumerate()
        .filter(move |(at, _)| only.is_none_or(|only| only == *at))
        .map(|(_, route)| route))
}

fn secret(cookie: &Pair) -> Secret {
    Secret::of([cookie.name.as_bytes(), cookie.value])
}
