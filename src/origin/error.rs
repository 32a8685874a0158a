//! Why the origin gave no answer.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("too many requests await it")]
    Busy,
    #[error("it was silent for too long")]
    TimedOut,
    #[error("none of its servers takes a connection")]
    Unreachable,
    #[error("the visitor's upload broke off")]
    UploadBroke,
    #[error("{0}")]
    Failed(String),
}

impl Error {
    pub fn failed(cause: impl std::fmt::Display) -> Self {
        Self::Failed(format!("{cause:#}"))
    }
}

/// The failure of a body that the origin was sending.
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::TimedOut { Self::TimedOut } else { Self::failed(error) }
    }
}

/// The panic of a task that was talking to the origin.
impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::failed(error)
    }
}
