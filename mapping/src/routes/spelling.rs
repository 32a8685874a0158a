//! The text of an inferred pattern, with a name for each parameter.

use std::collections::BTreeSet;

use super::segment::{self, Pair, Role};
use crate::target::path;

/// The name of a path segment that is text. A route's further ones are `slug2`, `slug3` and so on.
pub const SLUG: &str = "slug";
/// The name of the text beside a number in one segment. Applications look such a page up by the number.
const TITLE: &str = "title";

/// The pattern of a URL whose path segments have these roles.
pub fn pattern(target: &str, roles: &[Role]) -> String {
    let mut names = Names::default();
    let segments = path(target).split('/').zip(roles).map(|(text, role)| match *role {
        Role::Fixed => text.to_owned(),
        Role::Number { extension } => names.parameter("n", true) + extension,
        Role::Slug { extension } => names.parameter(SLUG, false) + extension,
        Role::NumberedTitle { number_first, separator, extension } => {
            let (number, title) = (names.parameter("n", true), names.parameter(TITLE, false));
            let (first, second) = if number_first { (number, title) } else { (title, number) };
            format!("{first}{separator}{second}{extension}")
        }
    });
    let path = Vec::from_iter(segments).join("/");
    let pairs = segment::query(target).map(|pair| match pair {
        Pair::Fixed(pair) => pair.to_owned(),
        Pair::Parameter { key, digits } => format!("{key}={}", names.parameter(key, digits)),
    });
    let query = Vec::from_iter(pairs).join("&");
    if query.is_empty() { path } else { format!("{path}?{query}") }
}

/// The names that a pattern has used.
#[derive(Default)]
struct Names(BTreeSet<String>);

impl Names {
    /// A parameter in braces, named as nearly as possible as `wanted`.
    fn parameter(&mut self, wanted: &str, digits: bool) -> String {
        let stem = wanted.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let mut candidates = [stem.clone()].into_iter().chain((2..).map(|n| format!("{stem}{n}")));
        let name = candidates.find(|name| self.0.insert(name.clone())).unwrap_or_default();
        format!("{{{name}{}}}", if digits { ":int" } else { "" })
    }
}
