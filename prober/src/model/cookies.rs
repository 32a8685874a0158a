//! The cookies that the application gives to strangers, and of which kind each is.

use std::collections::{BTreeMap, BTreeSet};

use mapping::{Strangers, known::sounds_like_credential};

use super::{
    fault::Fault,
    masking::Masking,
    sample::{Sample, Survey},
};
use crate::visitor::{Page, SetCookie};

/// The longest value that may be a choice among a few, such as a language.
const LONGEST_CHOICE: usize = 12;
/// Parts of the names of cookies that hold only the secret of form tokens.
const TOKEN_NAMES: [&str; 4] = ["csrf", "xsrf", "antiforgery", "verificationtoken"];

/// What a cookie is, by the values that strangers were given.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Each stranger gets a value of their own.
    Session,
    /// The same, but it is named as the secret of form tokens.
    Token,
    /// All strangers get one value, or the language of the page that they open.
    Constant,
    /// The value follows the pages that a visitor opens, or the time.
    Browsing,
    /// The owner gives it up on shared pages.
    Dropped,
}

/// One cookie that strangers are given.
pub struct Cookie {
    pub kind: Kind,
    /// The values that it was seen with, the commonest first.
    pub values: Vec<String>,
    /// Its attributes, if scripts can read it.
    pub readable: Option<String>,
}

/// The cookies that strangers are given, by name.
pub struct Cookies(BTreeMap<String, Cookie>);

impl Cookies {
    /// `login_page` has the cookies that the login page gave to each of some strangers. `dropped` are the names of
    /// `--drop-cookie`.
    pub fn of(survey: &Survey, login_page: &[Vec<SetCookie>], dropped: &[String]) -> Self {
        let samples = survey.values().flatten().filter(|sample| sample.is_strangers());
        let pages = samples.map(given_by).chain([login_page.iter().map(Vec::as_slice).collect()]);
        let (mut seen, mut personal) = (BTreeMap::<&str, Vec<&SetCookie>>::new(), BTreeSet::new());
        for strangers in pages {
            let mut here = BTreeMap::new();
            for cookie in strangers.into_iter().flatten() {
                seen.entry(&cookie.name).or_default().push(cookie);
                if *here.entry(&cookie.name).or_insert(&cookie.value) != &cookie.value {
                    personal.insert(cookie.name.as_str());
                }
            }
        }
        let describe = |(name, seen): (&str, Vec<&SetCookie>)| {
            let mut counts = BTreeMap::<_, usize>::new();
            seen.iter().for_each(|cookie| *counts.entry(cookie.value.as_str()).or_default() += 1);
            let mut values = Vec::from_iter(counts.keys().map(|value| (*value).to_owned()));
            values.sort_by_key(|value| std::cmp::Reverse(counts[value.as_str()]));
            let is_dropped = dropped.iter().any(|given| given == name);
            let kind = if is_dropped { Kind::Dropped } else { kind(name, &values, personal.contains(name)) };
            (name.to_owned(), Cookie { kind, values, readable: seen[0].readable.clone() })
        };
        Self(seen.into_iter().map(describe).collect())
    }

    pub fn get(&self, name: &str) -> Option<&Cookie> {
        self.0.get(name)
    }

    pub fn kind(&self, name: &str) -> Option<Kind> {
        self.get(name).map(|cookie| cookie.kind)
    }

    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = (&String, &Cookie)> {
        self.0.iter().filter(move |(_, cookie)| cookie.kind == kind)
    }

    pub fn names(&self, kind: Kind) -> BTreeSet<String> {
        self.of_kind(kind).map(|(name, _)| name.clone()).collect()
    }

    /// The cookies that may hold a choice among a few values, and nothing that opens a private page.
    pub fn choices(&self) -> impl Iterator<Item = (&String, &Cookie)> {
        self.0.iter().filter(|(name, _)| self.is_choice(name))
    }

    /// Whether a cookie is one of the [`Self::choices`]. Only such a cookie's values may stand in the mapping.
    pub fn is_choice(&self, name: &str) -> bool {
        let is_short = |value: &String| {
            value.len() <= LONGEST_CHOICE
                && value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        let is_fit = |cookie: &Cookie| {
            matches!(cookie.kind, Kind::Constant | Kind::Browsing) && cookie.values.iter().all(is_short)
        };
        !sounds_like_credential(name) && self.get(name).is_some_and(is_fit)
    }

    /// Whether a cookie is a default that visitors keep, so that a page sets it only for those who lack it.
    pub fn is_default(&self, name: &str) -> bool {
        self.kind(name) == Some(Kind::Constant) && self.is_choice(name)
    }

    /// Whether the cookies that a stranger's page sets leave its route shareable. `has_session` is whether the route
    /// is filled under a throwaway session.
    pub fn allow(&self, page: &Page, has_session: bool) -> bool {
        let is_shed = |name| has_session && self.kind(name).is_some_and(|kind| kind != Kind::Browsing);
        page.cookies.iter().all(|cookie| self.is_default(&cookie.name) || is_shed(&cookie.name))
    }

    /// Fails if a page shows a stranger's own cookie. It may be a form's token too, unless it is named as a session.
    pub fn check_hidden(&self, page: &Page, masking: &Masking) -> Result<(), Fault> {
        let own =
            page.cookies.iter().filter(|cookie| matches!(self.kind(&cookie.name), Some(Kind::Session | Kind::Token)));
        let without_tokens = Masking { tokens: masking.tokens.clone(), ..Masking::default() };
        for cookie in own {
            let is_session = ["sess", "sid"].iter().any(|part| cookie.name.to_lowercase().contains(part));
            let in_body = cookie.shows_in(&page.body) && (is_session || cookie.shows_in(&without_tokens.body(page)));
            if in_body || without_tokens.lines(page).iter().any(|line| cookie.shows_in(line)) {
                return Err(Fault::ShowsSession(cookie.name.clone()));
            }
        }
        Ok(())
    }
}

/// The cookies that one sample's URL gave to each of its strangers.
fn given_by(sample: &Sample) -> Vec<&[SetCookie]> {
    let pages = [&sample.page].into_iter().chain(&sample.again);
    pages.map(|page| &page.cookies[..]).chain([&sample.earlier_cookies[..]]).collect()
}

/// `is_personal` is whether one page gave two strangers different values.
fn kind(name: &str, values: &[String], is_personal: bool) -> Kind {
    let is_long = |value: &String| value.len() >= Strangers::SHORTEST_TOKEN;
    let is_own = is_personal && (sounds_like_credential(name) || values.iter().any(is_long));
    match values {
        [_] => Kind::Constant,
        _ if is_own && TOKEN_NAMES.iter().any(|part| name.to_lowercase().contains(part)) => Kind::Token,
        _ if is_own => Kind::Session,
        _ if !is_personal && values.iter().all(|value| is_language(value)) => Kind::Constant,
        _ => Kind::Browsing,
    }
}

/// Whether a value is spelt like `de` or `pt_BR`.
fn is_language(value: &str) -> bool {
    let language = value.split(['-', '_']).next().unwrap_or_default();
    language.len() == 2 && language.bytes().all(|byte| byte.is_ascii_lowercase())
}
