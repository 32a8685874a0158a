//! `rowfresh tap`: the SQL tap as a process of its own, which outlives the caches that attach to it.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use futures_util::future::OptionFuture;
use sd_notify::NotifyState;

use super::signals::{Order, Signals};
use crate::{
    config::{Config, TapTls},
    edges::listen::{Ports, raise_open_files},
    handover::{Predecessor, Successor, tell_systemd},
    tap::{ControlSocket, SeparateTap},
};

/// The name under which the control socket is handed over.
const CONTROL: &str = "--control";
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
    /// Relays connections until the process is told to stop, or has handed over to a new one.
    pub async fn run(self) -> anyhow::Result<()> {
        let Self { listen, database, database_file, control, tls_certificate, tls_key, tls_passthrough } = self;
        let tap_tls = TapTls { certificate: tls_certificate, key: tls_key, passthrough: tls_passthrough };
        let relay = Config { database, database_file, tap_tls, ..Config::default() }.relay()?;
        let relay = relay.context("the tap has nowhere to lead; give --database")?;
        let (mut signals, mut predecessor) = (Signals::catch()?, Predecessor::find()?);
        raise_open_files();
        let mut socket = match predecessor.as_mut().and_then(|old| old.take(CONTROL)) {
            Some(socket) => ControlSocket::handed_over(socket)?,
            None => ControlSocket::bind(&control).await?,
        };
        let mut ports = match &mut predecessor {
            Some(old) => Ports::handed_over(old.files.drain(..)),
            None => Ports::activated()?,
        };
        let listener = ports.bind("--listen", &listen).await?;
        ports.close_unused()?;
        let (asked, link) =
            (Instant::now(), OptionFuture::from(predecessor.map(Predecessor::relieve)).await.transpose()?);
        let mut tap = SeparateTap::start(relay, listener, link.map(|link| (link, asked))).await;
        socket.own(Some(&control));
        tell_systemd(NotifyState::Ready);

        let successor = tokio::select! {
            never = tap.serve_caches(&socket) => match never {},
            successor = obey(&mut signals, &tap, &ports, &socket) => successor,
        };
        drop(ports);
        match successor {
            Some(Successor { link, id }) => {
                tracing::info!("process {id} has taken over, and this one exits with its last connection");
                socket.own(None);
                drop(socket);
                signals.unless_stopped(tap.retire(link)).await;
            }
            None => _ = tokio::time::timeout(GRACE, tap.drain()).await,
        }
        Ok(())
    }
}

/// Returns once the process is told to stop, or a new one is ready to take over.
async fn obey(signals: &mut Signals, tap: &SeparateTap, ports: &Ports, socket: &ControlSocket) -> Option<Successor> {
    let upgrade = async || {
        ensure!(tap.can_hand_over(), "a tap of another version still has connections; try again once it has exited");
        Successor::start(ports.copies()?.into_iter().chain([(CONTROL, socket.copy()?)]).collect()).await
    };
    loop {
        match signals.next().await {
            Order::Stop => return None,
            Order::Reload => {}
            Order::Upgrade => match signals.unless_stopped(upgrade()).await? {
                Ok(successor) => return Some(successor),
                Err(error) => tracing::error!("not upgraded, so this process goes on: {error:#}"),
            },
        }
    }
}
