//! Route inference: from URLs to the patterns that they seem to follow.
//!
//! Numbers and query values are always parameters. A segment of text is one where it varies among URLs that are
//! otherwise alike. Spelling alone cannot tell `/tag/{slug}` from `/admin/{users, orders}`, so the prober tests each
//! slug, and [`corrected`] takes back those that fail.

mod segment;
mod spelling;
mod varying;

use std::collections::{BTreeMap, BTreeSet};

use percent_encoding::percent_decode_str;

use self::segment::{Role, Segment, Shape};
pub use self::spelling::SLUG;
use crate::{
    Pattern,
    target::{pairs, path},
};

/// The most bytes, and the most segments and query values, of a URL whose route is inferred.
const MOST_BYTES: usize = 2048;
const MOST_PARTS: usize = 32;

/// Whether a URL is beyond the limits of [`group`]: 2,048 bytes, and 32 segments and query values in all.
pub fn is_too_long(target: &str) -> bool {
    target.len() > MOST_BYTES || path(target).matches('/').count() + pairs(target).count() > MOST_PARTS
}

/// Sorts URLs into routes. A URL that [`is_too_long`], or that no pattern can spell, such as one with a query key
/// twice, is in no route.
pub fn group(targets: &BTreeSet<String>) -> BTreeMap<Pattern, Vec<String>> {
    let targets = Vec::from_iter(targets.iter().filter(|target| !is_too_long(target)));
    let shapes = Vec::from_iter(targets.iter().map(|target| Shape::of(target)));
    let mut routes = BTreeMap::<_, Vec<_>>::new();
    for (target, roles) in targets.into_iter().zip(varying::roles(&shapes)) {
        let pattern = spelling::pattern(target, &roles).parse::<Pattern>().ok();
        if let Some(pattern) = pattern.filter(|pattern| pattern.matches(target).is_some()) {
            routes.entry(pattern).or_default().push(target.clone());
        }
    }
    routes
}

/// A name for the URLs that differ from this one only in their numbers, their query values and their last slug.
pub fn family(target: &str) -> String {
    let segments = Shape::of(target).segments;
    let last = segments.iter().rposition(|segment| segment.may_be_data());
    let roles = segments.iter().enumerate().map(|(at, segment)| match last == Some(at) {
        true => Role::Slug { extension: segment.extension() },
        false => segment.plain_role(),
    });
    spelling::pattern(target, &Vec::from_iter(roles))
}

/// The true route of a URL that [`group`] put under `pattern`. `is_data` says whether the application looks up a
/// segment's percent-decoded text. A slug that it does not look up is a fixed word, and a title with a number that it
/// looks up whole is a slug.
pub fn corrected(pattern: &Pattern, target: &str, is_data: impl Fn(&str) -> bool) -> Pattern {
    let parts = path(pattern.as_str()).split('/');
    let roles = parts.zip(Shape::of(target).segments).map(|(part, segment)| match segment {
        Segment::Word { stem, extension } if part.contains('{') => {
            if percent_decode_str(stem).decode_utf8().ok().is_none_or(|text| is_data(&text)) {
                return Role::Slug { extension };
            }
            let has_number = part.contains(":int}");
            segment.numbered_title().filter(|_| has_number).map_or(Role::Fixed, |found| found.role)
        }
        _ => segment.plain_role(),
    });
    spelling::pattern(target, &Vec::from_iter(roles)).parse().unwrap_or_else(|_| pattern.clone())
}
