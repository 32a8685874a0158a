//! A route's family of URLs, such as `/{year:int}/{slug}/`, `/shop/{title}_{id:int}/` or
//! `/index.php?action=view&id={id}`.

mod part;

use std::{collections::BTreeMap, fmt, str::FromStr};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use self::part::Part;
use crate::target::{parameters, path};

/// Each path segment and query value is literal text with up to four parameters in it, which text must separate.
/// A URL matches only if its query has exactly the pattern's keys, once each, in any order.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Pattern {
    text: String,
    path: Vec<Part>,
    query: BTreeMap<String, Part>,
}

/// A matched URL's parameters, percent-decoded. One that is not UTF-8, or that the URL could be split to give in
/// two ways, is left out, and so is unknown.
pub type Parameters = BTreeMap<String, String>;

/// Why a text is not a [`Pattern`].
#[derive(Debug, thiserror::Error)]
#[error("the route {route:?} {fault}; write it like /item/{{id:int}} or /search?q={{words}}")]
pub struct BadPattern {
    route: String,
    fault: &'static str,
}

impl Pattern {
    /// Matches a path with its query, as it stands in a request line.
    pub fn matches(&self, target: &str) -> Option<Parameters> {
        let mut found = Parameters::new();
        let mut segments = path(target).split('/');
        for part in &self.path {
            part.matches(segments.next()?, false, &mut found).then_some(())?;
        }
        let mut seen = Vec::new();
        for (key, value) in parameters(target) {
            (!seen.contains(&key) && self.query.get(key)?.matches(value, true, &mut found)).then_some(())?;
            seen.push(key);
        }
        (segments.next().is_none() && seen.len() == self.query.len()).then_some(found)
    }

    /// The URL that has these parameters.
    pub fn spell(&self, parameters: &Parameters) -> Option<String> {
        const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        self.parameters().try_fold(self.text.clone(), |text, name| {
            let value = utf8_percent_encode(parameters.get(name)?, RESERVED).to_string();
            Some(text.replace(&format!("{{{name}}}"), &value).replace(&format!("{{{name}:int}}"), &value))
        })
    }

    /// Of two patterns that match one URL, the greater is the more specific.
    pub fn specificity(&self) -> Vec<u8> {
        self.path.iter().chain(self.query.values()).map(Part::rank).collect()
    }

    /// The parameters' names: the path's from left to right, then the query's in the order of their keys.
    pub fn parameters(&self) -> impl Iterator<Item = &str> {
        self.path.iter().chain(self.query.values()).flat_map(Part::names)
    }

    /// The pattern as it was written.
    pub fn as_str(&self) -> &str {
        &self.text
    }
}

impl FromStr for Pattern {
    type Err = BadPattern;

    fn from_str(text: &str) -> Result<Self, BadPattern> {
        let bad = |fault| BadPattern { route: text.to_owned(), fault };
        if !text.starts_with('/') {
            return Err(bad("does not start with /"));
        }
        let path = path(text).split('/').map(Part::parse).collect::<Result<_, _>>().map_err(bad)?;
        let mut query = BTreeMap::new();
        for (key, value) in parameters(text) {
            if query.insert(key.to_owned(), Part::parse(value).map_err(bad)?).is_some() {
                return Err(bad("has a query key twice"));
            }
        }
        let pattern = Self { text: text.to_owned(), path, query };
        if pattern.parameters().any(|name| pattern.parameters().filter(|other| *other == name).count() > 1) {
            return Err(bad("has a parameter twice"));
        }
        Ok(pattern)
    }
}

impl TryFrom<String> for Pattern {
    type Error = BadPattern;

    fn try_from(text: String) -> Result<Self, BadPattern> {
        text.parse()
    }
}

impl From<Pattern> for String {
    fn from(pattern: Pattern) -> Self {
        pattern.text
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}
