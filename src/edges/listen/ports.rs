//! What listening takes from the system: a port, and files for the connections.

use std::{
    io,
    net::SocketAddr,
    os::fd::{AsFd, OwnedFd},
};

use anyhow::Context;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    net::{TcpListener, TcpSocket, lookup_host},
    sync::Semaphore,
};

use crate::store::MOST_MIRRORS;

const BACKLOG: u32 = 4096;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}; give {setting} a free HOST:PORT, such as 127.0.0.1:8080")]
pub struct CannotListen {
    setting: &'static str,
    address: String,
    cause: std::io::Error,
}

impl CannotListen {
    pub fn is_in_use(&self) -> bool {
        self.cause.kind() == std::io::ErrorKind::AddrInUse
    }
}

/// A process's listening sockets: those that it was started with, and those that it has opened.
#[derive(Default)]
pub struct Ports {
    /// Each with the setting that it was opened for, unless systemd opened it.
    inherited: Vec<(Option<String>, std::net::TcpListener)>,
    /// A copy of each socket in use, for a process that is to take over.
    open: Vec<(&'static str, OwnedFd)>,
}

impl Ports {
    /// The sockets of systemd's socket activation, if there are any.
    pub fn activated() -> anyhow::Result<Self> {
        let (mut passed, mut ports) = (listenfd::ListenFd::from_env(), Self::default());
        for place in 0..passed.len() {
            let listener = passed.take_tcp_listener(place);
            let listener =
                listener.context("systemd passed a socket that is no TCP port; give ListenStream=HOST:PORT")?;
            ports.inherited.extend(listener.map(|listener| (None, listener)));
        }
        Ok(ports)
    }

    /// The sockets of the process that this one takes over from, by their settings.
    pub fn handed_over(sockets: impl IntoIterator<Item = (String, OwnedFd)>) -> Self {
        let inherited = sockets.into_iter().map(|(setting, socket)| (Some(setting), socket.into()));
        Self { inherited: inherited.collect(), open: Vec::new() }
    }

    /// The inherited socket with this address, or else a new one. `setting` is the flag or key that gave the address.
    pub async fn bind(&mut self, setting: &'static str, address: &str) -> Result<TcpListener, CannotListen> {
        let bound = async {
            let address = lookup_host(address).await?.next().ok_or(io::ErrorKind::AddrNotAvailable)?;
            let listener = match self.take(setting, address) {
                Some(listener) => listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener)),
                None => listen(address),
            }?;
            self.open.push((setting, listener.as_fd().try_clone_to_owned()?));
            Ok(listener)
        };
        bound.await.map_err(|cause| CannotListen { setting, address: address.into(), cause })
    }

    /// Closes the inherited sockets that no setting has named. One of systemd's would take visitors and never answer.
    pub fn close_unused(&mut self) -> anyhow::Result<()> {
        match std::mem::take(&mut self.inherited).into_iter().find(|(setting, _)| setting.is_none()) {
            Some((_, unused)) => {
                anyhow::bail!(
                    "systemd passed {}, which no setting names; give both the same address",
                    unused.local_addr()?
                )
            }
            None => Ok(()),
        }
    }

    /// A copy of each socket in use, with its setting.
    pub fn copies(&self) -> io::Result<Vec<(&'static str, OwnedFd)>> {
        self.open.iter().map(|(setting, socket)| Ok((*setting, socket.try_clone()?))).collect()
    }

    fn take(&mut self, setting: &str, wanted: SocketAddr) -> Option<std::net::TcpListener> {
        // `ListenStream=80` gives `[::]:80`, which takes IPv4 too.
        let is_same = |local: SocketAddr| {
            local == wanted
                || (local.port() == wanted.port() && local.ip().is_unspecified() && wanted.ip().is_unspecified())
        };
        let place = self.inherited.iter().position(|(opened_for, listener)| match wanted.port() {
            0 => opened_for.as_deref() == Some(setting),
            _ => listener.local_addr().is_ok_and(is_same),
        })?;
        Some(self.inherited.remove(place).1)
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Raises the limit on open files as far as it goes, and gives it.
pub fn raise_open_files() -> u64 {
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Raises the limit on open files, and gives the number of connections that fit in it: each may
/// need another to the origin.
pub fn connections_that_fit(wanted: usize) -> usize {
    let files = raise_open_files();
    let fit = ((files - (2 * MOST_MIRRORS).min(files / 2)) / 2).min(Semaphore::MAX_PERMITS as u64) as usize;
    if fit < wanted {
        tracing::warn!("only {files} files may be open, which is enough for {fit} connections; raise `ulimit -n`");
    }
    fit.min(wanted)
}
