//! What the mapping says of cookies and tokens.

use std::{collections::BTreeSet, sync::LazyLock};

use mapping::{Route, Strangers, variation::Input};
use regex::Regex;

use crate::{
    model::{
        cookies::{Cookies, Kind},
        masking::TokenPlace,
        subject::Subject,
    },
    visitor::Visitor,
};

/// A hash in a cookie's name. Applications hash the site's address, and the live address is another.
static HASH: LazyLock<Regex> = LazyLock::new(|| Regex::new("[0-9a-f]{16,}").expect("a fixed expression"));

/// What the stages found out about visitors' cookies.
pub struct Visitors<'a> {
    pub cookies: &'a Cookies,
    /// The visitors who logged in for the survey, and the names of the cookies that the login itself left.
    pub members: &'a [Visitor],
    pub of_login: &'a BTreeSet<String>,
    pub renewed: &'a BTreeSet<String>,
    pub blank_pages: &'a BTreeSet<String>,
    /// The owner's `--share-forms` and `--drop-cookie`.
    pub shares_forms: bool,
    pub dropped: &'a [String],
}

impl Visitors<'_> {
    /// The cookies that members hold, but for those that are known to say nothing of who they are.
    pub fn session_cookies(&self) -> BTreeSet<String> {
        let is_everybodys = |name: &String, value: &String| match self.cookies.get(name) {
            Some(cookie) if cookie.kind == Kind::Token => self.shares_forms,
            Some(cookie) if self.cookies.is_default(name) => cookie.values.contains(value),
            _ => self.dropped.contains(name) && !self.of_login.contains(name),
        };
        let held = self.members.iter().flat_map(Visitor::cookies).filter(|(name, value)| !is_everybodys(name, value));
        held.map(|(name, _)| HASH.replace_all(&name, "*").into_owned()).collect()
    }

    /// The cookies that were tried on every shared route and moved none. One that follows the visitor's browsing is
    /// not among them: it may matter with values that no test had.
    pub fn idle_cookies(&self, routes: &[Route]) -> BTreeSet<String> {
        let moved =
            BTreeSet::from_iter(routes.iter().flat_map(|route| &route.varies).map(|variation| &variation.input));
        let is_idle =
            |name: &&String| self.cookies.is_default(name) && !moved.contains(&Input::Cookie((*name).clone()));
        &self.cookies.choices().map(|(name, _)| name).filter(is_idle).cloned().collect() - &self.session_cookies()
    }

    /// `None` without the owner's consent.
    pub fn strangers<'s>(&self, subjects: impl Iterator<Item = &'s Subject<'s>>) -> Option<Strangers> {
        let of_kind = |kind| self.cookies.of_kind(kind);
        let mut strangers = self.shares_forms.then(|| Strangers {
            sessions: self.cookies.names(Kind::Session),
            token_cookies: of_kind(Kind::Token).map(|(name, cookie)| (name.clone(), cookie.readable.clone())).collect(),
            constant_cookies: of_kind(Kind::Constant)
                .map(|(name, cookie)| (name.clone(), Strangers::fingerprint(&cookie.values[0])))
                .collect(),
            dropped_cookies: self.dropped.iter().cloned().collect(),
            renewed_cookies: self.renewed.clone(),
            blank_pages: self.blank_pages.clone(),
            ..Strangers::default()
        })?;
        let mut pages = Vec::new();
        for subject in subjects.filter(|subject| !subject.is_members()) {
            let places = &subject.masking.tokens;
            for TokenPlace { expression, name, is_field } in places {
                strangers.token_fields.extend(is_field.then(|| name.clone()));
                if !strangers.token_places.contains(expression) {
                    strangers.token_places.push(expression.clone());
                }
            }
            for sample in subject.samples.iter().filter(|sample| sample.is_real() && sample.variant.is_plain()) {
                let kinds =
                    places.iter().filter(|place| place.expression.groups(&sample.page.body).next().is_some()).count();
                let cookies =
                    sample.page.cookies.iter().filter(|set| strangers.token_cookies.contains_key(&set.name)).count();
                // A URL with no parameter names no row, which the live site might lack.
                let rank = (sample.parameters.is_empty(), kinds + cookies, std::cmp::Reverse(sample.page.body.len()));
                pages.extend((kinds + cookies > 0).then_some((rank, &sample.target)));
            }
        }
        strangers.token_page = pages.into_iter().max().map(|(_, target)| target.clone());
        Some(strangers)
    }
}
