//! A response's `Cache-Control`, as the server and the prober both read it.

use std::time::Duration;

/// RFC 9111 lets a cache take any greater number of seconds for this one.
const FOREVER: u64 = 1 << 31;

/// The directives: names in lower case, each with its value, unquoted.
pub struct CacheControl(Vec<(String, String)>);

impl CacheControl {
    /// Reads the values of all of a response's `Cache-Control` lines.
    pub fn of<'a>(lines: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut directives = Vec::new();
        for line in lines {
            let line = String::from_utf8_lossy(line).to_lowercase();
            // A quote that is never closed must not hide a `private` behind it.
            let (paired, mut quoted) = (line.matches('"').count().is_multiple_of(2), false);
            let ends = |c| {
                quoted ^= paired && c == '"';
                c == ',' && !quoted
            };
            for directive in line.split(ends) {
                let (name, value) = directive.split_once('=').unwrap_or((directive, ""));
                directives.push((name.trim().to_owned(), value.trim().trim_matches('"').to_owned()));
            }
        }
        Self(directives)
    }

    /// Each directive, as it would stand in the header.
    pub fn spelt(&self) -> impl Iterator<Item = String> {
        self.0.iter().filter(|(name, _)| !name.is_empty()).map(|(name, value)| match value.as_str() {
            "" => name.clone(),
            _ if value.bytes().all(|byte| byte.is_ascii_alphanumeric()) => format!("{name}={value}"),
            _ => format!("{name}=\"{value}\""),
        })
    }

    /// Whether it has a directive of this name.
    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(other, _)| other == name)
    }

    /// Whether it is what PHP's `session_start()` sends, whatever the page holds.
    pub fn is_phps_default(&self) -> bool {
        ["no-store", "no-cache", "must-revalidate"].iter().all(|name| self.has(name)) && !self.has("private")
    }

    /// A directive's time: the shortest, if there are several. One that cannot be read is zero.
    pub fn duration(&self, name: &str) -> Option<Duration> {
        self.0
            .iter()
            .filter(|(other, _)| other == name)
            .map(|(_, value)| delta_seconds(value).unwrap_or_default())
            .min()
    }
}

/// A time as HTTP writes it in `max-age` and `Age`.
pub fn delta_seconds(text: &str) -> Option<Duration> {
    let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    digits.then(|| Duration::from_secs(text.parse().unwrap_or(FOREVER).min(FOREVER)))
}
