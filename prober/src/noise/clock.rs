//! Text that may follow the clock. Whether it does is for a later render to show.

use std::sync::LazyLock;

use jiff::{SignedDuration, Timestamp};
use regex::Regex;

use super::words::fixed;
use crate::visitor::Page;

/// How many seconds a page lasts if it shows the time or counts seconds, and if it counts minutes.
const CLOCK_LIFETIME: u64 = 20;
const AGE_LIFETIME: u64 = 60;
const DAY: u64 = 86_400;

/// An age such as "3 minutes ago". It stops at two digits and at days, so that a mutated date shows through its mask.
pub const AGE: &str = concat!(
    r"(?i-u)\b(?:(?:about|almost|over|less than|half) )?(?:(?:[0-9]{1,2}|an?|a few|one)(?: |&nbsp;|\xC2\xA0)?",
    r"(?:sec(?:ond)?|min(?:ute)?|hour|hr|day)s?(?:, | and )?)+(?:</[a-z]+>)?\s+ago\b|\b(?:just now|moments ago)\b"
);

static AGES: LazyLock<regex::bytes::Regex> =
    LazyLock::new(|| regex::bytes::Regex::new(AGE).expect("a fixed expression"));
/// A time of day, with its minutes and any seconds.
static TIME: LazyLock<Regex> = LazyLock::new(|| fixed(r"[0-9]:([0-5][0-9])(:[0-5][0-9])?"));
/// The start of a number with the unit of a timing or a size.
static MEASURE: LazyLock<Regex> =
    LazyLock::new(|| fixed(r"^:?[0-9.]+ ?(ms|us|µs|ns|s|secs?|seconds?|milliseconds?|[KM]i?B)(?-u:\b)"));
/// The start of a number of minutes, in one of many languages.
static MINUTES: LazyLock<Regex> = LazyLock::new(|| fixed(r"^[0-9]{1,2} ?[Mm]in"));
/// The start of a Unix time, in seconds or milliseconds.
static EPOCH: LazyLock<Regex> = LazyLock::new(|| fixed(r"^[^0-9]{0,2}([0-9]{10})([0-9]{3})?(?-u:\b)"));

/// A number that differs because time has passed.
#[derive(Clone, Copy, PartialEq)]
pub enum Reading {
    /// A duration, a size or a Unix time.
    Measure,
    /// A time of day with seconds, as machines stamp things.
    Stamp,
    /// A time of day without seconds.
    Time,
    Minutes,
}

impl Reading {
    /// What a word is, given the text from its start on. A Unix time looks like any other long number, such as a
    /// visitor's id, so it counts only if it is about now.
    pub fn of(word: &str, onwards: &str) -> Option<Self> {
        let seconds = EPOCH.captures(word).and_then(|found| found[1].parse::<i64>().ok());
        let is_now = seconds.is_some_and(|seconds| seconds.abs_diff(Timestamp::now().as_second()) < DAY);
        match TIME.captures(word) {
            Some(time) => Some(if time.get(2).is_some() { Self::Stamp } else { Self::Time }),
            None if is_now || MEASURE.is_match(onwards) => Some(Self::Measure),
            None => MINUTES.is_match(onwards).then_some(Self::Minutes),
        }
    }

    /// How long a page lasts if its visitors see this.
    pub fn lifetime(self) -> Option<u64> {
        match self {
            Self::Measure => None,
            Self::Stamp | Self::Time => Some(CLOCK_LIFETIME),
            Self::Minutes => Some(AGE_LIFETIME),
        }
    }
}

/// The ages in a text.
pub fn ages(text: &[u8]) -> Vec<String> {
    AGES.find_iter(text).map(|age| String::from_utf8_lossy(age.as_bytes()).to_lowercase()).collect()
}

/// How long a page lasts, if two renders of it have different ages.
pub fn lifetime_by_ages(one: &[u8], other: &[u8]) -> Option<u64> {
    let (ours, theirs) = (ages(one), ages(other));
    let counts_seconds = ours.iter().chain(&theirs).any(|age| age.contains("sec"));
    (ours != theirs && ours.len() == theirs.len()).then_some(if counts_seconds { CLOCK_LIFETIME } else { AGE_LIFETIME })
}

/// The moment by which a page will have changed, if a time or an age in it follows the clock. `None` if it has no age
/// in minutes, and no time that could be the present one in any time zone.
pub fn next_tick(page: &Page) -> Option<Timestamp> {
    let after = |seconds| page.at + SignedDuration::from_secs(seconds);
    let is_young = |age: &String| !["hour", "hr", "day"].iter().any(|unit| age.contains(unit)) || age.contains("min");
    if ages(&page.body).iter().any(is_young) {
        return Some(after(62));
    }
    // Time zones differ by half hours, and the minute may have turned during the render.
    let minutes = [0, 2].map(|late| after(late).as_second() / 60 % 30);
    let text = String::from_utf8_lossy(&page.body);
    let mut times = TIME.captures_iter(&text).filter(|time| time.get(2).is_none());
    let shows_now = times.any(|time| time[1].parse::<i64>().is_ok_and(|minute| minutes.contains(&(minute % 30))));
    shows_now.then(|| after(2 + 61 - after(2).as_second() % 60))
}
