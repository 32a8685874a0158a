//! Changes from a binlog file, with no server to ask.

use std::io::Read;

use mapping::{Change, Schemas};
use mysql_async::binlog::BinlogChecksumAlg::BINLOG_CHECKSUM_ALG_OFF;
use mysql_async::binlog::BinlogVersion;
use mysql_async::binlog::events::{Event, FormatDescriptionEvent};

use crate::decode::{self, Decoder, kind};
use crate::error::Error;
use crate::schema::Schema;

/// Reads a binlog file, and passes each transaction's changes to `each`. Columns that the file does not
/// name are `@1`, `@2` and so on.
pub fn read_file(mut input: impl Read, schemas: &Schemas, mut each: impl FnMut(Vec<Change>)) -> Result<(), Error> {
    let broken = |error: std::io::Error| Error::File(error.to_string());
    let mut magic = [0; 4];
    if input.read_exact(&mut magic).is_err() || magic != *b"\xfebin" {
        return Err(Error::File("it does not begin as one; give a plain file such as binlog.000001".into()));
    }
    let mut decoder = Decoder::new(Schema::offline(schemas));
    let mut format = FormatDescriptionEvent::new(BinlogVersion::Version4);
    while let Some(bytes) = decode::next_event(&mut input).map_err(broken)? {
        // The driver panics on an event that has no room for its checksum.
        let has_checksum = !matches!(format.footer().get_checksum_alg(), Ok(None | Some(BINLOG_CHECKSUM_ALG_OFF)));
        if has_checksum && bytes.len() < decode::HEADER + 4 {
            return Err(Error::File("an event is too short".into()));
        }
        let event = Event::read(&format, &bytes[..]).map_err(broken)?;
        match event.header().event_type_raw() {
            kind::FORMAT_DESCRIPTION => {
                let read = event.read_event::<FormatDescriptionEvent>().map_err(broken)?;
                format = read.into_owned().with_footer(event.footer());
            }
            kind::START_ENCRYPTION => return Err(Error::File("it is encrypted; tail the server instead".into())),
            _ => decoder.read(&event).into_iter().map(|c| c.changes).filter(|c| !c.is_empty()).for_each(&mut each),
        }
    }
    Ok(())
}
