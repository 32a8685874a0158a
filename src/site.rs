//! What the server knows of the application: the mapping, with the operator's rules laid over it.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, bail};
use mapping::{Catalog, Change, Mapping, Name, Parameters, Pattern, Route, text::is_like};

use crate::{
    config::{Config, IgnoreRule},
    eviction::RouteId,
};

pub struct Site {
    pub mapping: Mapping,
    /// Each route's backstop for shared pages and for personal ones.
    lifetimes: Vec<(Duration, Duration)>,
    ignored_cookies: Vec<String>,
    ignored_writes: Vec<IgnoreRule>,
}

impl Site {
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let mut mapping = match &config.mapping {
            Some(path) => inputs::files::read_mapping(path)?,
            None => Mapping::default(),
        };
        mapping.session_cookies.extend(config.session_cookies.iter().cloned());
        let mut lifetimes =
            vec![(config.lifetime, config.personal_lifetime.min(config.lifetime)); mapping.routes.len()];
        for rule in &config.route {
            lifetimes[position(&mapping, &rule.route)?] = (rule.lifetime, rule.lifetime.min(config.personal_lifetime));
        }
        for rule in &config.depend {
            let only = rule.route.as_ref().map(|route| position(&mapping, route)).transpose()?;
            let routes = mapping.routes.iter_mut().enumerate().filter(|(at, _)| only.is_none_or(|only| only == *at));
            routes.for_each(|(_, route)| route.depends.push(rule.dependency()));
        }
        if let Some(rule) = config.ignore.iter().find(|rule| !rule.rows.parameters().is_empty()) {
            bail!(
                "the [[ignore]] rule for `{}` holds for every route, so its rows can name no {{parameter}}",
                rule.table
            );
        }
        let (ignored_cookies, ignored_writes) = (config.ignored_cookies.clone(), config.ignore.clone());
        Ok(Self { mapping, lifetimes, ignored_cookies, ignored_writes })
    }

    /// A watch on a table that the database lacks would never fire, so a wrong schema would serve stale pages.
    pub fn check_against(&self, catalog: &Catalog) -> anyhow::Result<()> {
        let watches = self.mapping.routes.iter().flat_map(|route| route.dependencies(true)).map(|each| &each.watch);
        if let Some(watch) = watches.into_iter().find(|watch| !catalog.tables.contains_key(&watch.table)) {
            bail!(
                "pages depend on the table `{}`, which this database does not have or this user cannot see; \
                 check the schema in the database URL and any [[depend]] rule, or run `prober map` again",
                watch.table
            );
        }
        Ok(())
    }

    pub fn find(&self, target: &str) -> Option<(RouteId, Parameters)> {
        self.mapping.find(target).map(|(at, parameters)| (RouteId(at as u32), parameters))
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
        self.ignored_cookies.iter().any(|pattern| is_like(name, pattern))
    }

    /// The tables in which the prober told rows apart by a constant key, each with that key's column.
    pub fn key_columns(&self) -> BTreeMap<Name, Name> {
        let whole_rows =
            self.mapping.routes.iter().flat_map(|route| &route.unused).filter(|each| each.columns.is_none());
        let keyed = whole_rows.filter_map(|each| {
            let keys = each.except.as_ref().filter(|keys| keys.parameters().is_empty())?;
            Some((each.table.clone(), keys.columns().pop_first()?))
        });
        keyed.collect()
    }

    pub fn ignores(&self, change: &Change) -> bool {
        self.ignored_writes.iter().any(|rule| {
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
