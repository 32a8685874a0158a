//! What the two sides agree on when a connection opens. Credentials are stepped over, never kept.

use invalidator::Reader;
use mysql_async::consts::{CapabilityFlags as Flags, MariadbCapabilities};

use super::wire::{HEADER_LENGTH, payload_length};
use crate::{statement::Session, tap::event::Unreadable};

/// The packet with which a client asks for TLS is a login cut short after its fixed fields.
pub const TLS_REQUEST_LENGTH: usize = HEADER_LENGTH + 32;

/// The capabilities that one side offers, or that both have.
#[derive(Clone, Copy, Default)]
pub struct Capabilities {
    common: u32,
    /// MariaDB keeps its own in bytes that MySQL leaves zero.
    mariadb: u32,
}

impl Capabilities {
    pub fn has(self, flag: Flags) -> bool {
        self.common & flag.bits() != 0
    }

    /// Whether MariaDB may leave out the columns of a prepared statement's result.
    pub fn caches_metadata(self) -> bool {
        self.mariadb & MariadbCapabilities::MARIADB_CLIENT_CACHE_METADATA.bits() != 0
    }
}

/// Whether the first [`TLS_REQUEST_LENGTH`] bytes that a client sends ask for TLS.
pub fn is_tls_request(start: &[u8]) -> bool {
    let flags = start.get(HEADER_LENGTH..TLS_REQUEST_LENGTH).and_then(|fields| Reader(fields).number(4));
    flags.is_some_and(|flags| flags as u32 & Flags::CLIENT_SSL.bits() != 0)
        && HEADER_LENGTH + payload_length(start) == TLS_REQUEST_LENGTH
}

/// The capabilities that the server offers.
pub fn greeting(message: &[u8]) -> Option<Capabilities> {
    let mut message = Reader(message.strip_prefix(&[10])?);
    message.until_nul()?;
    message.take(13)?;
    let low = message.number(2)?;
    message.take(3)?;
    let high = message.number(2)?;
    message.take(7)?;
    Some(Capabilities { common: (low | high << 16) as u32, mariadb: message.number(4)? as u32 })
}

/// The capabilities in force, and the session that the client asks for. `decrypted` is whether the relay has ended TLS.
pub fn login(message: &[u8], offered: Capabilities, decrypted: bool) -> Result<(Capabilities, Session), Unreadable> {
    let mut message = Reader(message);
    let mut fixed = || {
        let (common, _, collation, _) = (message.number(4)?, message.take(4)?, message.number(1)?, message.take(19)?);
        Some((Capabilities { common: common as u32, mariadb: message.number(4)? as u32 }, collation as u16))
    };
    let (asked, collation) = fixed().ok_or(Unreadable::Protocol)?;
    let agreed = Capabilities { common: asked.common & offered.common, mariadb: asked.mariadb & offered.mariadb };
    if asked.has(Flags::CLIENT_SSL) && !decrypted {
        return Err(Unreadable::Tls);
    } else if agreed.has(Flags::CLIENT_COMPRESS | Flags::CLIENT_ZSTD_COMPRESSION_ALGORITHM) {
        return Err(Unreadable::Compression);
    } else if !agreed.has(Flags::CLIENT_PROTOCOL_41) || agreed.has(Flags::CLIENT_OPTIONAL_RESULTSET_METADATA) {
        return Err(Unreadable::Protocol);
    }
    let counted = agreed.has(Flags::CLIENT_PLUGIN_AUTH_LENENC_CLIENT_DATA);
    skip_credentials(&mut message, counted).ok_or(Unreadable::Protocol)?;
    let schema = message.until_nul().filter(|_| agreed.has(Flags::CLIENT_CONNECT_WITH_DB)).unwrap_or_default();
    Ok((agreed, session(schema, collation)))
}

/// The session that a COM_CHANGE_USER asks for.
pub fn change_user(mut message: Reader, collation: u16) -> Option<Session> {
    skip_credentials(&mut message, false)?;
    Some(session(message.until_nul()?, message.number(2).map_or(collation, |collation| collation as u16)))
}

fn skip_credentials(message: &mut Reader, counted: bool) -> Option<()> {
    message.until_nul()?;
    let length = if counted { message.packed() } else { message.number(1) }?;
    message.take(length.try_into().ok()?).map(drop)
}

/// A session in which nothing has been set.
pub fn session(schema: &[u8], collation: u16) -> Session {
    Session { schema: String::from_utf8_lossy(schema).into(), collation, ..Session::default() }
}
