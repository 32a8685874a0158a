//! How a column is laid out in a row image, and what its bytes mean.

mod packed;

use std::sync::Arc;

use mapping::{Collation, Value};

use crate::wire::{Reader, little_endian};

/// The most bytes of text that are decoded. Longer text is unknown, and no filter looks a row up by it.
const MAX_TEXT: usize = 1024;

/// A column's layout in a row image, as the table map gives it.
#[derive(Clone, Copy)]
pub enum Encoding {
    /// An integer of this many bytes.
    Integer(usize),
    /// A string, after a length of this many bytes.
    String(usize),
    /// A value of this many bytes that is not decoded.
    Fixed(usize),
    /// A member's number, of this many bytes.
    Enum(usize),
    Date,
    /// A DATETIME of this many bytes, with its fraction.
    DateTime(usize),
    /// A DECIMAL with this many digits before the point, and after it.
    Decimal(usize, usize),
    /// Like `String`, but encoded: JSON, geometry, vectors and COMPRESSED columns.
    Encoded(usize),
}

impl Encoding {
    /// Reads one column's metadata. Gives `None` for unknown types, and for the old temporal ones,
    /// whose width MariaDB does not log.
    pub fn read(code: u8, metadata: &mut Reader) -> Option<Self> {
        let length_width = |longest: usize| if longest < 256 { 1 } else { 2 };
        let mut byte = || metadata.size(1);
        Some(match code {
            1 => Self::Integer(1),
            2 => Self::Integer(2),
            9 => Self::Integer(3),
            3 => Self::Integer(4),
            8 => Self::Integer(8),
            // FLOAT and DOUBLE
            4 | 5 => Self::Fixed(byte()?),
            // YEAR
            13 => Self::Fixed(1),
            10 | 14 => Self::Date,
            18 => Self::DateTime(5 + byte()?.div_ceil(2)),
            // TIMESTAMP and TIME, with their fractions
            17 => Self::Fixed(4 + byte()?.div_ceil(2)),
            19 => Self::Fixed(3 + byte()?.div_ceil(2)),
            // BIT
            16 => Self::Fixed(byte()?.div_ceil(8) + byte()?),
            246 => {
                let (precision, scale) = (byte()?, byte()?);
                Self::Decimal(precision.checked_sub(scale)?, scale)
            }
            // VARCHAR, plain and COMPRESSED
            15 => Self::String(length_width(metadata.size(2)?)),
            141 => Self::Encoded(length_width(metadata.size(2)?)),
            // BLOB and TEXT; then COMPRESSED BLOB, VECTOR, JSON and GEOMETRY
            252 => Self::String(byte()?),
            140 | 242 | 245 | 255 => Self::Encoded(byte()?),
            // ENUM, SET and CHAR, whose length's two high bits hide in its real type
            254 => match (byte()?, byte()?) {
                (247, width) => Self::Enum(width),
                (248, width) => Self::Fixed(width),
                (real_type, low) => Self::String(length_width(((real_type & 0x30) ^ 0x30) << 4 | low)),
            },
            _ => return None,
        })
    }

    /// Takes one value's bytes from a row image.
    pub fn take<'a>(self, row: &mut Reader<'a>) -> Option<&'a [u8]> {
        match self {
            Self::Integer(width) | Self::Fixed(width) | Self::Enum(width) | Self::DateTime(width) => row.take(width),
            Self::Date => row.take(3),
            Self::Decimal(before, after) => row.take(packed::decimal_width(before) + packed::decimal_width(after)),
            Self::String(width) | Self::Encoded(width) => row.counted(width),
        }
    }
}

/// What a column's bytes mean, which only the table's definition says.
#[derive(Clone, PartialEq, Eq)]
pub enum DeclaredType {
    Signed,
    Unsigned,
    Utf8(Collation),
    /// A character set that agrees with UTF-8 on ASCII alone.
    Ascii(Collation),
    /// An ENUM's members.
    Members(Arc<[String]>),
    /// A date or a decimal, of which the layout says all.
    Packed,
    /// A type that filters do not compare.
    Opaque,
    /// The definition is not known, so a value is decoded only if it reads the same under every type.
    Undeclared,
}

impl DeclaredType {
    /// From `DATA_TYPE`, `COLUMN_TYPE` and `COLLATION_NAME` of `information_schema.COLUMNS`.
    pub fn of(data_type: &str, full_type: &str, collation: Option<&str>) -> Self {
        match (data_type, collation) {
            ("tinyint" | "smallint" | "mediumint" | "int" | "bigint", _) => {
                if full_type.contains("unsigned") {
                    Self::Unsigned
                } else {
                    Self::Signed
                }
            }
            ("date" | "datetime" | "decimal", _) => Self::Packed,
            ("enum", Some(name)) if Collation::from_name(name) != Collation::Unknown => {
                members(full_type).map_or(Self::Opaque, Self::Members)
            }
            ("varbinary", _) => Self::Utf8(Collation::Binary),
            ("char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext", Some(name)) => {
                match name.split('_').next() {
                    Some("utf8" | "utf8mb3" | "utf8mb4") => Self::Utf8(Collation::from_name(name)),
                    Some("ascii" | "latin1") => Self::Ascii(Collation::from_name(name)),
                    _ => Self::Opaque,
                }
            }
            _ => Self::Opaque,
        }
    }

    /// Decodes a value, unless filters could not compare it safely.
    pub fn value(&self, encoding: Encoding, raw: &[u8]) -> Option<Value> {
        let text = |collation| Some(Value::text(std::str::from_utf8(raw).ok()?, collation));
        match encoding {
            Encoding::Integer(width) => {
                let (number, top_bit) = (i128::from(little_endian(raw)), raw.last()? & 0x80 != 0);
                match self {
                    Self::Signed if top_bit => Some(Value::Int(number - (1 << (8 * width)))),
                    Self::Signed | Self::Unsigned => Some(Value::Int(number)),
                    Self::Undeclared if !top_bit => Some(Value::Int(number)),
                    _ => None,
                }
            }
            Encoding::String(_) if raw.len() <= MAX_TEXT => match *self {
                Self::Utf8(collation) => text(collation),
                Self::Ascii(collation) if raw.is_ascii() => text(collation),
                Self::Undeclared if raw.iter().all(|byte| matches!(byte, b' '..=b'~')) => text(Collation::Unknown),
                _ => None,
            },
            Encoding::Enum(_) => {
                let Self::Members(members) = self else { return None };
                let place = usize::try_from(little_endian(raw)).ok()?.checked_sub(1)?;
                Some(Value::text(members.get(place)?, Collation::Member))
            }
            _ if !matches!(self, Self::Packed | Self::Undeclared) => None,
            Encoding::Date => packed::date(raw),
            Encoding::DateTime(_) => packed::datetime(raw),
            Encoding::Decimal(digits, _) => packed::whole_decimal(raw, digits),
            _ => None,
        }
    }
}

/// From `enum('a','b')`, unless a member is escaped, or has a `?` for a character that `information_schema` lacks.
fn members(full_type: &str) -> Option<Arc<[String]>> {
    let list = full_type.strip_prefix("enum('")?.strip_suffix("')")?;
    let plain = |member: &str| (!member.contains(['\'', '\\', '?', '\u{fffd}'])).then(|| member.to_owned());
    list.split("','").map(plain).collect()
}
