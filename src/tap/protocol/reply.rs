//! Follows the server's answer to one command, to its end.

use invalidator::Reader;
use mysql_async::consts::{CapabilityFlags, StatusFlags};

use super::{handshake::Capabilities, rows::Rows, wire::Message};
use crate::statement::Digest;

/// What the next message from the server is.
#[derive(Clone, Copy)]
pub enum Expect {
    /// An OK, or the column count of a result.
    Result,
    Columns(u64),
    EndOfColumns,
    Rows,
    Prepared,
    /// So many messages of no interest, and then the end.
    Skip(u64),
    /// The exchanges of authentication, up to an OK.
    Login,
}

/// What one message of an answer means for the connection.
pub enum Step {
    /// The answer goes on.
    More,
    /// The client now sends a file.
    Upload,
    /// The server has named a prepared statement. Unless `done`, descriptions of its columns follow.
    Prepared { id: u32, parameters: usize, done: bool },
    /// The answer has ended.
    Done { status: Option<StatusFlags>, digest: Option<Digest> },
    /// The answer has ended in an error.
    Failed,
}

/// An answer that has not ended yet.
pub struct Reply {
    pub expect: Expect,
    /// `None` if nobody wants a digest, or there can be none.
    pub rows: Option<Rows>,
}

fn status(mut message: Reader) -> Option<StatusFlags> {
    Some(StatusFlags::from_bits_truncate(message.number(2)? as u16))
}

fn ok_status(message: &[u8]) -> Option<StatusFlags> {
    let mut message = Reader(message.get(1..)?);
    message.packed()?;
    message.packed()?;
    status(message)
}

fn eof_status(message: &[u8]) -> Option<StatusFlags> {
    status(Reader(message.strip_prefix(&[0xfe])?.get(2..)?))
}

impl Reply {
    /// `None` if the message cannot be what the protocol has next.
    pub fn step(&mut self, Message { bytes, whole }: Message, capabilities: Capabilities) -> Option<Step> {
        let eofs = !capabilities.has(CapabilityFlags::CLIENT_DEPRECATE_EOF);
        let after_columns = if eofs { Expect::EndOfColumns } else { Expect::Rows };
        self.expect = match (self.expect, bytes) {
            // MariaDB reports progress as error 65535.
            (_, [0xff, 0xff, 0xff, ..]) => self.expect,
            (_, [0xff, ..]) => return Some(Step::Failed),
            (Expect::Result | Expect::Login, [0, ..]) => {
                self.rows = None;
                return Some(self.end(ok_status(bytes)?));
            }
            (Expect::Login, _) => Expect::Login,
            (Expect::Result, [0xfb, ..]) => return Some(Step::Upload),
            (Expect::Result, _) => {
                let mut message = Reader(bytes);
                let columns = message.packed().filter(|columns| *columns > 0)?;
                let omitted = capabilities.caches_metadata() && message.number(1)? == 0;
                if omitted { after_columns } else { Expect::Columns(columns) }
            }
            (Expect::Columns(1), _) => after_columns,
            (Expect::Columns(left), _) => Expect::Columns(left - 1),
            (Expect::EndOfColumns, _) => match eof_status(bytes)? {
                status if status.contains(StatusFlags::SERVER_STATUS_CURSOR_EXISTS) => return Some(self.end(status)),
                _ => Expect::Rows,
            },
            // A row that starts with this byte has 16 MiB or more, and so is not whole.
            (Expect::Rows, [0xfe, ..]) if whole => {
                return Some(self.end(if eofs { eof_status(bytes) } else { ok_status(bytes) }?));
            }
            (Expect::Rows, _) => {
                match &mut self.rows {
                    Some(rows) if whole => rows.push(bytes),
                    _ => self.rows = None,
                }
                Expect::Rows
            }
            (Expect::Prepared, _) => {
                let mut message = Reader(bytes.strip_prefix(&[0])?);
                let (id, columns, parameters) = (message.number(4)? as u32, message.number(2)?, message.number(2)?);
                let left = [columns, parameters].iter().map(|count| count + u64::from(eofs && *count > 0)).sum();
                self.expect = Expect::Skip(left);
                return Some(Step::Prepared { id, parameters: parameters as usize, done: left == 0 });
            }
            (Expect::Skip(0 | 1), _) => return Some(Step::Done { status: None, digest: None }),
            (Expect::Skip(left), _) => Expect::Skip(left - 1),
        };
        Some(Step::More)
    }

    fn end(&mut self, status: StatusFlags) -> Step {
        let rows = self.rows.take().filter(|_| !status.contains(StatusFlags::SERVER_STATUS_CURSOR_EXISTS));
        if status.contains(StatusFlags::SERVER_MORE_RESULTS_EXISTS) {
            self.expect = Expect::Result;
            return Step::More;
        }
        Step::Done { status: Some(status), digest: rows.map(Rows::digest) }
    }
}
