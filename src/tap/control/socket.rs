//! The file in the file system at which caches find a tap.

use std::{
    fs::{self, Permissions},
    io,
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::{FileTypeExt, PermissionsExt},
    },
    path::{Path, PathBuf},
};

use tokio::net::{UnixListener, UnixStream};

use crate::tap::error::Error;

/// The Unix socket on which caches attach. Its file goes when this is dropped, unless another tap has it too.
pub struct ControlSocket {
    pub(super) listener: UnixListener,
    path: Option<PathBuf>,
}

impl ControlSocket {
    /// Makes a socket that only this user can reach, in place of any that a killed tap left.
    pub async fn bind(path: &Path) -> Result<Self, Error> {
        let failed = |error| Error::Control(path.into(), error);
        if let Ok(existing) = fs::symlink_metadata(path) {
            match UnixStream::connect(path).await {
                _ if !existing.file_type().is_socket() => return Err(Error::ControlNotSocket(path.into())),
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    fs::remove_file(path).map_err(failed)?
                }
                _ => return Err(Error::ControlInUse(path.into())),
            }
        }
        let socket = Self { listener: UnixListener::bind(path).map_err(failed)?, path: Some(path.into()) };
        fs::set_permissions(path, Permissions::from_mode(0o600)).map_err(failed)?;
        Ok(socket)
    }

    /// The socket of the tap that this one takes over from.
    pub fn handed_over(socket: OwnedFd) -> io::Result<Self> {
        Ok(Self { listener: UnixListener::from_std(socket.into())?, path: None })
    }

    pub fn copy(&self) -> io::Result<OwnedFd> {
        self.listener.as_fd().try_clone_to_owned()
    }

    /// Makes its file this process's to remove or, with `None`, another's.
    pub fn own(&mut self, path: Option<&Path>) {
        self.path = path.map(Path::to_owned);
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        self.path.as_ref().map(fs::remove_file);
    }
}
