//! Which of two values SQL sorts first.

use std::cmp::Ordering;

use super::{Collation, Value};

/// SQL compares a number with a text as floating-point numbers, which are exact below this.
const EXACT: u128 = 1 << f64::MANTISSA_DIGITS;

impl Value {
    /// How this row value compares with a literal, by this value's collation; `None` where that is not sure.
    pub fn compare(&self, literal: &Self) -> Option<Ordering> {
        match (self, literal) {
            (Self::Int(a), Self::Int(b)) => Some(a.cmp(b)),
            (Self::Int(a), Self::Text(b, _)) => Some(a.cmp(&whole_number(b)?)),
            (Self::Text(a, collation), Self::Text(b, _)) => match collation {
                Collation::Binary => Some(a.cmp(b)),
                Collation::PadSpace => compare_texts(a, b, |byte| *byte),
                Collation::Folding => compare_texts(a, b, u8::to_ascii_lowercase),
                Collation::Date => compare_dates(a, b),
                Collation::Member | Collation::Unknown => None,
            },
            _ => None,
        }
    }
}

fn whole_number(text: &str) -> Option<i128> {
    text.parse().ok().filter(|number: &i128| number.unsigned_abs() < EXACT && number.to_string() == text)
}

/// Collations disagree on punctuation and accents, so the first difference decides only if it is one of ASCII letters
/// and digits. A text that has ended sorts before either.
fn compare_texts(a: &str, b: &str, weight: fn(&u8) -> u8) -> Option<Ordering> {
    if a == b {
        return Some(Ordering::Equal);
    }
    let same = a.bytes().zip(b.bytes()).take_while(|(a, b)| a == b).count();
    let next = |text: &str| match text.as_bytes().get(same) {
        Some(byte) => byte.is_ascii_alphanumeric().then(|| weight(byte)),
        None => Some(b' '),
    };
    Some(next(a)?.cmp(&next(b)?)).filter(|order| order.is_ne())
}

/// Within one day, the order is sure only if both have a time in whole seconds.
fn compare_dates(a: &str, b: &str) -> Option<Ordering> {
    let ((day_a, time_a), (day_b, time_b)) = (valid_date(a)?, valid_date(b)?);
    let whole_seconds = [time_a, time_b].iter().all(|time| time.len() == " hh:mm:ss".len());
    if day_a == day_b { whole_seconds.then(|| time_a.cmp(time_b)) } else { Some(day_a.cmp(day_b)) }
}

/// The day and the time of `YYYY-MM-DD[ hh:mm:ss[.ffffff]]`, if the calendar has it and no rounding can change the day.
fn valid_date(text: &str) -> Option<(&str, &str)> {
    let shape = text.replace(|c: char| c.is_ascii_digit(), "0");
    if !matches!(shape.len(), 10 | 19 | 21..) || !"0000-00-00 00:00:00.000000".starts_with(&shape) {
        return None;
    }
    let field = |from: usize, to: usize| text.get(from..to).and_then(|digits| digits.parse().ok()).unwrap_or(0_u32);
    let (year, month) = (field(0, 4), field(5, 7));
    let is_leap = year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
    let days = match month {
        2 => 28 + u32::from(is_leap),
        4 | 6 | 9 | 11 => 30,
        1..=12 => 31,
        _ => 0,
    };
    let is_day = year >= 1000 && (1..=days).contains(&field(8, 10));
    let is_time = field(11, 13) < 24 && field(14, 16) < 60 && field(17, 19) < 60 && !text.contains("23:59:59.");
    (is_day && is_time).then(|| text.split_at(10))
}
