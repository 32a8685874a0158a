//! The settings of `rowfresh serve`: one TOML file, with flags laid over it.

mod door;
mod flags;
mod reload;
mod rules;

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, bail};
use bytesize::ByteSize;

use inputs::files::{parse_toml, read, read_secret};
use serde::Deserialize;

pub use self::{
    door::{Health, Limits, Networks, Tls},
    flags::Flags,
    rules::{DependRule, IgnoreRule, RouteRule},
};
use crate::{eviction, front, message::coding::Coding, prefetch};

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub listen: Option<String>,
    pub tls: Option<Tls>,
    #[serde(deserialize_with = "door::one_or_many")]
    pub origin: Vec<String>,
    pub origin_ca: Option<PathBuf>,
    pub health: Health,
    pub limits: Limits,
    pub trusted_proxies: Networks,
    pub purge_from: Networks,
    pub front: Option<front::Settings>,
    pub shadow: bool,
    pub access_log: Option<PathBuf>,
    pub log_format: LogFormat,
    pub database: Option<String>,
    pub database_file: Option<PathBuf>,
    pub database_ca: Option<PathBuf>,
    pub mapping: Option<PathBuf>,
    pub admin: Option<String>,
    pub admin_token_file: Option<PathBuf>,
    pub tap: Option<String>,
    pub checks: crate::tap::Settings,
    pub size: ByteSize,
    pub max_page_size: ByteSize,
    #[serde(with = "humantime_serde")]
    pub lifetime: Duration,
    #[serde(with = "humantime_serde")]
    pub personal_lifetime: Duration,
    #[serde(with = "humantime_serde")]
    pub heuristic_lifetime: Duration,
    #[serde(with = "humantime_serde")]
    pub stale_while_revalidate: Duration,
    #[serde(with = "humantime_serde")]
    pub stale_if_error: Duration,
    #[serde(with = "humantime_serde")]
    pub serve_dropped_on_error: Duration,
    pub compress: Vec<Coding>,
    #[serde(deserialize_with = "door::not_zero")]
    pub origin_timeout: Duration,
    #[serde(with = "humantime_serde")]
    pub max_lag: Duration,
    #[serde(with = "humantime_serde")]
    pub settle: Duration,
    #[serde(with = "humantime_serde")]
    pub visibility_delay: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub audit_interval: Duration,
    pub server_id: Option<u32>,
    pub schemas: BTreeMap<String, String>,
    pub session_cookies: Vec<String>,
    pub ignored_cookies: Vec<String>,
    pub ignored_parameters: Vec<String>,
    pub ordinary_headers: Vec<String>,
    pub eviction: eviction::Settings,
    pub prefetch: prefetch::Settings,
    pub route: Vec<RouteRule>,
    pub depend: Vec<DependRule>,
    pub ignore: Vec<IgnoreRule>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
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
            checks: crate::tap::Settings::default(),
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
            ordinary_headers: Vec::new(),
            eviction: eviction::Settings::default(),
            prefetch: prefetch::Settings::default(),
            route: Vec::new(),
            depend: Vec::new(),
            ignore: Vec::new(),
        }
    }
}

impl Config {
    /// Paths in the file are relative to the file.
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
            ..
        } = &mut config;
        let optional = [mapping, database_file, database_ca, origin_ca, admin_token_file, access_log];
        let tls = tls.iter_mut().flat_map(|tls| [&mut tls.certificate, &mut tls.key]);
        let front = front.iter_mut().flat_map(|front| &mut front.secret_header_file);
        for file in optional.into_iter().flatten().chain(tls).chain(front).chain(&mut eviction.patterns) {
            *file = path.parent().unwrap_or(Path::new("")).join(&file);
        }
        Ok(config)
    }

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

    /// For a command that reads the stream beside a running cache, whose stream the same server id would end.
    pub fn onlooker_options(&self, url: &str) -> invalidator::Options {
        invalidator::Options { server_id: None, ..self.invalidator_options(url) }
    }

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
