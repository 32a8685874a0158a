//! What can go wrong, each with its cure. No message holds a password.

use std::fmt;
use std::time::Duration;

// The servers' error numbers.
pub const SCHEMA_ACCESS_DENIED: u16 = 1044;
pub const ACCESS_DENIED: u16 = 1045;
pub const UNKNOWN_SCHEMA: u16 = 1049;
pub const PRIVILEGE_NEEDED: u16 = 1227;
const BINLOG_UNREADABLE: u16 = 1236;
pub const ACCESS_DENIED_NO_PASSWORD: u16 = 1698;
pub const SECURE_TRANSPORT_REQUIRED: u16 = 3159;
const SAME_SERVER_ID: u16 = 4052;

/// Why a binlog cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The URL is malformed, or names a file that cannot be read.
    #[error("the database URL is wrong: {0}; write it as mysql://user:password@host:3306/schema")]
    Url(String),
    /// No connection could be opened.
    #[error("cannot connect to the database at {address}: {cause}; {cure}")]
    Connect {
        /// The host and port, or the socket.
        address: String,
        /// What the server or the system said.
        cause: String,
        /// What the operator can do.
        cure: &'static str,
    },
    /// Settings or grants would make the binlog miss writes.
    #[error("the database is not ready for rowfresh:{}", .0.iter().map(|p| format!("\n- {p}")).collect::<String>())]
    Unfit(Vec<Problem>),
    /// A statement or the connection failed.
    #[error("the database said: {0}")]
    Database(String),
    /// The server sent nothing for this long.
    #[error("the database has not answered for {0:?}")]
    Silent(Duration),
    /// [`Invalidator::sync`](crate::Invalidator::sync) gave up after this long.
    #[error("the binlog stream did not catch up within {0:?}")]
    Behind(Duration),
    /// The stream cannot resume, so some writes are unknown.
    #[error("the binlog does not go on from where it was: {0}")]
    PositionLost(String),
    /// The server ended the stream in favour of another reader with the same id.
    #[error("another replica has the same server id; give each rowfresh its own `server_id`, or set none")]
    DuplicateServerId,
    /// A file is no binlog, or is damaged or encrypted.
    #[error("not a readable binlog: {0}")]
    File(String),
}

/// A setting or grant that stands in the way.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Problem {
    /// What is wrong.
    pub what: String,
    /// The statement or setting that mends it.
    pub cure: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}. Cure: {}", self.what, self.cure)
    }
}

impl From<mysql_async::Error> for Error {
    fn from(error: mysql_async::Error) -> Self {
        match code(&error) {
            Some(SAME_SERVER_ID) => Self::DuplicateServerId,
            // MySQL has no number of its own for a duplicate id.
            Some(BINLOG_UNREADABLE) if cause(&error).contains("same server_uuid") => Self::DuplicateServerId,
            Some(BINLOG_UNREADABLE) => Self::PositionLost(cause(&error)),
            _ => Self::Database(cause(&error)),
        }
    }
}

impl From<mapping::BadUrl> for Error {
    fn from(error: mapping::BadUrl) -> Self {
        Self::Url(error.to_string())
    }
}

/// Awaits an exchange with the server, and fails with [`Error::Silent`] after `limit`.
pub async fn within<T>(limit: Duration, exchange: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    tokio::time::timeout(limit, exchange).await.map_err(|_| Error::Silent(limit))?
}

/// The server's error number, if the error is the server's.
pub fn code(error: &mysql_async::Error) -> Option<u16> {
    match error {
        mysql_async::Error::Server(error) => Some(error.code),
        _ => None,
    }
}

/// The innermost message: the driver wraps each in several layers of prefixes.
pub fn cause(error: &mysql_async::Error) -> String {
    if let mysql_async::Error::Server(error) = error {
        return error.message.clone();
    }
    let chain = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
    chain.last().map(ToString::to_string).unwrap_or_default()
}

#[test]
fn mysqls_duplicate_server_id_is_no_lost_position() {
    let error = |message: &str| {
        let (message, state) = (message.into(), "HY000".into());
        Error::from(mysql_async::Error::Server(mysql_async::ServerError { code: 1236, message, state }))
    };
    let duplicate = "A replica with the same server_uuid/server_id as this replica has connected to the source";
    assert!(matches!(error(duplicate), Error::DuplicateServerId));
    assert!(matches!(error("Could not find first log file name in binary log index file"), Error::PositionLost(_)));
}
