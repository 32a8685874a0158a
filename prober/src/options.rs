//! The flags of the prober's commands.

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use mapping::Pattern;

use crate::{discovery, error::RunError};

/// The flags that every command on the staging database takes.
#[derive(clap::Args)]
pub struct Database {
    /// The staging database, never the live one: mysql://USER:PASSWORD@HOST:PORT/SCHEMA
    #[arg(long = "database", value_name = "URL", env = "PROBER_DATABASE", hide_env_values = true)]
    pub(crate) url: String,
    /// What to do with the journal of a run that was killed, even if the data has changed since
    #[arg(long, value_name = "ACTION")]
    pub(crate) journal: Option<JournalChoice>,
}

/// What to do with the journal of a run that was killed.
#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum JournalChoice {
    /// Put back the rows from before that run
    Apply,
    /// Keep the rows as they are now
    Discard,
}

/// The flags of a run, which `map` and `check` share.
#[derive(clap::Args)]
pub(crate) struct Probing {
    /// The staging application, such as http://127.0.0.1:8001
    #[arg(long, value_name = "URL")]
    pub(crate) origin: Option<String>,
    /// Another schema that the application reads, and the name that the mapping is to give it
    #[arg(long = "schema", value_name = "ALIAS=NAME")]
    pub(crate) schemas: Vec<String>,
    /// A TOML file that describes the login form, to map personal pages too
    #[arg(long, value_name = "FILE")]
    pub(crate) login: Option<PathBuf>,
    /// The Host header to send, where staging answers to a name; repeat it to map several sites
    #[arg(long = "host", value_name = "NAME")]
    pub(crate) hosts: Vec<String>,
    /// A header for every request, such as staging's Authorization
    #[arg(
        long = "header",
        value_name = "NAME: VALUE",
        env = "PROBER_HEADERS",
        hide_env_values = true,
        value_delimiter = '\n'
    )]
    pub(crate) headers: Vec<String>,
    /// A shell command that empties the application's own cache; it runs after each mutation and each restore
    #[arg(long, value_name = "COMMAND")]
    pub(crate) reset: Option<String>,
    /// Share pages that independent anonymous visitors saw alike, even if marked private or no-cache
    #[arg(long)]
    pub(crate) share_verified: bool,
    /// Share pages that give every stranger a blank session or a form token
    #[arg(long)]
    pub(crate) share_forms: bool,
    /// Share pages that set this cookie, and give up what it is for, such as "recently viewed"
    #[arg(long = "drop-cookie", value_name = "NAME", requires = "share_forms")]
    pub(crate) dropped_cookies: Vec<String>,
    /// Share one render of a route whose pages are in random order; give the route or one of its URLs
    #[arg(long = "share-random", value_name = "ROUTE")]
    pub(crate) random_routes: Vec<String>,
    /// Make no mutation after this long, such as 10m; what is untested by then counts as a dependency, and the next run goes on from there
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub(crate) time_limit: Option<Duration>,
    /// How many pages a probe fetches at a time, from 1 to 64; staging's number of workers is best
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=64))]
    pub(crate) parallel: u8,
    /// Go on even if the database looks live
    #[arg(long)]
    pub(crate) force: bool,
    /// Change the database without asking
    #[arg(long)]
    pub(crate) yes: bool,
    #[command(flatten)]
    pub(crate) sources: discovery::Sources,
}

impl Probing {
    /// Whether `--share-random` names a route.
    pub fn is_random(&self, route: &Pattern) -> bool {
        self.random_routes.iter().any(|given| names(given, route))
    }

    /// Fails if a `--share-random` names none of the routes.
    pub fn check_random_routes<'a>(&self, routes: impl Iterator<Item = &'a Pattern> + Clone) -> Result<(), RunError> {
        match self.random_routes.iter().find(|given| !routes.clone().any(|route| names(given, route))) {
            Some(given) => Err(RunError::NoRandomRoute(given.clone())),
            None => Ok(()),
        }
    }

    /// The real name of each `--schema`, by its alias.
    pub fn aliases(&self) -> Result<BTreeMap<String, String>, RunError> {
        let split = |text: &String| {
            let (alias, name) = text.split_once('=').unwrap_or((text, text));
            if alias.is_empty() || name.is_empty() {
                return Err(RunError::BadAlias);
            }
            Ok((alias.to_lowercase(), name.to_owned()))
        };
        self.schemas.iter().map(split).collect()
    }
}

/// Whether a flag's value is a route, or a URL of it.
fn names(given: &str, route: &Pattern) -> bool {
    route.as_str() == given || (!given.contains('{') && route.matches(given).is_some())
}

/// The flags of `prober map`.
#[derive(clap::Args)]
pub struct MapOptions {
    #[command(flatten)]
    pub(crate) database: Database,
    /// Where to write the mapping
    #[arg(long, value_name = "FILE", default_value = "mapping.json")]
    pub(crate) output: PathBuf,
    /// Show the routes, the mutations and what a run would cost, and change nothing
    #[arg(long)]
    pub(crate) dry_run: bool,
    #[command(flatten)]
    pub(crate) probing: Probing,
}

/// The flags of `prober check`.
#[derive(clap::Args)]
pub struct CheckOptions {
    #[command(flatten)]
    pub(crate) database: Database,
    /// The mapping to check
    #[arg(long, value_name = "FILE", default_value = "mapping.json")]
    pub(crate) mapping: PathBuf,
    #[command(flatten)]
    pub(crate) probing: Probing,
}

/// The flags of `prober report`.
#[derive(clap::Args)]
pub struct ReportOptions {
    /// The mapping to describe
    #[arg(long, value_name = "FILE", default_value = "mapping.json")]
    pub(crate) mapping: PathBuf,
    /// Where to write the page
    #[arg(long, value_name = "FILE", default_value = "report.html")]
    pub(crate) output: PathBuf,
}

/// The flags of `prober copy`.
#[derive(clap::Args)]
pub struct CopyOptions {
    /// The database to copy, which is only read: mysql://USER:PASSWORD@HOST:PORT/SCHEMA
    #[arg(long, value_name = "URL", env = "ROWFRESH_DATABASE", hide_env_values = true)]
    pub(crate) database: String,
    /// Another schema to copy too
    #[arg(long = "schema", value_name = "NAME")]
    pub(crate) schemas: Vec<String>,
    /// The copy's port on 127.0.0.1
    #[arg(long, default_value_t = 3310)]
    pub(crate) port: u16,
}
