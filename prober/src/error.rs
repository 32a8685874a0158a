//! Why a run ends without a mapping.

use std::process::ExitStatus;

use crate::{
    discovery::DiscoveryError,
    login::LoginError,
    staging::{error::StagingError, journal::foreign_changes::ForeignChange, preflight::SignOfLife},
    visitor::VisitError,
};

/// The result of a run, or of one of its stages.
pub type Result<T> = std::result::Result<T, RunError>;

/// A failure, whose message names the cause and the cure.
#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error("give --origin, such as http://127.0.0.1:8001")]
    NoOrigin,
    #[error("write --schema as ALIAS=NAME, or as NAME alone")]
    BadAlias,
    #[error("nothing was changed; answer yes, or give --yes")]
    NotConfirmed,
    #[error("`{schemas}` looks live: {sign}. If it is a staging copy all the same, give --force")]
    LooksLive { schemas: String, sign: SignOfLife },
    #[error(
        "nothing was changed, since the journal would overwrite changes to {} of its tables. If staging has been \
         refreshed, give --journal discard; to put back the rows from before that run, give --journal apply",
        .0.len()
    )]
    ForeignChanges(Vec<ForeignChange>),
    /// It has the routes, each with the reason.
    #[error(
        "no page can be stored; the table says why. If it shows only errors, check --origin, --host, --header and the URLs"
    )]
    NothingStorable(Vec<mapping::Route>),
    #[error("--share-random {0} names no route; give one as `prober map --dry-run` lists it, or one of its URLs")]
    NoRandomRoute(String),
    #[error("no page reads this database; check that the origin uses it, and if it caches data give --reset")]
    NoReads,
    #[error("the --reset command failed ({0}); correct it")]
    Reset(ExitStatus),
    #[error("interrupted")]
    Interrupted,
    #[error("terminated")]
    Terminated,
    #[error("staging may still be changed; run `prober restore --database URL`")]
    NotRestored(#[source] StagingError),
    #[error(transparent)]
    Staging(#[from] StagingError),
    #[error(transparent)]
    Visit(#[from] VisitError),
    #[error(transparent)]
    Login(#[from] LoginError),
    #[error(transparent)]
    Discovery(#[from] DiscoveryError),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl From<sqlx::Error> for RunError {
    fn from(error: sqlx::Error) -> Self {
        Self::Staging(error.into())
    }
}
