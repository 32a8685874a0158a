//! The settings of `rowfresh serve`: one TOML file, with flags laid over it.

mod flags;
mod parts;
mod reload;
mod tables;
mod tap;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, bail};
use bytesize::ByteSize;

use inputs::files::{parse_toml, read, read_secret};
use serde::Deserialize;

pub(crate) use self::tap::TapPlace;
pub use self::{
    flags::Flags,
    tables::{Health, Limits, Tls},
    tap::TapTls,
};
use crate::{eviction, front, message::coding::Coding, prefetching};
pub use crate::{
    message::forwarded::Networks,
    site::{DependRule, IgnoreRule, RouteRule, VaryRule},
};

/// The settings of one server. Each field is the key of its name, and `docs/configuration.md` has the defaults.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// Where visitors connect.
    pub listen: Option<String>,
    /// Where they connect with TLS.
    pub tls: Option<Tls>,
    /// The URLs of the application's servers.
    #[serde(deserialize_with = "tables::one_or_many")]
    pub origin: Vec<String>,
    /// A PEM file of the authorities that vouch for an `https` origin.
    pub origin_ca: Option<PathBuf>,
    /// How the origin's servers are checked.
    pub health: Health,
    /// The bounds on requests, connections and fills.
    pub limits: Limits,
    /// The peers whose forwarding headers are believed.
    pub trusted_proxies: Networks,
    /// The clients that may send a PURGE.
    pub purge_from: Networks,
    /// A cache or CDN in front of us.
    pub front: Option<front::Settings>,
    /// Whether hits are only measured, and every visitor is answered by the origin.
    pub shadow: bool,
    /// A file that gets a line for each request.
    pub access_log: Option<PathBuf>,
    /// The form of the log on standard error.
    pub log_format: LogFormat,
    /// The database's URL.
    pub database: Option<String>,
    /// A file that holds that URL.
    pub database_file: Option<PathBuf>,
    /// A PEM file of the authorities that vouch for the database.
    pub database_ca: Option<PathBuf>,
    /// The file that `prober map` wrote.
    pub mapping: Option<PathBuf>,
    /// The admin port's address, or `off`.
    pub admin: Option<String>,
    /// A file that holds the admin port's token.
    pub admin_token_file: Option<PathBuf>,
    /// Where the application connects in place of the database.
    pub tap: Option<String>,
    /// The control socket of a `rowfresh tap` to attach to, in place of `tap`.
    pub tap_control: Option<PathBuf>,
    /// What the tap of `tap` does when the application asks for TLS.
    pub tap_tls: TapTls,
    /// The budget of the tap's checks.
    pub checks: crate::tap::Settings,
    /// The folder in which a clean stop saves the shared pages, for the next start.
    pub state_dir: Option<PathBuf>,
    /// The memory for stored pages.
    pub size: ByteSize,
    /// The largest body that is stored.
    pub max_page_size: ByteSize,
    /// The longest that a page stays fresh when no write drops it.
    #[serde(with = "humantime_serde")]
    pub lifetime: Duration,
    /// The same for a page that is keyed by session.
    #[serde(with = "humantime_serde")]
    pub personal_lifetime: Duration,
    /// The longest lifetime that is guessed from `Last-Modified`.
    #[serde(with = "humantime_serde")]
    pub heuristic_lifetime: Duration,
    /// How long an expired page is served while it is fetched again, if its headers do not say.
    #[serde(with = "humantime_serde")]
    pub stale_while_revalidate: Duration,
    /// How long an expired page stands in for an error, if its headers do not say.
    #[serde(with = "humantime_serde")]
    pub stale_if_error: Duration,
    /// How long a page that a write dropped stands in for an error.
    #[serde(with = "humantime_serde")]
    pub serve_dropped_on_error: Duration,
    /// The codings that are stored, the preferred one first.
    pub compress: Vec<Coding>,
    /// How long the origin may be silent.
    #[serde(deserialize_with = "tables::not_zero")]
    pub origin_timeout: Duration,
    /// How far the binlog stream may fall behind before mapped pages go to the origin.
    #[serde(with = "humantime_serde")]
    pub max_lag: Duration,
    /// How long after a commit the application may still be clearing its own cache.
    #[serde(with = "humantime_serde")]
    pub settle: Duration,
    /// The wait for a commit to become visible, where the server gives no sign of it.
    #[serde(with = "humantime_serde")]
    pub visibility_delay: Option<Duration>,
    /// The rest between two audits. Zero turns them off.
    #[serde(with = "humantime_serde")]
    pub audit_interval: Duration,
    /// The id under which the binlog is read.
    pub server_id: Option<u32>,
    /// The live name of each schema that the mapping knows by an alias.
    pub schemas: BTreeMap<String, String>,
    /// The cookies that carry a login, besides the mapping's.
    pub session_cookies: Vec<String>,
    /// The cookies that the application never reads. Left at its default, it stands for all the well-known ones.
    pub ignored_cookies: Vec<String>,
    /// The same for query parameters.
    pub ignored_parameters: Vec<String>,
    /// Cookies to ignore besides those.
    pub more_ignored_cookies: Vec<String>,
    /// Parameters to ignore besides those.
    pub more_ignored_parameters: Vec<String>,
    /// Whether only the names in the four lists are ignored, and no unknown cookie or parameter gets a trial.
    pub strict: bool,
    /// The hosts that the mapping holds for, besides those that it names.
    pub hosts: Vec<String>,
    /// Headers and cookies that select a page, and that the prober did not find.
    pub vary: Vec<VaryRule>,
    /// More request headers that say nothing of who asks.
    pub ordinary_headers: Vec<String>,
    /// Which pages go when the store is full.
    pub eviction: eviction::Settings,
    /// Which pages are fetched before they are asked for.
    pub prefetch: prefetching::Settings,
    /// Whether writes that have never changed a page go on dropping pages.
    pub learning: crate::store::LiveLearning,
    /// Routes' own lifetimes.
    pub route: Vec<RouteRule>,
    /// Dependencies that the prober did not find.
    pub depend: Vec<DependRule>,
    /// Writes that drop no page.
    pub ignore: Vec<IgnoreRule>,
}

