//! Text that follows the clock: a time of day, or an age such as "3 minutes ago".

use std::{sync::LazyLock, time::Duration};

use regex::bytes::Regex;

static CLOCK: LazyLock<Regex> = LazyLock::new(|| {
    let time = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?:\s?[ap]m\b)?";
    let amount = r"(?:(?:about|almost|over|less than|half)\s+)?(?:\d+|an?|a few|one)";
    let unit = r"(?:sec(?:ond)?|min(?:ute)?|hour|hr|day)s?";
    Regex::new(&format!(r"(?i-u){time}|\b{amount}\s*{unit}\b(?:,\s*\d+\s*{unit}\b)?|\bjust now\b"))
        .expect("it is valid")
});

/// An age in English, with its amount and unit. A phrase such as "just now" has neither.
static AGE: LazyLock<Regex> = LazyLock::new(|| {
    let (gap, unit) = (r"(?:\s|&nbsp;|\xC2\xA0)*", "sec|min|hour|hr|day|week|month|year");
    let counted =
        format!(r"(?:([0-9]{{1,3}})|\b(?:an?|one|few)){gap}({unit})[a-z]*(?:(?:,| and)?{gap}[0-9]+{gap}[a-z]+)?");
    Regex::new(&format!(r"(?i-u){counted}(?:</[a-z]+>)?{gap}ago\b|\bjust now\b|\b(?:moment|second)s? ago\b"))
        .expect("it is valid")
});

/// The least of the ages that a page shows, such as "3 minutes ago". `None` if it shows none in English.
pub fn youngest_age(body: &[u8]) -> Option<Duration> {
    let seconds = |age: regex::bytes::Captures| {
        let amount = age.get(1).and_then(|digits| str::from_utf8(digits.as_bytes()).ok()?.parse().ok());
        amount.unwrap_or(1)
            * match age.get(2).map(|unit| unit.as_bytes().to_ascii_lowercase()).as_deref() {
                None | Some(b"sec") => 1,
                Some(b"min") => 60,
                Some(b"hour" | b"hr") => 3600,
                Some(_) => 86_400,
            }
    };
    AGE.captures_iter(body).map(seconds).min().map(Duration::from_secs)
}

/// Whether two renders differ, and only in times of day and in ages.
pub fn differ_by_clock(one: &[u8], other: &[u8]) -> bool {
    let timeless = |text| CLOCK.split(text).map(|piece| piece.strip_prefix(b" ago").unwrap_or(piece));
    one != other && timeless(one).eq(timeless(other))
}

#[test]
fn times_and_ages_are_the_clock_but_prices_are_not() {
    let differ = |one: &str, other: &str| differ_by_clock(one.as_bytes(), other.as_bytes());
    assert!(differ("It is 9:59 pm.", "It is 10:00 pm."));
    assert!(differ("Added less than a minute ago by Ann", "Added 2 minutes ago by Ann"));
    assert!(differ("Seen just now", "Seen 1 minute ago"));
    assert!(!differ("9:59, for $5", "10:00, for $6"));
}

#[test]
fn the_youngest_age_is_found_among_older_ones() {
    let youngest = |text: &str| youngest_age(text.as_bytes()).map(|age| age.as_secs());
    assert_eq!(youngest("Added <a>about 2 hours</a> ago, and updated <a>25 minutes</a> ago"), Some(1500));
    assert_eq!(youngest("3 years ago; 1&nbsp;day, 4&nbsp;hours ago"), Some(86_400));
    assert_eq!(youngest("3 days ago, and less than a minute ago"), Some(60));
    assert_eq!(youngest("3 days ago, and just now"), Some(1));
    assert_eq!(youngest("Bake for 20 minutes. Vor 3 Minuten."), None);
}
