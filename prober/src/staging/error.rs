//! What can go wrong with the staging database.

/// The result of work on the staging database.
pub type Result<T> = std::result::Result<T, StagingError>;

/// A failure, whose message names the cause and the cure.
#[derive(Debug, thiserror::Error)]
pub enum StagingError {
    #[error("the database URL is wrong: {0}; write it as mysql://USER:PASSWORD@HOST:PORT/SCHEMA")]
    BadUrl(mapping::BadUrl),
    #[error("cannot connect to the database at {server}: {cause}; check the user, password and schema in the URL")]
    Denied { server: String, cause: sqlx::Error },
    #[error(
        "cannot connect to the database at {server}: {cause}; check the host and port in the URL, and that the \
         server is running"
    )]
    Unreachable { server: String, cause: sqlx::Error },
    #[error("another prober is working on {server}; wait for it to end")]
    Locked { server: String },
    #[error("`{schema}` has no tables; check the schema in the database URL, and any --schema")]
    NoTables { schema: String },
    #[error("this account could not undo a mutation, so nothing was changed; GRANT {privileges} ON {schema}.* TO it")]
    Unprivileged { privileges: String, schema: String },
    #[error(
        "the trigger {trigger} has to be set aside while {table} is refilled, and this account could not create it \
         again, so nothing was changed: {cause}; {cure}"
    )]
    Trigger { trigger: String, table: String, cause: String, cure: String },
    #[error("cannot create the undo journal: {cause}; GRANT ALL ON {journal}.* TO this user")]
    CreateJournal { journal: String, cause: sqlx::Error },
    #[error("cannot create the tables of the undo journal {journal}: {cause}")]
    CreateJournalTables { journal: String, cause: sqlx::migrate::MigrateError },
    #[error("cannot open the undo journal {journal}: {cause}; use the prober that wrote it")]
    UnknownJournal { journal: String, cause: sqlx::migrate::MigrateError },
    #[error("cannot save {table} in the undo journal: {cause}")]
    Save { table: String, cause: sqlx::Error },
    #[error(
        "{table} is gone or has lost a column, so nothing was restored; its rows are safe in {copy}. Create it as it \
         was, or give --journal discard"
    )]
    CannotRefill { table: String, copy: String },
    #[error("{table} keeps changing; its rows are safe in {copy}. Stop other writers")]
    KeepsChanging { table: String, copy: String },
    #[error(transparent)]
    Sql(#[from] sqlx::Error),
}
