//! The fields that every log format has: times, durations, addresses and targets.

use std::{
    fmt::Write,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use jiff::{Timestamp, civil::DateTime, tz::Offset};

use super::Entry;
use crate::address::after_scheme;

/// Units of time, in seconds.
pub const SECOND: f64 = 1.0;
pub const MILLISECOND: f64 = 1e-3;
pub const NANOSECOND: f64 = 1e-9;

/// No response is believed to have taken longer.
const LONGEST_SECONDS: f64 = 86_400.0;

/// Brings an entry to the one form that [`Entry`] describes. `None` if its method is not a word.
pub fn normalised(mut entry: Entry) -> Option<Entry> {
    if entry.method.is_empty() || !entry.method.bytes().all(|byte| byte.is_ascii_alphabetic()) {
        return None;
    }
    if let Some(rest) = after_scheme(&entry.target) {
        let (host, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        entry.host = host.rsplit('@').next().map(str::to_owned);
        entry.target = format!("/{}", target.strip_prefix('/').unwrap_or(target));
    }
    if entry.target.bytes().any(|byte| needs_encoding(byte) && !byte.is_ascii_control()) {
        entry.target = percent_encoded(&entry.target);
    }
    if entry.client.contains([',', ':']) {
        entry.client = first_client(&entry.client);
    }
    Some(entry)
}

fn needs_encoding(byte: u8) -> bool {
    !byte.is_ascii_graphic() || matches!(byte, b'\\' | b'"')
}

/// Undoes the escapes of nginx and Apache (`\xC3`, `\"`, `\\`), and spells those bytes as a browser would.
fn percent_encoded(target: &str) -> String {
    let (mut text, mut rest) = (String::new(), target.as_bytes());
    let hex = |high: &u8, low: &u8| Some((char::from(*high).to_digit(16)? * 16 + char::from(*low).to_digit(16)?) as u8);
    loop {
        let (byte, after) = match rest {
            [] => return text,
            [b'\\', b'x', high, low, after @ ..] if let Some(byte) = hex(high, low) => (byte, after),
            [b'\\', b't', after @ ..] => (b'\t', after),
            [b'\\', byte @ (b'"' | b'\\'), after @ ..] | [byte, after @ ..] => (*byte, after),
        };
        match needs_encoding(byte) {
            true => _ = write!(text, "%{byte:02X}"),
            false => text.push(byte.into()),
        }
        rest = after;
    }
}

/// The first address of an `X-Forwarded-For` list, without its port.
fn first_client(list: &str) -> String {
    let first = list.split(',').next().unwrap_or_default().trim();
    first.parse::<SocketAddr>().map_or_else(|_| first.to_owned(), |address| address.ip().to_string())
}

/// Whether a text is an IP address without a port, or a list that starts with one.
pub fn starts_with_address(text: &str) -> bool {
    text.split(',').next().is_some_and(|first| first.parse::<IpAddr>().is_ok())
}

/// Reads Common Log Format's time, ISO 8601, or a count since 1970. A time with no zone is taken as UTC, which keeps
/// the intervals between requests right.
pub fn time(text: &str) -> Option<Timestamp> {
    let text = text.trim_matches(['[', ']']);
    let in_utc = |time: DateTime| Offset::UTC.to_timestamp(time).ok();
    if text.contains('/') {
        let zoned = Timestamp::strptime("%d/%b/%Y:%H:%M:%S%.f %z", text).ok();
        return zoned.or_else(|| in_utc(DateTime::strptime("%d/%b/%Y:%H:%M:%S%.f", text).ok()?));
    }
    if let Ok(count) = text.parse::<f64>() {
        // Seconds reach 1e11 in the year 5138, so a greater count is in a smaller unit.
        let seconds = [1.0, 1e-3, 1e-6, 1e-9].into_iter().map(|unit| count * unit).find(|seconds| *seconds < 1e11)?;
        return Timestamp::from_millisecond((seconds * 1e3).round() as i64).ok();
    }
    text.parse().ok().or_else(|| in_utc(text.parse().ok()?))
}

/// Reads a number of `unit`s, or a number that ends in its own unit. Zero for anything else.
pub fn duration(text: Option<&str>, unit: f64) -> Duration {
    let text = text.unwrap_or_default();
    let units = [("ms", MILLISECOND), ("us", 1e-6), ("µs", 1e-6), ("ns", NANOSECOND), ("s", SECOND)];
    let own_unit = units.into_iter().find_map(|(name, unit)| Some((text.strip_suffix(name)?, unit)));
    let (number, unit) = own_unit.unwrap_or((text, unit));
    let count = number.parse::<f64>().ok().filter(|count| count.is_finite()).unwrap_or_default();
    Duration::try_from_secs_f64((count * unit).min(LONGEST_SECONDS)).unwrap_or_default()
}

/// Reads a number of bytes. One beyond 4 GiB counts as 4 GiB.
pub fn size(text: &str) -> Option<u32> {
    text.parse::<u64>().ok().map(|bytes| bytes.try_into().unwrap_or(u32::MAX))
}

/// Splits at runs of spaces, but keeps a field in double quotes whole and gives it without them. Within the quotes, a
/// quote is escaped by a backslash or by doubling it.
pub fn split(mut rest: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        rest = Some(rest.trim_start()).filter(|rest| !rest.is_empty())?;
        let Some(quoted) = rest.strip_prefix('"') else {
            let field;
            (field, rest) = rest.split_once([' ', '\t']).unwrap_or((rest, ""));
            return Some(field);
        };
        let mut end = 0;
        loop {
            match quoted.as_bytes()[end..] {
                [b'\\' | b'"', b'"', ..] | [b'\\', b'\\', ..] => end += 2,
                [b'"', ..] | [] => break,
                _ => end += 1,
            }
        }
        rest = quoted.get(end + 1..).unwrap_or_default();
        Some(&quoted[..end])
    })
}
