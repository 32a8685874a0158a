//! A result's digest. It is made of rows as they stand on the wire, so a check puts the driver's rows back in that form.

use mysql_async::{Row, Value};
use sha2::{Digest as _, Sha256};

use super::parameters::integer_width;
use crate::statement::Digest;

/// Digests rows, for the tap and for a check alike.
#[derive(Default)]
pub struct Rows(Sha256);

impl Rows {
    /// Adds the next row.
    pub fn push(&mut self, row: &[u8]) {
        self.0.update((row.len() as u64).to_le_bytes());
        self.0.update(row);
    }

    /// The digest of all the rows.
    pub fn digest(self) -> Digest {
        self.0.finalize().into()
    }
}

fn push_counted(wire: &mut Vec<u8>, bytes: &[u8]) {
    let (mark, width): (&[u8], _) = match bytes.len() {
        ..251 => (&[], 1),
        251..0x1_0000 => (&[0xfc], 2),
        0x1_0000..0x100_0000 => (&[0xfd], 3),
        _ => (&[0xfe], 8),
    };
    wire.extend([mark, &(bytes.len() as u64).to_le_bytes()[..width], bytes].concat());
}

/// A row as the text protocol sent it.
pub fn text(row: Row) -> Vec<u8> {
    let mut wire = Vec::new();
    for value in row.unwrap() {
        match value {
            Value::Bytes(bytes) => push_counted(&mut wire, &bytes),
            _ => wire.push(0xfb),
        }
    }
    wire
}

/// A row as the binary protocol sent it.
pub fn binary(row: Row) -> Vec<u8> {
    let columns = row.columns();
    let mut wire = vec![0; 1 + (columns.len() + 9) / 8];
    // A date or time is cut to the shortest of its lengths that loses only zeros.
    let shortest = |wire: &mut Vec<u8>, bytes: Vec<u8>, lengths: &[usize]| {
        let length = lengths.iter().copied().find(|length| bytes[*length..].iter().all(|byte| *byte == 0));
        push_counted(wire, &bytes[..length.unwrap_or(bytes.len())]);
    };
    for (at, value) in row.unwrap().into_iter().enumerate() {
        let width = integer_width(columns[at].column_type()).unwrap_or(8);
        match value {
            Value::NULL => wire[1 + (at + 2) / 8] |= 1 << ((at + 2) % 8),
            Value::Bytes(bytes) => push_counted(&mut wire, &bytes),
            Value::Int(number) => wire.extend(&number.to_le_bytes()[..width]),
            Value::UInt(number) => wire.extend(&number.to_le_bytes()[..width]),
            Value::Float(number) => wire.extend(number.to_le_bytes()),
            Value::Double(number) => wire.extend(number.to_le_bytes()),
            Value::Date(year, month, day, hour, minute, second, micros) => {
                let bytes = [&year.to_le_bytes()[..], &[month, day, hour, minute, second], &micros.to_le_bytes()];
                shortest(&mut wire, bytes.concat(), &[0, 4, 7]);
            }
            Value::Time(negative, days, hour, minute, second, micros) => {
                let bytes =
                    [&[negative.into()][..], &days.to_le_bytes(), &[hour, minute, second], &micros.to_le_bytes()];
                shortest(&mut wire, bytes.concat(), &[0, 8]);
            }
        }
    }
    wire
}
