//! What a word is that differs between two renders: noise, a token, or content.

use std::{ops::Range, sync::LazyLock};

use regex::Regex;

use super::{
    Pair,
    clock::Reading,
    spot::{Source, Spot},
    words::{NUMBERS, Spellings, fixed},
};
use crate::model::sample::Trace;

/// A longer number in a page's text may be a visitor's own.
const MOST_DIGITS: usize = 9;
/// A random word in a link is a token from this length on. So is one of the second length wherever it stands, if its
/// visitor has a session: a token that is masked anew for each render is at least twice as long as its secret.
const TOKEN_IN_URL: usize = 12;
const MASKED_TOKEN: usize = 40;

/// The labels of a secret, of a request's id, and of a measurement.
static SECRET: LazyLock<Regex> =
    LazyLock::new(|| fixed(r"(?i-u)csrf|xsrf|token|nonce|secret|session|security-policy|signature|\bsid\b"));
static REQUEST_ID: LazyLock<Regex> =
    LazyLock::new(|| fixed(r"(?i)(request|trace|span|correlation|transaction|ray)[-_ ]?id.{0,16}$"));
static TIMING: LazyLock<Regex> =
    LazyLock::new(|| fixed(r"(?i-u)time|took|elapsed|durat|latenc|render|generat|\bload|exec|queries|memory|perf"));
/// The URL of a file that is the same whatever its query.
static ASSET: LazyLock<Regex> = LazyLock::new(|| fixed(r"\.(js|css|ico|svg|woff2?)\?"));

/// A word that differs.
pub struct Difference<'a> {
    pub text: &'a str,
    pub span: Range<usize>,
    pub spellings: Spellings<'a>,
    pub source: Source,
    pub spot: Spot<'a>,
}

/// What a difference is.
#[derive(Clone, Copy, PartialEq)]
pub enum Nature {
    /// It is bound to no visitor and to no row.
    Noise,
    Clock(Reading),
    Token,
    /// It is no token, but stays the same for one visitor.
    Personal,
    /// It is part of what the page says.
    Content,
}

impl<'a> Difference<'a> {
    /// The word at a span of a text, and its `other` spelling.
    pub fn new(text: &'a str, span: Range<usize>, other: &'a str, source: Source) -> Self {
        let (spellings, spot) = (Spellings(&text[span.clone()], other), Spot::of(text, span.start, source));
        Self { text, span, spellings, source, spot }
    }

    /// `trace` is that of the first render.
    pub fn nature(&self, pair: Pair, trace: Option<&Trace>) -> Nature {
        let (word, label) = (self.spellings.0, self.label());
        let (is_number, is_random) = (self.spellings.are_numbers(), self.spellings.are_random());
        let is_timing = is_number && TIMING.is_match(&label) && !trace.is_some_and(|trace| self.is_counter(trace));
        let reading = Reading::of(word, &self.text[self.span.start..]).filter(|_| is_number);
        let is_aside = matches!(self.spot, Spot::Header | Spot::Comment);
        if self.is_field() || (SECRET.is_match(&label) && !is_timing && (is_random || !matches!(self.spot, Spot::Text)))
        {
            Nature::Token
        } else if let Some(reading) = reading {
            Nature::Clock(reading)
        } else if is_timing || REQUEST_ID.is_match(&label) {
            Nature::Noise
        } else if pair == Pair::Strangers {
            if is_random { Nature::Token } else { Nature::Personal }
        } else if is_aside {
            Nature::Noise
        } else if trace.is_some_and(|trace| self.is_from_row(trace)) {
            Nature::Content
        } else {
            self.nature_by_spot(pair)
        }
    }

    /// Whether it is a token by its place and spelling alone.
    pub fn is_named_token(&self) -> bool {
        self.spellings.are_random() && (self.is_field() || SECRET.is_match(&self.label()))
    }

    /// How long the page lasts, given that this is a clock. One that visitors do not see does not age it.
    pub fn lifetime(&self, reading: Reading) -> Option<u64> {
        let is_shown = match self.spot {
            Spot::Text => self.source == Source::Page || reading != Reading::Stamp,
            Spot::Script => reading != Reading::Stamp,
            _ => false,
        };
        reading.lifetime().filter(|_| is_shown)
    }

    fn label(&self) -> String {
        let stem = if self.spellings.are_numbers() {
            NUMBERS.split(self.spellings.0).next()
        } else {
            Some(self.spellings.stem())
        };
        self.spot.label(self.text, self.span.start) + stem.unwrap_or_default()
    }

    /// Whether a form sends it back.
    fn is_field(&self) -> bool {
        matches!(&self.spot, Spot::Attribute(attribute) if attribute.name == "value" && attribute.element.eq_ignore_ascii_case("input"))
    }

    /// For a word that differs for one visitor, and that no row accounts for.
    fn nature_by_spot(&self, pair: Pair) -> Nature {
        let (word, is_number, is_random) =
            (self.spellings.0, self.spellings.are_numbers(), self.spellings.are_random());
        match &self.spot {
            Spot::Attribute(attribute) if ASSET.is_match(&self.text[attribute.value.clone()]) => Nature::Noise,
            Spot::Attribute(attribute) if attribute.is_url(self.text) => {
                match self.text[attribute.value.clone()].starts_with('#') {
                    true => Nature::Noise,
                    false if is_random && word.len() >= TOKEN_IN_URL => Nature::Token,
                    false => Nature::Content,
                }
            }
            Spot::Attribute(attribute) if attribute.is_identifier() => Nature::Noise,
            Spot::Text
                if is_number
                    && NUMBERS
                        .find_iter(word)
                        .flat_map(|number| number.as_str().split('.').next())
                        .all(|whole| whole.len() <= MOST_DIGITS) =>
            {
                Nature::Noise
            }
            Spot::Text => Nature::Content,
            _ if is_random && pair == Pair::Revisit && word.len() >= MASKED_TOKEN => Nature::Token,
            _ if is_number || is_random => Nature::Noise,
            _ => Nature::Content,
        }
    }

    /// Whether the page's queries account for it: they pick rows by chance, store it, count it, or were handed it.
    fn is_from_row(&self, trace: &Trace) -> bool {
        let Spellings(ours, theirs) = self.spellings;
        let was_handed = |word: &str| match self.spellings.are_numbers() {
            true => NUMBERS.find_iter(word).any(|number| trace.was_handed(number.as_str())),
            false => trace.was_handed(word),
        };
        let is_stored = self.spellings.are_random() && trace.text.contains(&ours.to_lowercase());
        // Rows that were picked by chance would show in more than an element's name.
        let is_name = self.spellings.are_random() && matches!(&self.spot, Spot::Attribute(own) if own.is_identifier());
        (trace.picks_rows && !is_name)
            || is_stored
            || self.is_counter(trace)
            || (was_handed(ours) && was_handed(theirs))
    }

    /// Whether it is a number that the page reads and raises. The row was read again after the render.
    fn is_counter(&self, trace: &Trace) -> bool {
        let mut numbers = NUMBERS.find_iter(self.spellings.0).filter_map(|number| number.as_str().parse::<u32>().ok());
        let is_near = |number: u32| (0..2).any(|more| trace.was_handed(&(u64::from(number) + more).to_string()));
        !self.spellings.are_random() && trace.reads_own_writes() && numbers.any(is_near)
    }
}
