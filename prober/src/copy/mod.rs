//! `prober copy`: a throwaway database server that holds a copy of a schema, for staging to use.

mod dump;
mod server;

use anyhow::Context;
use mapping::DatabaseUrl;
use tokio::signal::unix::{SignalKind, signal};

use self::server::Server;
use crate::{options::CopyOptions, staging::connection::Connection};

/// The settings that bear on what queries give, and so must be the same on the copy.
const SETTINGS: [&str; 5] =
    ["character_set_server", "collation_server", "sql_mode", "lower_case_table_names", "group_concat_max_len"];

/// Prints the copy's URL once it is ready, and removes the copy at SIGINT, SIGTERM or SIGHUP.
pub async fn copy(CopyOptions { database, schemas, port }: CopyOptions) -> anyhow::Result<()> {
    let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
    let mut signals = kinds.map(signal).into_iter().collect::<std::io::Result<Vec<_>>>()?;
    let mut live = Connection::open(&database).await?;
    let [version] = live.row("SELECT VERSION()").await?;
    let mut flags = Vec::new();
    for setting in SETTINGS {
        let [value] = live.row(&format!("SELECT @@global.{setting}")).await?;
        flags.push(format!("--{setting}={value}"));
    }
    drop(live);

    let mut server = Server::new(version.contains("MariaDB"), port)?;
    let copying = async {
        let (source, url) = (DatabaseUrl::parse(&database)?, server.start(&flags).await?);
        dump::transfer(&source, &schemas, &url, &server).await?;
        println!("{url}{}", source.schema);
        eprintln!("The copy is ready. Stop this command, as with Ctrl-C, to remove it.");
        Err(server.ended().await).context("the copy's server has ended")
    };
    let outcome = tokio::select! {
        failed = copying => failed,
        _ = futures_util::future::select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv()))) => Ok(()),
    };
    server.remove().await?;
    outcome
}
