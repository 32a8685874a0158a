//! `rowfresh serve` as a process: its start, its signals, and its end.

use sd_notify::NotifyState;

use super::signals::{Order, Signals};
use crate::{
    config::{Config, Flags},
    edges::listen::Ports,
    handover::{Predecessor, tell_systemd},
    server::Server,
};

/// Serves until the process is told to stop, or has handed over to a new one. `config` is what `flags` give now.
pub async fn run(flags: Flags, config: Config) -> anyhow::Result<()> {
    let mut signals = Signals::catch()?;
    let starting = Server::start_with(config, Ports::activated()?, Predecessor::find()?);
    let Some(mut server) = signals.unless_stopped(starting).await.transpose()? else { return Ok(()) };
    server.bound_memory();
    tell_systemd(NotifyState::Ready);
    loop {
        let order = tokio::select! {
            order = signals.next() => order,
            error = server.failure() => {
                server.stop().await;
                return Err(error);
            }
        };
        match order {
            Order::Stop => break,
            Order::Reload => {
                if let Err(error) = async { server.reload(flags.clone().into_config()?).await }.await {
                    tracing::error!("not reloaded, so the old settings stay: {error:#}");
                }
            }
            Order::Upgrade => match signals.unless_stopped(server.start_successor()).await {
                None => break,
                Some(Err(error)) => tracing::error!("not upgraded, so this process goes on: {error:#}"),
                Some(Ok(successor)) => {
                    signals.unless_stopped(server.retire(successor)).await;
                    return Ok(());
                }
            },
        }
    }
    tell_systemd(NotifyState::Stopping);
    server.stop().await;
    Ok(())
}
