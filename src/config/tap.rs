//! The settings of the SQL tap.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use mapping::DatabaseUrl;
use serde::Deserialize;

use super::Config;
use crate::{
    tap::{ClientTls, Relay},
    tls,
};

/// The longest path of a Unix socket on every system.
const LONGEST_SOCKET_PATH: usize = 103;

/// The `[tap_tls]` table: what the tap does when the application asks for TLS.
#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TapTls {
    /// A PEM certificate for clients that verify their server. Without one, the tap makes its own.
    pub certificate: Option<PathBuf>,
    /// A PEM file with its private key.
    pub key: Option<PathBuf>,
    /// Whether TLS is left to the database.
    pub passthrough: bool,
}

/// Where a cache's tap relays the application's connections.
pub(crate) enum TapPlace<'a> {
    InProcess { address: &'a str, relay: Relay },
    Separate { control: &'a Path },
}

impl Config {
    pub(crate) fn has_tap(&self) -> bool {
        self.tap.is_some() || self.tap_control.is_some()
    }

    /// Checks the tap's settings, and reads the files that they name. `None` if there is no tap.
    pub(crate) fn tap_place(&self) -> anyhow::Result<Option<TapPlace<'_>>> {
        const NOWHERE: &str = "the tap has nowhere to lead; give --database and --mapping too";
        match (&self.tap, &self.tap_control) {
            (Some(_), Some(_)) => bail!("both tap and tap_control are set; keep tap_control if `rowfresh tap` runs"),
            (Some(address), None) => Ok(Some(TapPlace::InProcess { address, relay: self.relay()?.context(NOWHERE)? })),
            _ if self.tap_tls != TapTls::default() => {
                bail!("[tap_tls] goes with tap; `rowfresh tap` has flags of its own")
            }
            (None, Some(control)) => {
                self.database_url()?.context(NOWHERE)?;
                let is_short = control.as_os_str().len() <= LONGEST_SOCKET_PATH;
                ensure!(is_short, "a socket's path has at most {LONGEST_SOCKET_PATH} bytes; shorten tap_control");
                Ok(Some(TapPlace::Separate { control }))
            }
            (None, None) => Ok(None),
        }
    }

    /// A relay to the database, if there is one.
    pub(crate) fn relay(&self) -> anyhow::Result<Option<Relay>> {
        let Some(url) = self.database_url()? else { return Ok(None) };
        let mut database = DatabaseUrl::parse(&url).context("cannot use the database URL")?;
        database.tls.authority = self.database_ca.clone().or(database.tls.authority);
        let tls = match &self.tap_tls {
            TapTls { certificate: None, key: None, passthrough: false } => ClientTls::SelfSigned,
            TapTls { certificate: None, key: None, passthrough: true } => ClientTls::Passthrough,
            TapTls { certificate: Some(certificate), key: Some(key), passthrough: false } => {
                ClientTls::Certificate(tls::acceptor(certificate, key)?.config().clone())
            }
            _ => bail!("[tap_tls] takes either a certificate and its key, or passthrough = true"),
        };
        Ok(Some(Relay::new(&database, tls)?))
    }
}
