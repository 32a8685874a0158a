//! Requests for less than a whole page: "only if it has changed", and ranges.

use std::ops::{Bound, Range};

use headers::{ETag, HeaderMapExt, IfModifiedSince, IfNoneMatch};
use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::headers::date;

/// With any of these the origin might answer with less than the page.
pub const CONDITIONS: [HeaderName; 4] =
    [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE, header::IF_RANGE, header::RANGE];
/// These describe the stored bytes, which a 304 does not replace.
const OF_THE_BODY: [&str; 5] = ["content-encoding", "content-length", "content-md5", "content-range", "etag"];

pub enum Part {
    Whole,
    Bytes(Range<usize>),
    Beyond,
}

/// Whether the visitor already has the page that these response headers describe.
///
/// `Last-Modified` counts only if the page is `dated`: if that date is known to cover all that the page shows.
pub fn is_unchanged(request: &HeaderMap, page: &HeaderMap, dated: bool) -> bool {
    if request.contains_key(header::IF_NONE_MATCH) {
        let Some(condition) = request.typed_get::<IfNoneMatch>() else { return false };
        return condition == IfNoneMatch::any()
            || page.typed_get::<ETag>().is_some_and(|tag| !condition.precondition_passes(&tag));
    }
    let modified = |since: IfModifiedSince| date(page, header::LAST_MODIFIED).map(|at| since.is_modified(at));
    dated && request.typed_get().and_then(modified) == Some(false)
}

/// The part of a body of `length` bytes that is asked for. Several ranges get the whole, as RFC 9110 allows.
pub fn part(request: &HeaderMap, page: &HeaderMap, length: usize, dated: bool) -> Part {
    let Some(asked) = request.typed_get::<headers::Range>() else { return Part::Whole };
    let holds = |named: &HeaderValue| {
        !named.as_bytes().starts_with(b"W/")
            && (page.get(header::ETAG) == Some(named) || (dated && page.get(header::LAST_MODIFIED) == Some(named)))
    };
    if !request.get(header::IF_RANGE).is_none_or(holds) {
        return Part::Whole;
    }
    let length = length as u64;
    let mut ranges = asked.satisfiable_ranges(length);
    match (ranges.next(), ranges.next()) {
        (Some((Bound::Included(first), _)), None) if first >= length => Part::Beyond,
        (Some((Bound::Included(first), Bound::Unbounded)), None) => Part::Bytes(first as usize..length as usize),
        (Some((Bound::Included(first), Bound::Included(last))), None) if first <= last => {
            Part::Bytes(first as usize..last.min(length - 1) as usize + 1)
        }
        _ => Part::Whole,
    }
}

/// The request headers that ask the origin whether a stored page still holds.
pub fn validators(page: &HeaderMap) -> HeaderMap {
    let pairs = [(header::IF_NONE_MATCH, header::ETAG), (header::IF_MODIFIED_SINCE, header::LAST_MODIFIED)];
    pairs.into_iter().filter_map(|(condition, name)| Some((condition, page.get(name)?.clone()))).collect()
}

/// A stored page's headers, brought up to date by a 304.
pub fn freshened(page: &HeaderMap, mut update: HeaderMap) -> HeaderMap {
    for name in OF_THE_BODY {
        update.remove(name);
    }
    let mut headers = page.clone();
    headers.remove(header::AGE);
    headers.remove(header::DATE);
    headers.extend(update);
    headers
}
