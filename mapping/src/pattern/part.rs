//! One path segment or query value of a pattern: literal text, with parameters in it.

use std::{borrow::Cow, ops::Range};

use percent_encoding::percent_decode_str;

use super::Parameters;

/// The most parameters in one part. Matching takes this many passes over the text at most, twice.
const MOST_PARAMETERS: usize = 4;

/// A literal prefix, then any parameters, each with the literal text after it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Part {
    prefix: String,
    parameters: Vec<Parameter>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Parameter {
    name: String,
    /// Whether it takes only digits.
    digits: bool,
    /// Empty only for a part's last parameter.
    suffix: String,
}

impl Part {
    /// Reads a part, or says what is wrong with it.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const UNPAIRED: &str = "has unpaired braces";
        let literal = |text: &str| if text.contains('}') { Err(UNPAIRED) } else { Ok(text.to_owned()) };
        let mut pieces = text.split('{');
        let mut part = Self { prefix: literal(pieces.next().unwrap_or_default())?, parameters: Vec::new() };
        for piece in pieces {
            let (inside, suffix) = piece.split_once('}').ok_or(UNPAIRED)?;
            let name = inside.strip_suffix(":int").unwrap_or(inside);
            if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
                return Err("has a parameter whose name is not letters, digits and _");
            }
            if part.parameters.last().is_some_and(|previous| previous.suffix.is_empty()) {
                return Err("has two parameters with no text between them");
            }
            if part.parameters.len() == MOST_PARAMETERS {
                return Err("has more than 4 parameters in one segment");
            }
            part.parameters.push(Parameter { name: name.into(), digits: name != inside, suffix: literal(suffix)? });
        }
        Ok(part)
    }

    /// The parameters' names, from left to right.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.parameters.iter().map(|parameter| parameter.name.as_str())
    }

    /// Whether the text fits. If it does, the parameters whose values are certain are added to `found`.
    pub fn matches(&self, text: &str, in_query: bool, found: &mut Parameters) -> bool {
        let Some(last) = self.parameters.last() else { return self.prefix == text };
        let Some(rest) = text.strip_prefix(&self.prefix) else { return false };
        let Some(values) = rest.strip_suffix(&last.suffix) else { return false };
        if matches!(values, "" | "." | "..") {
            return false;
        }
        let mut note = |parameter: &Parameter, value: &str| {
            let value = if in_query { Cow::Owned(value.replace('+', " ")) } else { Cow::Borrowed(value) };
            if let Ok(value) = percent_decode_str(&value).decode_utf8() {
                found.insert(parameter.name.clone(), value.into_owned());
            }
        };
        if self.parameters.len() == 1 {
            let fits = values.bytes().all(|byte| last.takes(byte));
            return fits.then(|| note(last, values)).is_some();
        }
        let Some(spans) = self.spans(rest.as_bytes()) else { return false };
        for (parameter, span) in self.parameters.iter().zip(spans) {
            span.and_then(|span| rest.get(span)).into_iter().for_each(|value| note(parameter, value));
        }
        true
    }

    /// Where each parameter's value lies in the text after the prefix, or `None` if the text does not fit.
    ///
    /// `{a}-{b}` can split `x-y-z` in two ways, and nothing says which the application takes. A value that differs
    /// between the ways has no span, so that no row filter is built on a guess.
    fn spans(&self, text: &[u8]) -> Option<Vec<Option<Range<usize>>>> {
        let only = |at: usize| Vec::from_iter((0..=text.len()).map(|other| other == at));
        // `starts[n][at]`: the parameters before the nth, with their suffixes, can take `text[..at]`.
        let mut starts = vec![only(0)];
        for (n, parameter) in self.parameters.iter().enumerate() {
            starts.push(parameter.ends_from(&starts[n], text));
        }
        starts[self.parameters.len()][text.len()].then_some(())?;
        let (mut ends, mut spans) = (only(text.len()), Vec::new());
        for (parameter, possible) in self.parameters.iter().zip(&starts).rev() {
            let mut begins = parameter.starts_for(&ends, text);
            begins.iter_mut().zip(possible).for_each(|(begins, possible)| *begins &= possible);
            spans.push(sole(&begins).zip(sole(&ends)).map(|(start, end)| start..end - parameter.suffix.len()));
            ends = begins;
        }
        spans.reverse();
        Some(spans)
    }

    /// Of two parts that match one text, the one with the greater rank is the more specific. Literal text around a
    /// parameter counts most, then taking only digits, then having more parameters.
    pub fn rank(&self) -> u8 {
        let Some(first) = self.parameters.first() else { return u8::MAX };
        let has_literal = !self.prefix.is_empty() || !first.suffix.is_empty();
        let numbers = self.parameters.iter().filter(|parameter| parameter.digits).count();
        let only_numbers = numbers == self.parameters.len();
        64 * u8::from(has_literal) + 32 * u8::from(only_numbers) + (5 * self.parameters.len() + numbers) as u8
    }
}

impl Parameter {
    fn takes(&self, byte: u8) -> bool {
        !self.digits || byte.is_ascii_digit()
    }

    /// The places where the suffix can end, if the value starts at any of `starts`.
    fn ends_from(&self, starts: &[bool], text: &[u8]) -> Vec<bool> {
        let (mut ends, mut within_value) = (vec![false; starts.len()], false);
        for (at, byte) in text.iter().enumerate() {
            within_value = (within_value || starts[at]) && self.takes(*byte);
            if within_value && text[at + 1..].starts_with(self.suffix.as_bytes()) {
                ends[at + 1 + self.suffix.len()] = true;
            }
        }
        ends
    }

    /// The places where the value can start, if the suffix ends at any of `ends`.
    fn starts_for(&self, ends: &[bool], text: &[u8]) -> Vec<bool> {
        let (mut starts, mut within_value) = (vec![false; ends.len()], false);
        for (at, byte) in text.iter().enumerate().rev() {
            let is_last = text[at + 1..].starts_with(self.suffix.as_bytes()) && ends[at + 1 + self.suffix.len()];
            within_value = (within_value || is_last) && self.takes(*byte);
            starts[at] = within_value;
        }
        starts
    }
}

/// The one place that is marked, if there is just one.
fn sole(places: &[bool]) -> Option<usize> {
    let first = places.iter().position(|marked| *marked)?;
    (!places[first + 1..].contains(&true)).then_some(first)
}
