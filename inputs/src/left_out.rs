//! The URLs that a command leaves out, counted by reason, so that none is dropped without a word.

use std::{collections::BTreeMap, fmt};

use mapping::target::{pairs, path};

/// How many URLs are named for each reason.
const EXAMPLES: usize = 5;
/// An example is cut after this many characters.
const LONGEST_EXAMPLE: usize = 80;
/// A path segment this long that has a digit may be a token, and is not shown.
const SHORTEST_TOKEN: usize = 16;

/// Why a URL is left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Why {
    /// It belongs to another host than the chosen one.
    OtherHost,
    /// It names a static file.
    Static,
    /// Requesting it may change something, or it carries a secret.
    Action,
    /// No route pattern can match it.
    NoPattern,
    /// The log has lost one of its values.
    Redacted,
    /// It is neither a path nor an `http` or `https` URL.
    Malformed,
    /// It is longer than a route can be.
    TooLong,
    /// The mapping has no route for it that strangers share.
    NotShared,
    /// More URLs were found than are kept, and others were requested more often.
    TooMany,
    /// More routes were found than are probed, and others were requested more often.
    RareRoute,
    /// Its route turned out to be several, and it was not among those surveyed.
    NotSurveyed,
}

impl fmt::Display for Why {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::OtherHost => "of other hosts",
            Self::Static => "of static files",
            Self::Action => "that look like actions",
            Self::NoPattern => "that no route can spell, as with a repeated query key",
            Self::Redacted => "with a value that the log has redacted",
            Self::Malformed => "that are not paths",
            Self::TooLong => "that are too long",
            Self::NotShared => "of no route that strangers share",
            Self::TooMany => "beyond the limit on URLs",
            Self::RareRoute => "beyond the limit on routes",
            Self::NotSurveyed => "that only looked like one route, and were not surveyed",
        })
    }
}

/// A count, and the first few URLs, for each reason.
#[derive(Clone, Debug, Default)]
pub struct LeftOut(BTreeMap<Why, (u64, Vec<String>)>);

impl LeftOut {
    /// Counts one URL, or one request for it.
    pub fn add(&mut self, why: Why, target: &str) {
        let (count, examples) = self.0.entry(why).or_default();
        *count += 1;
        if examples.len() < EXAMPLES {
            let example = example(target);
            if !examples.contains(&example) {
                examples.push(example);
            }
        }
    }

    /// A line with the counts, then a line of examples for each reason. `None` if nothing was left out.
    pub fn note(&self) -> Option<String> {
        let counts: Vec<_> = self.0.iter().map(|(why, (count, _))| format!("{count} {why}")).collect();
        let examples = self.0.iter().map(|(why, (_, examples))| format!("\n  URLs {why}: {}", examples.join(" ")));
        (!counts.is_empty()).then(|| format!("URLs left out: {}.{}", counts.join("; "), examples.collect::<String>()))
    }
}

/// A URL as it may be shown: without its query's values, or a path segment that may be a token.
fn example(target: &str) -> String {
    let may_be_token = |text: &str| text.len() >= SHORTEST_TOKEN && text.contains(|c: char| c.is_ascii_digit());
    let segments: Vec<_> = path(target).split('/').map(|text| if may_be_token(text) { "…" } else { text }).collect();
    let names = pairs(target).map(|pair| pair.split_once('=').map_or("…".into(), |(name, _)| format!("{name}=…")));
    let (path, query) = (segments.join("/"), names.collect::<Vec<_>>().join("&"));
    let whole = if query.is_empty() { path } else { format!("{path}?{query}") };
    let shown: String = whole.chars().filter(|c| !c.is_control()).take(LONGEST_EXAMPLE).collect();
    if shown.len() < whole.len() { shown + "…" } else { shown }
}
