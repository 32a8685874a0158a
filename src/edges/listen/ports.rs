//! What listening takes from the system: a port, and files for the connections.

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

/// `setting` is the flag or key that gave the address.
pub async fn bind(setting: &'static str, address: &str) -> Result<TcpListener, CannotListen> {
    let bound = async {
        let address = lookup_host(address).await?.next().ok_or(std::io::ErrorKind::AddrNotAvailable)?;
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    bound.await.map_err(|cause| CannotListen { setting, address: address.into(), cause })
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