/// The form of the log on standard error.
#[derive(Clone, Copy, Default, PartialEq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    /// Lines for people
    #[default]
    Text,
    /// One JSON object a line
    Json,
}

impl Default for Config {
    fn default() -> Self {
        let names = |text: &str| text.split(' ').map(String::from).collect();
        Self {
            listen: None,
            tls: None,
            origin: Vec::new(),
            origin_ca: None,
            health: Health::default(),
            limits: Limits::default(),
            trusted_proxies: Networks::default(),
            purge_from: Networks::default(),
            front: None,
            shadow: false,
            access_log: None,
            log_format: LogFormat::Text,
            database: None,
            database_file: None,
            database_ca: None,
            mapping: None,
            admin: None,
            admin_token_file: None,
            tap: None,
            tap_control: None,
            tap_tls: TapTls::default(),
            checks: crate::tap::Settings::default(),
            state_dir: None,
            size: ByteSize::mib(256),
            max_page_size: ByteSize::mib(8),
            lifetime: Duration::from_secs(3600),
            personal_lifetime: Duration::from_secs(300),
            heuristic_lifetime: Duration::from_secs(120),
            stale_while_revalidate: Duration::ZERO,
            stale_if_error: Duration::from_secs(10),
            serve_dropped_on_error: Duration::ZERO,
            compress: vec![Coding::Br, Coding::Gzip],
            origin_timeout: Duration::from_secs(60),
            max_lag: Duration::from_secs(1),
            settle: Duration::ZERO,
            visibility_delay: None,
            audit_interval: Duration::from_secs(10),
            server_id: None,
            schemas: BTreeMap::new(),
            session_cookies: Vec::new(),
            ignored_cookies: names("_ga _ga_* _gid _gat* _gcl_* _fbp _fbc _pk_* _hj* _clck _clsk __utm*"),
            ignored_parameters: mapping::target::TRACKING.map(String::from).into(),
            more_ignored_cookies: Vec::new(),
            more_ignored_parameters: Vec::new(),
            strict: false,
            hosts: Vec::new(),
            vary: Vec::new(),
            ordinary_headers: Vec::new(),
            eviction: eviction::Settings::default(),
            prefetch: prefetching::Settings::default(),
            learning: crate::store::LiveLearning::default(),
            route: Vec::new(),
            depend: Vec::new(),
            ignore: Vec::new(),
        }
    }
}

impl Config {
    /// Reads a config file. Paths in it are relative to the file.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let config = read(path).and_then(|bytes| Self::parse(&mapping::text::decode(&bytes)?));
        let mut config = config.with_context(|| format!("cannot use the config {}", path.display()))?;
        let Self {
            mapping,
            database_file,
            database_ca,
            origin_ca,
            admin_token_file,
            access_log,
            tls,
            front,
            eviction,
            tap_control,
            state_dir,
            tap_tls: TapTls { certificate, key, .. },
            ..
        } = &mut config;
        let optional = [
            mapping,
            database_file,
            database_ca,
            origin_ca,
            admin_token_file,
            access_log,
            tap_control,
            state_dir,
            certificate,
            key,
        ];
        let tls = tls.iter_mut().flat_map(|tls| [&mut tls.certificate, &mut tls.key]);
        let front = front.iter_mut().flat_map(|front| &mut front.secret_header_file);
        for file in optional.into_iter().flatten().chain(tls).chain(front).chain(&mut eviction.patterns) {
            *file = path.parent().unwrap_or(Path::new("")).join(&file);
        }
        Ok(config)
    }

    /// Reads the text of a config file. Its paths are left as they are written.
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        parse_toml(text)
    }

    /// The database URL, from the setting itself or from the file that holds it.
    pub fn database_url(&self) -> anyhow::Result<Option<String>> {
        match (&self.database, &self.database_file) {
            (Some(_), Some(_)) => bail!("both database and database_file are set; keep one"),
            (url, None) => Ok(url.clone()),
            (None, Some(path)) => read_secret(path, "database URL").map(Some),
        }
    }

    /// The options for a command that reads the binlog beside a running cache. It leaves out the server id, since a
    /// second reader with that id would end the cache's stream.
    pub fn onlooker_options(&self, url: &str) -> invalidator::Options {
        invalidator::Options { server_id: None, ..self.invalidator_options(url) }
    }

    /// The options with which the server reads this database's binlog.
    pub fn invalidator_options(&self, url: &str) -> invalidator::Options {
        let defaults = invalidator::Options::new(url);
        invalidator::Options {
            max_lag: self.max_lag,
            settle: self.settle,
            visibility_delay: self.visibility_delay.unwrap_or(defaults.visibility_delay),
            server_id: self.server_id,
            tls_ca: self.database_ca.clone(),
            schemas: self.schemas.clone(),
            ..defaults
        }
    }
}
