//! Dates and decimals, which a row image packs into bit fields. Each gives `None` for a value that SQL may compare
//! in more than one way.

use mapping::{Collation, Value};

use crate::wire::{big_endian, little_endian};

/// Five bits of day, four of month, and the year.
pub fn date(raw: &[u8]) -> Option<Value> {
    let bits = little_endian(raw);
    Some(Value::text(&day(bits >> 9, bits >> 5 & 15, bits & 31)?, Collation::Date))
}

/// A sign, `year × 13 + month`, day, hour, minute and second, and then the fraction.
pub fn datetime(raw: &[u8]) -> Option<Value> {
    let (whole, _) = raw.split_at_checked(5).filter(|(_, fraction)| big_endian(fraction) == 0)?;
    let bits = big_endian(whole).checked_sub(1 << 39)?;
    let day = day((bits >> 22) / 13, (bits >> 22) % 13, bits >> 17 & 31)?;
    Some(Value::text(&format!("{day} {:02}:{:02}:{:02}", bits >> 12 & 31, bits >> 6 & 63, bits & 63), Collation::Date))
}

/// A zero date equals any literal that is no date, and even passes `IS NULL`.
fn day(year: u64, month: u64, day: u64) -> Option<String> {
    (year >= 1000 && month > 0 && day > 0).then(|| format!("{year}-{month:02}-{day:02}"))
}

/// The bytes that the digits on one side of a decimal's point take: four for each nine.
pub fn decimal_width(digits: usize) -> usize {
    digits / 9 * 4 + (digits % 9).div_ceil(2)
}

/// A decimal with `digits` before its point, if it is whole. The first bit is flipped, and so is every bit of a negative.
pub fn whole_decimal(raw: &[u8], digits: usize) -> Option<Value> {
    let negative = raw.first()? & 0x80 == 0;
    let mut bytes: Vec<u8> = raw.iter().map(|byte| if negative { !byte } else { *byte }).collect();
    bytes[0] ^= 0x80;
    let (whole, fraction) = bytes.split_at_checked(decimal_width(digits))?;
    let number = whole
        .rchunks(4)
        .rev()
        .try_fold(0_i128, |number, group| number.checked_mul(1_000_000_000)?.checked_add(big_endian(group).into()))?;
    fraction.iter().all(|byte| *byte == 0).then_some(Value::Int(if negative { -number } else { number }))
}
