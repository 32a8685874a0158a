//! A request's target: its path and query, as they stand in the request line.

use crate::text::is_like;

/// The query parameters that only tell where a visitor came from. `*` stands for any text.
pub const TRACKING: [&str; 11] =
    ["utm_*", "gclid", "gbraid", "wbraid", "dclid", "fbclid", "msclkid", "mc_cid", "mc_eid", "_ga", "_gl"];

/// A target without its query.
pub fn path(target: &str) -> &str {
    target.split_once('?').map_or(target, |(path, _)| path)
}

/// Each of the query's pairs that is not empty.
pub fn pairs(target: &str) -> impl Iterator<Item = &str> {
    target.split_once('?').unwrap_or_default().1.split('&').filter(|pair| !pair.is_empty())
}

/// Each of the query's names with its value, which for a bare name is empty.
pub fn parameters(target: &str) -> impl Iterator<Item = (&str, &str)> {
    pairs(target).map(|pair| pair.split_once('=').unwrap_or((pair, "")))
}

/// Takes out the parameters whose names fit a pattern, and leaves every other byte as it is.
pub fn without(target: &str, ignored: &[impl AsRef<str>]) -> String {
    without_any(target, |name| ignored.iter().any(|pattern| is_like(name, pattern.as_ref())))
}

/// Takes out the parameters whose names `goes` chooses, and leaves every other byte as it is.
pub fn without_any(target: &str, goes: impl Fn(&str) -> bool) -> String {
    let is_ignored = |pair: &&str| goes(pair.split_once('=').map_or(*pair, |(name, _)| name));
    match target.split_once('?') {
        Some((path, query)) if query.split('&').any(|pair| is_ignored(&pair)) => {
            let kept: Vec<_> = query.split('&').filter(|pair| !is_ignored(pair)).collect();
            if kept.is_empty() { path.to_owned() } else { format!("{path}?{}", kept.join("&")) }
        }
        _ => target.to_owned(),
    }
}
