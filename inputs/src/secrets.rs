//! Secrets in a URL's query: which names carry one, and how a log hides their values.

use mapping::target::parameters;

use crate::words::words;

/// A name that contains one of these carries a secret, whatever its value.
const CERTAIN: [&str; 12] = [
    "authoris",
    "authoriz",
    "credential",
    "csrf",
    "jwt",
    "nonce",
    "passw",
    "secret",
    "session",
    "signature",
    "token",
    "xsrf",
];
/// A name that contains one of these may carry a secret, as `api_key` does and `sort_key` does not.
const POSSIBLE: [&str; 6] = ["auth", "key", "pass", "pwd", "sess", "sig"];
/// Ordinary words that contain one of [`POSSIBLE`] by chance.
const ORDINARY: [&str; 17] = [
    "assess",
    "assign",
    "author",
    "bypass",
    "compass",
    "design",
    "hockey",
    "keyboard",
    "keynote",
    "keyword",
    "monkey",
    "passage",
    "passenger",
    "possess",
    "sight",
    "signal",
    "turkey",
];
/// A value of this many bytes under a name that may carry a secret is taken for one.
const SHORTEST_KEY: usize = 8;
/// What [`redact`] writes in place of a value.
const HIDDEN: &str = "-";
/// What other servers and log filters write in place of a value.
const HIDDEN_BY_OTHERS: [&str; 3] = ["filtered", "masked", "redacted"];

/// Whether a query parameter's name says that its value is, or may be, a secret.
fn may_be_secret(name: &str) -> bool {
    let suspect = |word: &String| {
        let unexplained = ORDINARY.iter().fold(word.clone(), |rest, ordinary| rest.replace(ordinary, " "));
        POSSIBLE.iter().any(|stem| unexplained.contains(stem))
    };
    let words = words(name);
    let has_stem = |word: &&String| POSSIBLE.iter().any(|stem| word.contains(stem));
    contains_any(&words, &CERTAIN)
        || words.iter().any(|word| word == "otp")
        || words.iter().filter(has_stem).any(suspect)
}

fn contains_any(words: &[String], stems: &[&str]) -> bool {
    words.iter().any(|word| stems.iter().any(|stem| word.contains(stem)))
}

/// Whether a query parameter is likely to be somebody's password, token or key.
pub(crate) fn is_secret(name: &str, value: &str) -> bool {
    contains_any(&words(name), &CERTAIN) || (value.len() >= SHORTEST_KEY && may_be_secret(name))
}

/// A path and query as they may be logged: the value of each parameter that may be a secret becomes `-`.
pub fn redact(target: &str) -> String {
    let Some((path, query)) = target.split_once('?') else { return target.to_owned() };
    let pairs = query.split('&').map(|pair| match pair.split_once('=') {
        Some((name, _)) if may_be_secret(name) => format!("{name}={HIDDEN}"),
        _ => pair.to_owned(),
    });
    format!("{path}?{}", pairs.collect::<Vec<_>>().join("&"))
}

/// Whether a logged URL has lost a value to redaction, and so is not the URL that was requested.
pub fn is_redacted(target: &str) -> bool {
    parameters(target).any(|(name, value)| {
        // Release 0.1.0 redacted the ordinary words too, and its logs are still read.
        let by_us = || may_be_secret(name) || contains_any(&words(name), &POSSIBLE);
        let is_marked = value.starts_with(['[', '%', '<']) || value.bytes().all(|byte| byte.is_ascii_uppercase());
        let by_others = || matches!(&words(value)[..], [word] if HIDDEN_BY_OTHERS.contains(&word.as_str()));
        let is_stars = value.len() >= 3 && value.bytes().all(|byte| byte == b'*');
        (value == HIDDEN && by_us()) || (is_marked && by_others()) || is_stars
    })
}
