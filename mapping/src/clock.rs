//! Text that follows the clock: a time of day, or an age such as "3 minutes ago".

use std::sync::LazyLock;

use regex::bytes::Regex;

static CLOCK: LazyLock<Regex> = LazyLock::new(|| {
    let time = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?:\s?[ap]m\b)?";
    let amount = r"(?:(?:about|almost|over|less than|half)\s+)?(?:\d+|an?|a few|one)";
    let unit = r"(?:sec(?:ond)?|min(?:ute)?|hour|hr|day)s?";
    Regex::new(&format!(r"(?i-u){time}|\b{amount}\s*{unit}\b(?:,\s*\d+\s*{unit}\b)?|\bjust now\b"))
        .expect("it is valid")
});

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
