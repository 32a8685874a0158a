//! From URLs to routes.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    Pattern,
    target::{pairs, path},
};

/// Query keys whose value picks the code that runs, not the data that it shows.
const DISPATCHING: [&str; 10] =
    ["action", "cmd", "controller", "do", "mode", "module", "op", "option", "route", "task"];
/// The parameter of a path segment that is text.
pub const SLUG: &str = "slug";
/// How many values it takes to make a parameter of a segment that is not the last.
const MANY: usize = 4;

/// Numbers and query values are parameters. So is one segment that varies among URLs that are otherwise alike, though
/// at the top of a site, where `/cart` and `/about` live, only one that looks like a slug. A URL that no pattern can
/// spell, such as one with a query key twice, is in no route.
pub fn group(targets: &BTreeSet<String>) -> BTreeMap<Pattern, Vec<String>> {
    let mut siblings = BTreeMap::<String, BTreeSet<&str>>::new();
    for target in targets {
        for (at, value) in slugs(target) {
            siblings.entry(shape(target, Some(at))).or_default().insert(value);
        }
    }
    let mut routes = BTreeMap::<_, Vec<_>>::new();
    for target in targets {
        let varies =
            |at: &usize| siblings[&shape(target, Some(*at))].len() >= if *at == last(target) { 2 } else { MANY };
        let text = shape(target, slugs(target).map(|(at, _)| at).filter(varies).last());
        if let Some(pattern) = text.parse::<Pattern>().ok().filter(|pattern| pattern.matches(target).is_some()) {
            routes.entry(pattern).or_default().push(target.clone());
        }
    }
    routes
}

/// The widest pattern that a URL might turn out to have.
pub fn family(target: &str) -> String {
    shape(target, slugs(target).last().map(|(at, _)| at))
}

/// The pattern of a URL whose slug has turned out to be a fixed word.
pub fn without_slug(target: &str) -> String {
    shape(target, None)
}

fn last(target: &str) -> usize {
    path(target).trim_end_matches('/').matches('/').count()
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// The segments that may be data, with their places.
fn slugs(target: &str) -> impl Iterator<Item = (usize, &str)> {
    let like_a_slug = |segment: &str| segment.contains(|c: char| c == '-' || c.is_ascii_digit());
    path(target).split('/').enumerate().filter(move |(at, segment)| {
        !segment.is_empty() && !is_number(segment) && !segment.contains('.') && (*at > 1 || like_a_slug(segment))
    })
}

/// A URL's pattern, with a parameter at the place of `slug`.
fn shape(target: &str, slug: Option<usize>) -> String {
    let mut names = BTreeSet::new();
    let mut parameter = |name: &str, value: &str| {
        let name: String = name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '_' }).collect();
        let numbered = (2..).map(|n| format!("{name}{n}"));
        let name =
            [name.clone()].into_iter().chain(numbered).find(|name| names.insert(name.clone())).unwrap_or_default();
        format!("{{{name}{}}}", if is_number(value) { ":int" } else { "" })
    };
    let segments = path(target).split('/').enumerate().map(|(at, segment)| match () {
        _ if is_number(segment) => parameter("n", segment),
        _ if slug == Some(at) => parameter(SLUG, segment),
        _ => segment.to_owned(),
    });
    let path = segments.collect::<Vec<_>>().join("/");
    let pairs: BTreeSet<_> = pairs(target).collect();
    let pairs = pairs.into_iter().map(|pair| match pair.split_once('=') {
        Some((key, value)) if !value.is_empty() && !DISPATCHING.contains(&key) => {
            format!("{key}={}", parameter(key, value))
        }
        _ => pair.to_owned(),
    });
    let query = pairs.collect::<Vec<_>>().join("&");
    if query.is_empty() { path } else { format!("{path}?{query}") }
}
