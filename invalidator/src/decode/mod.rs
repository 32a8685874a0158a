//! Turns events into changes, a transaction at a time. Whatever cannot be read widens; nothing is skipped.
//!
//! The driver frames the events. Their contents are read here, because its row decoder gets several types wrong,
//! panics on others, and knows none of MariaDB's own events.

mod compressed;
mod ddl;
mod rows;
mod statement;
mod tokens;
mod transaction;
mod writes;

use std::collections::HashMap;
use std::io::{self, Read};

use mapping::{Change, Widening};
use mysql_async::binlog::events::{Event, GtidEvent, TransactionPayloadEvent};

use crate::gtid::Gtid;
use crate::schema::Schema;
use crate::server::XaId;
use crate::wire::{Reader, little_endian};
use rows::TableMap;
use statement::Effect;
use transaction::Transaction;

/// The length of an event's header.
pub const HEADER: usize = 19;
/// Prepared XA transactions that we remember. One that was forgotten changes everything when it commits.
const MAX_PREPARED: usize = 256;

/// Event type numbers.
pub mod kind {
    pub const QUERY: u8 = 2;
    pub const ROTATE: u8 = 4;
    pub const FORMAT_DESCRIPTION: u8 = 15;
    pub const XID: u8 = 16;
    pub const EXECUTE_LOAD_QUERY: u8 = 18;
    pub const TABLE_MAP: u8 = 19;
    pub const HEARTBEAT: u8 = 27;
    pub const GTID: u8 = 33;
    pub const ANONYMOUS_GTID: u8 = 34;
    pub const XA_PREPARE: u8 = 38;
    pub const PARTIAL_UPDATE_ROWS: u8 = 39;
    pub const TRANSACTION_PAYLOAD: u8 = 40;
    pub const HEARTBEAT_V2: u8 = 41;
    pub const TAGGED_GTID: u8 = 42;
    pub const MARIADB_GTID: u8 = 162;
    pub const START_ENCRYPTION: u8 = 164;
    pub const COMPRESSED_QUERY: u8 = 165;

    /// Rows written, updated and deleted, in that order: versions 1 and 2, then both again compressed.
    pub const ROWS: [u8; 4] = [23, 30, 166, 169];

    /// Events that write nothing: stop, rotate, a statement's variables and file blocks, formats, heartbeats,
    /// comments, GTID lists, group membership, checkpoints.
    pub const INERT: [u8; 20] = [3, 4, 5, 9, 11, 13, 14, 15, 17, 27, 28, 29, 35, 36, 37, 41, 160, 161, 163, 164];
}

/// A finished transaction.
pub struct Commit {
    pub changes: Vec<Change>,
    /// MySQL's name for it.
    pub gtid: Option<Gtid>,
    /// The id of the XA transaction that it commits.
    pub xa: Option<XaId>,
    /// Whether the schema or the grants must be read again.
    pub alters_schema: bool,
}

/// Collects events into transactions.
pub struct Decoder {
    schema: Schema,
    tables: HashMap<u64, TableMap>,
    open: Option<Transaction>,
    /// XA rows are logged at PREPARE, and take effect at a COMMIT that names only the id.
    prepared: HashMap<XaId, Vec<Change>>,
}

impl Decoder {
    pub fn new(schema: Schema) -> Self {
        Self { schema, tables: HashMap::new(), open: None, prepared: HashMap::new() }
    }

    pub fn is_between_transactions(&self) -> bool {
        self.open.is_none()
    }

    /// Forgets the open transaction, which will be read again.
    pub fn rewind(&mut self) {
        self.open = None;
    }

    /// Takes the schema that follows a DDL, and adds to that DDL's `changes` what only the difference shows.
    pub fn replace_schema(&mut self, schema: Schema, changes: &mut Vec<Change>) {
        ddl::add_difference(&self.schema, &schema, changes);
        self.schema = schema;
    }

    /// Reads one event, and returns the transaction if that was its last.
    pub fn read(&mut self, event: &Event) -> Option<Commit> {
        let kind = event.header().event_type_raw();
        let ends = match kind {
            kind::TAGGED_GTID => {
                let gtid = |event: GtidEvent| Gtid::new(event.sid(), event.tag().map(|tag| tag.as_str()), event.gno());
                self.transaction().gtid = event.read_event().ok().map(gtid);
                false
            }
            kind::TRANSACTION_PAYLOAD => {
                if self.payload(event).is_err() {
                    self.unreadable();
                }
                true
            }
            _ => self.apply(kind, event.data()),
        };
        ends.then(|| {
            self.tables.clear();
            self.open.take().unwrap_or_default().commit(&self.schema)
        })
    }

