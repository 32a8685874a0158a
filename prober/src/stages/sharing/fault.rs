//! The reasons for which a route is not stored.

/// Why an audience's pages of a route cannot be stored. Each message completes the words "without a login, it".
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("answers with status {0}")]
    Status(u16),
    #[error("sets a cookie")]
    SetsCookie,
    #[error("holds a token that is new for each visitor")]
    Token,
    #[error("differs between requests with no write")]
    Unsteady,
    #[error("reads {0}, which was not probed; give --schema")]
    Elsewhere(String),
}
