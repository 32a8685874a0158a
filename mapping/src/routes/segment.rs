//! What a path segment's spelling allows it to be.

use std::collections::BTreeSet;

use crate::target::{pairs, path};

/// Query keys whose value picks the code that runs, not the data that it shows.
const DISPATCHING: [&str; 10] =
    ["action", "cmd", "controller", "do", "mode", "module", "op", "option", "route", "task"];
/// Endings that sites give to pages of data. Any other dot marks a file or a script, whose name is fixed.
const PAGE_EXTENSIONS: [&str; 2] = [".html", ".htm"];

/// What a segment is in its route. An `extension` is one of [`PAGE_EXTENSIONS`], or empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// Literal text.
    Fixed,
    /// `{n:int}`
    Number { extension: &'static str },
    /// `{slug}`
    Slug { extension: &'static str },
    /// `{title}_{n:int}`, or with the number first, `{n:int}-{title}`.
    NumberedTitle { number_first: bool, separator: char, extension: &'static str },
}

/// A segment as far as its spelling tells. Segments that are equal here are alike for inference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Segment<'a> {
    /// Text that is never data: nothing, a file's name, or a plain word at the top of a site, where `/cart` lives.
    Fixed(&'a str),
    /// Any number.
    Number { extension: &'static str },
    /// Text that may be data.
    Word { stem: &'a str, extension: &'static str },
}

/// A word that starts or ends with a number, as `12-blue-hat` and `blue-hat_12` do.
pub struct NumberedTitle<'a> {
    pub role: Role,
    pub title: &'a str,
    pub number: &'a str,
}

impl<'a> Segment<'a> {
    /// `depth` is 1 for the first segment after the host.
    fn of(text: &'a str, depth: usize) -> Self {
        let with_extension = PAGE_EXTENSIONS.into_iter().find_map(|end| Some((text.strip_suffix(end)?, end)));
        let (stem, extension) = with_extension.unwrap_or((text, ""));
        let looks_like_a_slug = stem.contains(|c: char| c == '-' || c.is_ascii_digit());
        if is_number(stem) {
            Self::Number { extension }
        } else if stem.is_empty() || stem.contains('.') || (depth <= 1 && !looks_like_a_slug) {
            Self::Fixed(text)
        } else {
            Self::Word { stem, extension }
        }
    }

    pub fn may_be_data(&self) -> bool {
        matches!(self, Self::Word { .. })
    }

    pub fn extension(&self) -> &'static str {
        match self {
            Self::Fixed(_) => "",
            Self::Number { extension } | Self::Word { extension, .. } => extension,
        }
    }

    /// Its role when no other URL shows it to vary.
    pub fn plain_role(&self) -> Role {
        match *self {
            Self::Number { extension } => Role::Number { extension },
            _ => Role::Fixed,
        }
    }

    /// The word as a title and a number, if it can be read so. Of two readings the likelier is given: a slug seldom
    /// has an underscore, and more often ends with a number of its own than starts with one.
    pub fn numbered_title(&self) -> Option<NumberedTitle<'a>> {
        let Self::Word { stem, extension } = *self else { return None };
        [(false, '_'), (true, '_'), (true, '-'), (false, '-')].into_iter().find_map(|(number_first, separator)| {
            let (number, title) = match number_first {
                true => stem.split_once(separator)?,
                false => stem.rsplit_once(separator).map(|(title, number)| (number, title))?,
            };
            let role = Role::NumberedTitle { number_first, separator, extension };
            (is_number(number) && !title.is_empty()).then_some(NumberedTitle { role, title, number })
        })
    }
}

/// One pair of a query as far as its spelling tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Pair<'a> {
    /// The whole pair is literal.
    Fixed(&'a str),
    /// The value is a parameter.
    Parameter { key: &'a str, digits: bool },
}

/// A URL's query as pairs, in the order of their text.
pub fn query(target: &str) -> impl Iterator<Item = Pair<'_>> {
    BTreeSet::from_iter(pairs(target)).into_iter().map(|pair| match pair.split_once('=') {
        Some((key, value)) if !value.is_empty() && !DISPATCHING.contains(&key) => {
            Pair::Parameter { key, digits: is_number(value) }
        }
        _ => Pair::Fixed(pair),
    })
}

/// A URL as inference compares it with others.
pub struct Shape<'a> {
    /// The first is the nothing before the first slash, and so is the last if the path ends with one.
    pub segments: Vec<Segment<'a>>,
    pub query: Vec<Pair<'a>>,
}

impl<'a> Shape<'a> {
    pub fn of(target: &'a str) -> Self {
        let segments = path(target).split('/').zip(0..).map(|(text, depth)| Segment::of(text, depth));
        Self { segments: segments.collect(), query: query(target).collect() }
    }

    /// The place of the last segment that is not empty.
    pub fn last(&self) -> usize {
        self.segments.iter().rposition(|segment| *segment != Segment::Fixed("")).unwrap_or(0)
    }
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
