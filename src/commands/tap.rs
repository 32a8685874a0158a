//! `rowfresh tap`: the SQL tap as a process of its own, which outlives the caches that attach to it.

use std::{path::PathBuf, time::Duration};

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::{
    config::{Config, TapTls},
    edges::listen::{bind, raise_open_files},
    tap::{ControlSocket, serve_separately},
};

/// How long open connections may go on after a signal to stop. A pool's never end, and new ones are refused meanwhile.
const GRACE: Duration = Duration::from_secs(1);

/// The flags of `rowfresh tap`.
#[derive(clap::Args)]
pub struct TapFlags {
    /// Where the application connects instead of the database, such as 127.0.0.1:3307
    #[arg(long, value_name = "ADDR")]
    listen: String,
    /// The database: mysql://HOST:PORT/SCHEMA. Only its address and its TLS settings are used
    #[arg(long, value_name = "URL", env = "ROWFRESH_DATABASE", hide_env_values = true)]
    database: Option<String>,
    /// A file that holds the database URL
    #[arg(long, value_name = "FILE")]
    database_file: Option<PathBuf>,
    /// The Unix socket to make, which `serve --tap-control` attaches to
    #[arg(long, value_name = "SOCKET")]
    control: PathBuf,
    /// A PEM certificate for clients that verify their server [default: one made at start-up]
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_certificate: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,
    /// Leave TLS to the database, although the tap cannot then read encrypted connections
    #[arg(long, conflicts_with = "tls_certificate")]
    tls_passthrough: bool,
}

impl TapFlags {
    /// Relays connections until SIGINT or SIGTERM.
    pub async fn run(self) -> anyhow::Result<()> {
        let Self { listen, database, database_file, control, tls_certificate, tls_key, tls_passthrough } = self;
        let tap_tls = TapTls { certificate: tls_certificate, key: tls_key, passthrough: tls_passthrough };
        let relay = Config { database, database_file, tap_tls, ..Config::default() }.relay()?;
        let relay = relay.context("the tap has nowhere to lead; give --database")?;
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        // There is nothing to reload, and the default is to end.
        let _hang_up = signal(SignalKind::hangup())?;
        raise_open_files();
        let (control, listener) = (ControlSocket::bind(&control).await?, bind("--listen", &listen).await?);
        let stop = CancellationToken::new();
        let stopping = async {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            stop.cancel();
            tokio::time::sleep(GRACE).await;
        };
        tokio::select! {
            () = serve_separately(relay, listener, control, stop.cancelled()) => {}
            () = stopping => {}
        }
        Ok(())
    }
}
