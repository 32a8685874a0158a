//! MariaDB's compressed events, and MySQL's compressed transactions.

use std::io::Read;

use crate::wire::{Reader, big_endian};

/// The most that one event may unpack to.
const MAX_UNPACKED: u64 = 64 << 20;

/// Unpacks MariaDB's form: a flag byte, the length in as many bytes as that says, then zlib.
pub fn inflate(mut body: Reader) -> Option<Vec<u8>> {
    let width = body.size(1)? & 7;
    let length = Some(big_endian(body.take(width)?)).filter(|length| *length <= MAX_UNPACKED)?;
    let mut plain = Vec::new();
    flate2::read::ZlibDecoder::new(body.0).take(length).read_to_end(&mut plain).ok()?;
    (plain.len() as u64 == length).then_some(plain)
}

/// Checks the header of MySQL's transaction payload, since the driver panics on a malformed one. The header is a list
/// of fields, each with a type, a length and a value.
pub fn check_payload_header(mut body: Reader) -> Option<()> {
    const END: u64 = 0;
    const SIZE: u64 = 1;
    const ALGORITHM: u64 = 2;
    const UNPACKED_SIZE: u64 = 3;
    const ZSTD: u64 = 0;
    const UNCOMPRESSED: u64 = 255;
    loop {
        let field = body.packed()?;
        if field == END {
            return Some(());
        }
        let mut value = Reader(body.packed_counted()?);
        let is_valid = match field {
            SIZE | UNPACKED_SIZE => value.packed().is_some() && value.0.is_empty(),
            ALGORITHM => matches!(value.packed(), Some(ZSTD | UNCOMPRESSED)) && value.0.is_empty(),
            other => u8::try_from(other).is_ok(),
        };
        is_valid.then_some(())?;
    }
}

#[test]
fn a_field_whose_type_the_driver_cannot_hold_is_refused() {
    assert!(check_payload_header(Reader(b"\x09\x01\x07\x00")).is_some());
    assert!(check_payload_header(Reader(b"\xfe\0\0\0\0\x01\0\0\0\x01\x07\x00")).is_none());
}
