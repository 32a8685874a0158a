//! SQL's `LIKE`: `%` stands for any text, `_` for one character, and a backslash makes the next character plain.

use super::{
    Collation, Value,
    folding::{Folded, fold},
};

/// A longer pattern is never decided, which bounds the work for each changed row.
const MAX_PATTERN: usize = 256;

#[derive(Clone, Copy, PartialEq)]
enum Part {
    AnyText,
    AnyCharacter,
    Plain(char),
}

impl Value {
    /// Whether this row value is `LIKE` a pattern; `None` where that is not sure.
    pub fn is_like(&self, pattern: &Self) -> Option<bool> {
        let (Self::Text(text, collation), Self::Text(pattern, _)) = (self, pattern) else { return None };
        let parts = parse(pattern).filter(|_| *collation != Collation::Date)?;
        // In a binary comparison `_` is one byte.
        if !text.is_ascii() && parts.contains(&Part::AnyCharacter) {
            return None;
        }
        if matches(&parts, &Vec::from_iter(text.chars()), true) {
            return Some(true);
        }
        let may_match = match collation {
            Collation::Binary | Collation::PadSpace => false,
            Collation::Folding | Collation::Member => {
                let Folded { known, complete } = Folded::of(text);
                matches(&folded(&parts), &known, complete)
            }
            Collation::Unknown | Collation::Date => true,
        };
        (!may_match).then_some(false)
    }
}

fn parse(pattern: &str) -> Option<Vec<Part>> {
    let (mut characters, mut parts) = (pattern.chars(), Vec::new());
    while let Some(character) = characters.next() {
        parts.push(match character {
            _ if parts.len() == MAX_PATTERN => return None,
            '%' => Part::AnyText,
            '_' => Part::AnyCharacter,
            '\\' => Part::Plain(characters.next()?),
            plain => Part::Plain(plain),
        });
    }
    Some(parts)
}

/// The pattern for folded texts. A character with no folded form becomes `%`.
fn folded(parts: &[Part]) -> Vec<Part> {
    let fold_part = |part: &Part| match *part {
        Part::Plain(character) => fold(character).map_or(Part::AnyText, Part::Plain),
        wildcard => wildcard,
    };
    parts.iter().map(fold_part).collect()
}

/// Whether a text matches. If it is not `complete`, whether some text that starts with it does.
fn matches(parts: &[Part], text: &[char], complete: bool) -> bool {
    // After a mismatch, the latest `%` takes one more character and the rest of the pattern starts again.
    let (mut part, mut at, mut retry) = (0, 0, None);
    while let Some(character) = text.get(at) {
        match parts.get(part) {
            Some(Part::AnyText) => (part, retry) = (part + 1, Some((part + 1, at + 1))),
            Some(next) if [Part::AnyCharacter, Part::Plain(*character)].contains(next) => {
                (part, at) = (part + 1, at + 1);
            }
            _ => {
                let Some(again) = retry else { return false };
                (part, at) = again;
                retry = Some((part, at + 1));
            }
        }
    }
    !complete || parts[part..].iter().all(|rest| *rest == Part::AnyText)
}
