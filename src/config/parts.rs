//! Each part's own settings, taken from the config.

use anyhow::{Context, bail, ensure};

use bytesize::ByteSize;
use mapping::known;

use super::Config;
use crate::{
    access_log::AccessLog,
    counters::{Counters, UNMAPPED},
    edges::listen,
    origin::{self, Origin},
    prefetch::patterns::Patterns,
    setup::{FillSettings, RequestSettings, Setup},
    site::{self, Site},
    store::{self, Secret},
    tls,
};

const SHORTEST_TOKEN: usize = 16;

impl Config {
    pub(crate) fn listen_address(&self) -> anyhow::Result<&str> {
        self.listen.as_deref().context("no address to listen on; give --listen, such as 127.0.0.1:8080")
    }

    /// Refuses a setting that is of no use without another.
    pub(crate) fn check_pairs(&self) -> anyhow::Result<()> {
        match (self.database.is_some() || self.database_file.is_some(), &self.mapping) {
            (false, Some(_)) => bail!("nothing would keep mapped pages fresh; give --database as well as --mapping"),
            (true, None) => bail!("nothing says which pages a write changes; give --mapping, from `prober map`"),
            (false, None) if self.tap.is_some() => {
                bail!("the tap has nowhere to lead; give --database and --mapping too")
            }
            _ => Ok(()),
        }
    }

    /// The settings that are allowed, and hardly ever meant.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let sizes = [("size", self.size, ByteSize::mib(1)), ("max_page_size", self.max_page_size, ByteSize::kib(4))];
        let tiny = sizes.into_iter().filter(|(_, size, least)| size < least);
        tiny.map(|(key, size, _)| {
            format!("{key} is only {} bytes, which few pages fit; give it a unit, as in 256MiB", size.as_u64())
        })
        .collect()
    }

    /// Reads the pattern file.
    pub(crate) fn patterns(&self) -> anyhow::Result<Option<Patterns>> {
        self.eviction.patterns.as_deref().map(Patterns::load).transpose()
    }

    pub(crate) fn store_settings(&self) -> store::Settings {
        store::Settings {
            capacity: self.size.as_u64(),
            most_variants: self.limits.variants.get(),
            keep_dropped: self.serve_dropped_on_error,
            live_learning: self.learning,
        }
    }

    /// Reads the certificate and its key.
    pub(crate) fn connection_settings(&self) -> anyhow::Result<listen::Settings> {
        Ok(listen::Settings {
            tls: self.tls.as_ref().map(|files| tls::acceptor(&files.certificate, &files.key)).transpose()?,
            header_size: self.limits.header_size.as_u64(),
            client_timeout: self.limits.client_timeout,
        })
    }

    /// Reads the admin port's token.
    pub(crate) fn admin_token(&self) -> anyhow::Result<Option<Secret>> {
        let Some(path) = &self.admin_token_file else { return Ok(None) };
        let token = inputs::files::read_secret(path, "admin token")?;
        ensure!(
            token.len() >= SHORTEST_TOKEN,
            "the admin token is shorter than {SHORTEST_TOKEN} characters; make one with `openssl rand -hex 24`"
        );
        Ok(Some(Secret::of([token.as_bytes()])))
    }

    pub(crate) fn origin(&self) -> anyhow::Result<Origin> {
        Origin::new(origin::Settings {
            urls: self.origin.clone(),
            authorities: self.origin_ca.clone(),
            health_path: self.health.path.clone(),
            health_host: self.health.host.clone(),
            health_interval: self.health.interval,
            timeout: self.origin_timeout,
            stream_timeout: self.limits.stream_timeout,
            most_requests: self.limits.connections.get(),
        })
    }

    /// Reads the mapping, and lays the rules over it.
    pub(crate) fn site(&self) -> anyhow::Result<Site> {
        let mapping = self.mapping.as_deref().map(inputs::files::read_mapping).transpose()?;
        let defaults = Self::default();
        let ignored = |given: &Vec<String>, default: Vec<String>, well_known: &[&str], more: &[String]| {
            let well_known = well_known.iter().filter(|_| *given == default && !self.strict).map(ToString::to_string);
            given.iter().chain(more).cloned().chain(well_known).collect()
        };
        let settings = site::Settings {
            lifetime: self.lifetime,
            personal_lifetime: self.personal_lifetime,
            session_cookies: self.session_cookies.clone(),
            ignored_cookies: ignored(
                &self.ignored_cookies,
                defaults.ignored_cookies,
                known::COOKIES,
                &self.more_ignored_cookies,
            ),
            ignored_parameters: ignored(
                &self.ignored_parameters,
                defaults.ignored_parameters,
                known::PARAMETERS,
                &self.more_ignored_parameters,
            ),
            ordinary_headers: self.ordinary_headers.clone(),
            routes: self.route.clone(),
            depends: self.depend.clone(),
            ignores: self.ignore.clone(),
            varies: self.vary.clone(),
            hosts: self.hosts.clone(),
            strict: self.strict,
        };
        Site::new(mapping, settings)
    }

    /// Opens the access log. It does not ask whether the origin is up.
    pub(crate) fn setup(&self, site: Site, generation: u64, counters: &Counters) -> anyhow::Result<Setup> {
        self.check_pairs()?;
        let routes = site.mapping.routes.iter().map(|route| route.route.as_str()).chain([UNMAPPED]);
        Ok(Setup {
            generation,
            origin: self.origin()?,
            requests: RequestSettings {
                trusted_proxies: self.trusted_proxies.clone(),
                purge_from: self.purge_from.clone(),
                longest_url: self.limits.url_length.get(),
                client_timeout: self.limits.client_timeout,
                stream_timeout: self.limits.stream_timeout,
                queue_timeout: self.origin_timeout,
                serve_dropped_on_error: self.serve_dropped_on_error,
            },
            fills: FillSettings {
                max_page_size: self.max_page_size.as_u64(),
                compress: self.compress.clone(),
                lifetime: self.lifetime,
                heuristic_lifetime: self.heuristic_lifetime,
                stale_while_revalidate: self.stale_while_revalidate,
                stale_if_error: self.stale_if_error,
            },
            shadow: self.shadow,
            access_log: self.access_log.as_deref().map(AccessLog::open).transpose()?,
            counters: routes.map(|route| counters.of(route)).collect(),
            site,
        })
    }
}
