//! A row's values, compared as SQL would compare them, or not at all.

mod folding;
mod like;
mod order;

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::Arc,
};

use folding::{Folded, surely_differ};

/// A table or column, in lower case.
pub type Name = Arc<str>;

/// A name as SQL text.
pub fn quoted(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// What one column of a row holds, or a literal that it is compared with.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Value {
    /// SQL's NULL.
    Null,
    /// Left out of the row image, not decoded, or of a type that filters do not compare.
    Unknown,
    /// An integer, or a decimal with no fraction.
    Int(i128),
    /// A text or a date, with the rules by which its column compares it.
    Text(Box<str>, Collation),
}

/// Which different texts a column holds to be equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Collation {
    /// None: every byte counts.
    Binary,
    /// Trailing spaces may not count.
    PadSpace,
    /// Trailing spaces, case and accents may not count.
    Folding,
    /// Even plain letters may be equal, as I and J are in the Roman collations.
    Unknown,
    /// An ENUM's member: like `Folding`, but it also equals its number.
    Member,
    /// `YYYY-MM-DD`, perhaps with ` hh:mm:ss`. SQL has many other ways to spell one.
    Date,
}

impl Collation {
    /// The class of a collation that the server names, such as `utf8mb4_general_ci`.
    pub fn from_name(name: &str) -> Self {
        let rules = name.split_once('_').map_or(name, |(_, rules)| rules).replace("nopad_", "");
        match rules.as_str() {
            "binary" => Self::Binary,
            "bin" | "0900_bin" => Self::PadSpace,
            "general_ci" | "general_cs" | "unicode_ci" | "unicode_520_ci" => Self::Folding,
            "0900_ai_ci" | "0900_as_ci" | "0900_as_cs" => Self::Folding,
            "uca1400_ai_ci" | "uca1400_ai_cs" | "uca1400_as_ci" | "uca1400_as_cs" => Self::Folding,
            "swedish_ci" if name.starts_with("latin1_") => Self::Folding,
            _ => Self::Unknown,
        }
    }
}

/// The number that SQL makes of a text, such as 7 of `'007abc'`, where that is plainly a whole one.
fn leading_number(text: &str) -> Option<f64> {
    let text = text.chars().all(|character| folding::fold(character).is_some()).then(|| text.trim())?;
    let sign = usize::from(text.starts_with(['+', '-']));
    let digits = text[sign..].bytes().take_while(u8::is_ascii_digit).count();
    let (number, rest) = text.split_at(sign + digits);
    let goes_on = rest.starts_with('.')
        || (digits > 0 && rest.starts_with(['e', 'E']))
        || (sign > digits && rest.starts_with(' '));
    (!goes_on).then(|| number.parse().unwrap_or(0.0))
}

/// The day of a date in its usual spelling.
fn day(text: &str) -> Option<&str> {
    let shape = text.replace(|c: char| c.is_ascii_digit(), "0");
    (matches!(&*shape, "0000-00-00" | "0000-00-00 00:00:00") && !text.starts_with('0')).then(|| &text[..10])
}

impl Value {
    /// A text of a column with this collation.
    pub fn text(text: &str, collation: Collation) -> Self {
        Self::Text(text.into(), collation)
    }

    /// A hash that is the same for any two values that could be equal, or `None` if there is no such hash.
    pub fn key(&self) -> Option<u64> {
        let hash = BuildHasherDefault::<DefaultHasher>::default();
        let numeric = |number: f64| hash.hash_one(number.to_bits()) & !1;
        match self {
            Self::Null => Some(0),
            // Any text that starts with no number equals 0.
            Self::Unknown | Self::Int(0) | Self::Text(_, Collation::Unknown) => None,
            Self::Text(_, Collation::Member | Collation::Date) => None,
            Self::Int(number) => Some(numeric(*number as f64)),
            Self::Text(text, _) => match leading_number(text)? {
                0.0 => Some(hash.hash_one(Folded::of(text).trimmed()) | 1),
                number => Some(numeric(number)),
            },
        }
    }

    /// Whether a value with this [`Self::key`] could equal 0.
    pub fn may_be_zero(key: u64) -> bool {
        key & 1 == 1
    }

    /// Whether this row value equals a literal, by this value's collation; `None` where that is not sure.
    pub fn equals(&self, literal: &Self) -> Option<bool> {
        match (self, literal) {
            (Self::Int(a), Self::Int(b)) => Some(a == b),
            (Self::Text(_, Collation::Member | Collation::Date), Self::Int(_)) => None,
            (Self::Text(_, Collation::Member), Self::Text(text, _)) if text.trim().parse::<f64>().is_ok() => None,
            (Self::Int(number), Self::Text(text, _)) | (Self::Text(text, _), Self::Int(number)) => {
                let differ = leading_number(text)? != *number as f64;
                if differ { Some(false) } else { (**text == number.to_string()).then_some(true) }
            }
            (Self::Text(a, _), Self::Text(b, _)) if a == b => Some(true),
            (Self::Text(a, collation), Self::Text(b, _)) => match collation {
                Collation::Binary => Some(false),
                Collation::PadSpace => (a.trim_end_matches(' ') != b.trim_end_matches(' ')).then_some(false),
                Collation::Folding | Collation::Member => surely_differ(a, b).then_some(false),
                Collation::Date => (day(a)? != day(b)?).then_some(false),
                Collation::Unknown => None,
            },
            _ => None,
        }
    }
}
