//! The headers and cookies that are tried on a route, and their values.

use std::collections::BTreeSet;

use mapping::{
    known,
    variation::{AGENTS, Input, MEDIA},
};
use reqwest::header::VARY;

use crate::{
    model::{cookies::Cookies, sample::Sample},
    visitor::{Setting, Visitor},
};

/// First languages as browsers spell them, the commonest first. The last names rarer ones together, for applications
/// that look through the whole list.
const LANGUAGES: &str = "en en-GB  de-DE de fr-FR fr es-ES es zh-CN ja pt-BR it-IT ru-RU nl-NL pl-PL tr-TR ko-KR zh-TW \
    ar sv-SE cs-CZ uk-UA id-ID vi-VN he-IL da-DK fi-FI nb-NO hu-HU el,ro;q=0.9,th;q=0.8,hi;q=0.7,fa;q=0.6,ca;q=0.5";
const COUNTRIES: &str = "US DE GB FR JP BR IN CA";

/// Headers with few values, and those values.
const HEADERS: [(&str, &str); 17] = [
    ("cf-ipcountry", COUNTRIES),
    ("cloudfront-viewer-country", COUNTRIES),
    ("x-country-code", COUNTRIES),
    ("save-data", "on"),
    ("dnt", "1"),
    ("sec-gpc", "1"),
    ("sec-fetch-dest", "document iframe empty"),
    ("sec-fetch-mode", "navigate cors"),
    ("sec-fetch-site", "none same-origin cross-site"),
    ("sec-ch-ua-mobile", "?0 ?1"),
    ("sec-ch-prefers-color-scheme", "light dark"),
    ("x-requested-with", "XMLHttpRequest"),
    ("hx-request", "true"),
    ("hx-boosted", "true"),
    ("x-pjax", "true"),
    ("x-inertia", "true"),
    ("rsc", "1"),
];

/// Headers that name a visitor's address, and values for them: loopback, private networks, and some public ones. The
/// empty one leaves the header out.
const ADDRESSES: [(&str, &str); 2] = [
    ("x-forwarded-for", " 127.0.0.1 10.0.0.7 192.168.1.7 172.16.0.7 198.51.100.7 8.8.8.8 81.2.69.142 2001:db8::7"),
    ("x-real-ip", "127.0.0.1 10.0.0.7 81.2.69.142"),
];

/// What a cookie with few values may hold, besides those that it was seen with.
const CHOICES: &str = "de fr en EUR USD dark light list grid 1 0 true";
/// What a consent banner's cookie may hold.
const CONSENTS: &str = "1 true yes";

/// Headers that the server deals with itself when `Vary` names them.
const NOT_VARIED: &str =
    "* cookie host authorization accept-encoding forwarded range x-forwarded-proto x-forwarded-host";

/// One input, with the classes to try besides the plain request's.
pub struct Candidate {
    pub input: Input,
    pub classes: Vec<String>,
    pub role: Role,
    /// Whether the origin's `Vary` names it.
    pub is_declared: bool,
}

/// What follows if an input moves a route.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Its classes are grouped and listed.
    Listed,
    /// Its values are only examples, or may be private, so each gets a page of its own.
    Open,
    /// The same, but for the site's own routes from which a visitor gets the plain page.
    Referrer,
    /// Like `Open`, for a well-known cookie. These are so many that they are all sent together.
    WellKnown,
    /// The route is not shared.
    Address,
}

impl Candidate {
    fn new(input: Input, classes: impl IntoIterator<Item = impl Into<String>>, role: Role) -> Self {
        let mut seen = BTreeSet::new();
        let classes = classes.into_iter().map(Into::into).filter(|class: &String| seen.insert(class.clone()));
        Self { input, classes: classes.collect(), role, is_declared: false }
    }

    pub fn is_language(&self) -> bool {
        self.input == header("accept-language")
    }

    /// The class of the plain request.
    pub fn plain_class(&self) -> String {
        let class = self.input.class(self.input.plain());
        if self.is_language() { class.split(',').next().unwrap_or(class) } else { class }.to_owned()
    }

    /// A request's setting for one class.
    pub fn setting(&self, class: &str) -> Setting {
        (self.input.clone(), self.input.example(class))
    }
}

fn header(name: &str) -> Input {
    Input::Header(name.to_owned())
}

/// What to try on a route with these samples, coming from `own_pages` too. A header that the operator has fixed is left as it is.
pub fn of(
    site: &Visitor,
    samples: &[&Sample],
    cookies: &Cookies,
    own_pages: impl Iterator<Item = String>,
) -> Vec<Candidate> {
    let usual_referrers = ["https://www.google.com/".into(), format!("http://{}/", site.host())];
    let listed = |name, values: &str, role| Candidate::new(header(name), values.split(' '), role);
    let mut all = vec![
        listed("accept-language", LANGUAGES, Role::Listed),
        Candidate::new(header("user-agent"), AGENTS[1..].iter().map(|(class, _)| *class), Role::Listed),
        Candidate::new(header("accept"), MEDIA[1..].iter().map(|(class, _)| *class), Role::Listed),
        Candidate::new(header("referer"), usual_referrers.into_iter().chain(own_pages), Role::Referrer),
        listed("origin", "https://other.example", Role::Open),
        listed("turbo-frame", "main", Role::Open),
    ];
    all.extend(HEADERS.map(|(name, values)| listed(name, values, Role::Listed)));
    all.extend(ADDRESSES.map(|(name, values)| listed(name, values, Role::Address)));
    for (name, cookie) in cookies.choices() {
        let values = cookie.values.iter().take(3).map(String::as_str).chain(CHOICES.split(' '));
        all.push(Candidate::new(Input::Cookie(name.clone()), values.filter(|value| !value.is_empty()), Role::Listed));
    }
    let well_known = known::COOKIES.iter().map(|name| name.replace('*', "")).filter(|name| cookies.get(name).is_none());
    all.extend(well_known.map(|name| Candidate::new(Input::Cookie(name), CONSENTS.split(' '), Role::WellKnown)));

    let declared = BTreeSet::from_iter(samples.iter().flat_map(|sample| sample.page.list(VARY)));
    for name in declared.iter().filter(|name| !name.is_empty() && !mapping::text::listed(NOT_VARIED, name)) {
        match all.iter_mut().find(|known| known.input == header(name)) {
            Some(known) => known.is_declared = name != "user-agent" && known.role != Role::Address,
            None => all.push(Candidate { is_declared: true, ..Candidate::new(header(name), ["1"], Role::Open) }),
        }
    }
    all.retain(|candidate| !site.is_given(&candidate.input));
    all
}

/// The requests that between them try each class of each candidate, each changing several inputs.
pub fn rounds(candidates: &[Candidate]) -> Vec<Vec<Setting>> {
    let count = candidates.iter().map(|candidate| candidate.classes.len()).max().unwrap_or(0);
    let (mut rounds, mut next) = (vec![Vec::new(); count], 0);
    for candidate in candidates {
        let first = if candidate.role == Role::WellKnown { 0 } else { next };
        for (at, class) in candidate.classes.iter().enumerate() {
            rounds[(first + at) % count].push(candidate.setting(class));
        }
        next = first + candidate.classes.len();
    }
    rounds
}