    fn transaction(&mut self) -> &mut Transaction {
        self.open.get_or_insert_default()
    }

    fn unreadable(&mut self) {
        self.transaction().add(Change::Everything { why: Widening::UNREADABLE_EVENT });
    }

    /// A whole transaction, which MySQL has compressed.
    fn payload(&mut self, event: &Event) -> io::Result<()> {
        compressed::check_payload_header(Reader(event.data())).ok_or(io::ErrorKind::InvalidData)?;
        let payload: TransactionPayloadEvent = event.read_event()?;
        let (mut events, mut ended) = (payload.decompressed()?, false);
        while let Some(event) = next_event(&mut events)? {
            ended = self.apply(event[4], &event[HEADER..]);
        }
        if ended { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    /// Returns whether the event ends its transaction.
    fn apply(&mut self, kind: u8, body: &[u8]) -> bool {
        self.try_apply(kind, Reader(body)).unwrap_or_else(|| {
            self.unreadable();
            !self.transaction().explicit
        })
    }

    fn try_apply(&mut self, kind: u8, mut body: Reader) -> Option<bool> {
        match kind {
            kind::XID => return Some(true),
            kind::QUERY | kind::COMPRESSED_QUERY | kind::EXECUTE_LOAD_QUERY => return self.query(kind, body),
            kind::GTID => {
                let (_flags, uuid, number) = (body.take(1)?, body.take(16)?.try_into().ok()?, body.number(8)?);
                self.transaction().gtid = Some(Gtid::new(uuid, None, number));
            }
            kind::ANONYMOUS_GTID => self.transaction().gtid = None,
            kind::MARIADB_GTID => {
                const STANDALONE: u8 = 1;
                self.transaction().explicit = body.0.get(12)? & STANDALONE == 0;
            }
            kind::TABLE_MAP => {
                let id = body.number(6)?;
                self.tables.remove(&id);
                self.tables.insert(id, TableMap::read(body, &self.schema)?);
            }
            kind::XA_PREPARE => {
                let (one_phase, _format) = (body.number(1)? != 0, body.number(4)?);
                let length = body.size(4)?.checked_add(body.size(4)?)?;
                let id = body.take(length)?.to_vec();
                if !one_phase {
                    let held = std::mem::take(self.transaction()).commit(&self.schema).changes;
                    if self.prepared.len() == MAX_PREPARED {
                        self.prepared.clear();
                    }
                    self.prepared.insert(id, held);
                }
                return Some(true);
            }
            _ if kind::INERT.contains(&kind) => {}
            _ => {
                let form = rows::Form::of(kind)?;
                let table = self.tables.get(&body.number(6)?)?;
                table.read_rows(form, body, self.open.get_or_insert_default());
            }
        }
        Some(false)
    }

    fn query(&mut self, kind: u8, body: Reader) -> Option<bool> {
        let effect = statement::read(kind, body, &self.schema)?;
        let transaction = self.open.get_or_insert_default();
        match effect {
            Effect::Begin => transaction.explicit = true,
            Effect::End => return Some(true),
            Effect::XaEnd { id, commits } => {
                let held = self.prepared.remove(&id);
                if commits {
                    let unknown = || vec![Change::Everything { why: Widening::XA_PREPARED_EARLIER }];
                    held.unwrap_or_else(unknown).into_iter().for_each(|change| transaction.add(change));
                    transaction.xa = Some(id);
                }
                return Some(true);
            }
            Effect::Writes { changes, alters_schema } => {
                changes.into_iter().for_each(|change| transaction.add(change));
                transaction.alters_schema |= alters_schema;
            }
        }
        Some(!transaction.explicit)
    }
}

/// One whole event, header included; `None` at a clean end.
pub fn next_event(input: &mut impl Read) -> io::Result<Option<Vec<u8>>> {
    let mut event = Vec::new();
    if input.take(HEADER as u64).read_to_end(&mut event)? == 0 {
        return Ok(None);
    }
    let size = event.get(9..13).map_or(0, little_endian).max(HEADER as u64);
    input.take(size - HEADER as u64).read_to_end(&mut event)?;
    if event.get(9..13).map(little_endian) != Some(size) || event.len() as u64 != size {
        return Err(io::Error::other("it ends in the middle of an event"));
    }
    Ok(Some(event))
}
