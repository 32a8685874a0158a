//! The words of a page, by which two renders are lined up, and what a word's spelling says of it.

use std::{ops::Range, sync::LazyLock};

use regex::{Regex, escape};

/// Any word.
pub const WORD: &str = r#"[^\s"'<>&=;,(){}\[\]]+"#;
const NUMBER: &str = r"[0-9]+(?:\.[0-9]+)?";
/// The fewest characters in a word that is taken for random.
const SHORTEST_RANDOM: usize = 6;

pub static NUMBERS: LazyLock<Regex> = LazyLock::new(|| fixed(NUMBER));

/// Compiles an expression that stands in the code.
pub fn fixed(expression: &str) -> Regex {
    Regex::new(expression).expect("a fixed expression")
}

/// The spans of a text's words.
pub fn words(text: &str) -> Vec<Range<usize>> {
    let parts = text.split(|c: char| c.is_whitespace() || "\"'<>&=;,(){}[]".contains(c));
    let start = |word: &str| word.as_ptr().addr() - text.as_ptr().addr();
    parts.filter(|word| !word.is_empty()).map(|word| start(word)..start(word) + word.len()).collect()
}

/// An expression for a word with any numbers in place of its own.
pub fn with_any_numbers(word: &str) -> String {
    Vec::from_iter(NUMBERS.split(word).map(escape)).join(NUMBER)
}

/// One word in two renders, which differ.
#[derive(Clone, Copy)]
pub struct Spellings<'a>(pub &'a str, pub &'a str);

impl<'a> Spellings<'a> {
    /// What both begin with, up to a mark such as `-`.
    pub fn stem(self) -> &'a str {
        let common = self.0.char_indices().zip(self.1.chars()).take_while(|((_, ours), theirs)| ours == theirs);
        let marks = common.filter(|((_, letter), _)| letter.is_ascii_punctuation());
        &self.0[..marks.last().map_or(0, |((at, _), _)| at + 1)]
    }

    fn endings(self) -> [&'a str; 2] {
        [self.0, self.1].map(|word| &word[self.stem().len()..])
    }

    /// Whether they differ only in their numbers.
    pub fn are_numbers(self) -> bool {
        with_any_numbers(self.0) == with_any_numbers(self.1) && !self.are_random()
    }

    /// Whether they end in what looks like a hash or a random id.
    pub fn are_random(self) -> bool {
        let is_mixed = |piece: &str| {
            let changes = piece.as_bytes().windows(2).filter(|pair| {
                pair[0].is_ascii_digit() != pair[1].is_ascii_digit()
                    || (pair[0].is_ascii_lowercase() && pair[1].is_ascii_uppercase())
            });
            let is_hex = piece.bytes().all(|byte| byte.is_ascii_hexdigit());
            piece.len() >= SHORTEST_RANDOM && changes.count() >= if is_hex { 1 } else { 3 }
        };
        let endings = self.endings();
        let is_long = endings[0].len() >= 16
            && endings.iter().all(|ending| {
                ending.len() == endings[0].len() && ending.bytes().all(|byte| byte.is_ascii_alphabetic())
            });
        is_long || endings.iter().flat_map(|ending| ending.split(|c: char| !c.is_ascii_alphanumeric())).any(is_mixed)
    }

    /// An expression for such words. It is narrow where they are hashes of one length, as elements' names often are.
    pub fn class(self) -> String {
        let [ours, theirs] = self.endings();
        let is_hex = |ending: &str| ending.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
        match self.stem() {
            _ if self.are_numbers() => with_any_numbers(self.0),
            stem if ours.len() == theirs.len()
                && ours.len() >= SHORTEST_RANDOM
                && is_hex(ours)
                && is_hex(theirs)
                && !stem.contains(|c: char| c.is_ascii_digit()) =>
            {
                format!("{}[0-9a-f]{{{}}}", escape(stem), ours.len())
            }
            _ => WORD.to_owned(),
        }
    }
}
