//! Why a tap cannot start.

use std::{io, path::PathBuf};

/// A setting that the tap cannot work with.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The database's URL names a Unix socket.
    #[error("the tap reaches the database over TCP; give --database a host and a port")]
    DatabaseSocket,
    /// The tap has a certificate of its own, and would not verify the database's.
    #[error(
        "clients that verify the tap's certificate would be relayed to a database that nobody has verified; add \
         ?ssl-mode=verify_ca&ssl-ca=FILE to --database"
    )]
    UnverifiedDatabase,
    /// A certificate or key could not be made or used.
    #[error("cannot set up the tap's TLS: {0}")]
    Tls(Box<dyn std::error::Error + Send + Sync>),
    /// Another tap answers on the control socket.
    #[error("another tap is running on {0}; stop it, or give --control another path")]
    ControlInUse(PathBuf),
    /// Something other than a socket is at the control socket's path.
    #[error("{0} exists and is not a socket; give --control another path")]
    ControlNotSocket(PathBuf),
    /// The control socket could not be made.
    #[error("cannot listen on {0}: {1}; give --control a short path in a folder that this user can write to")]
    Control(PathBuf, io::Error),
}

impl Error {
    pub(super) fn tls(cause: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::Tls(cause.into())
    }
}
