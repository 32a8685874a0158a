//! An upgrade: a running process starts its program anew, and hands the new process its listening sockets.
//!
//! The two talk over a socket that is the new one's standard input:
//!
//! 1. The old one sends its files, each with a name. It goes on serving.
//! 2. The new one starts up, and says that it is ready. If it fails instead, nothing has changed.
//! 3. The old one takes no more connections, and says so. Only then does the new one take any.
//! 4. The socket stays open until the old one exits. A cache sends its [`purges`] over it, and a tap its events.

pub mod purges;

use std::{
    env,
    io::{self, IoSlice, IoSliceMut},
    mem::MaybeUninit,
    os::{
        fd::{AsFd, OwnedFd},
        unix::{ffi::OsStrExt, net},
    },
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, ensure};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
    recvmsg, sendmsg,
};
use sd_notify::NotifyState;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UnixStream,
    process::{Child, Command},
};

/// Set for the new process, to the number of this conversation's form.
const VARIABLE: &str = "ROWFRESH_HANDOVER";
const FORM: &str = "1";
const MOST_FILES: usize = 8;
const READY: u8 = b'r';
/// The longest that the new process may take to start.
const PATIENCE: Duration = Duration::from_secs(120);

/// The process that this one takes over from.
pub struct Predecessor {
    link: UnixStream,
    /// What it has sent, by name.
    pub files: Vec<(String, OwnedFd)>,
}

/// A new process that is ready, and waits for this one to stop taking connections.
pub struct Successor {
    pub link: UnixStream,
    pub id: u32,
}

impl Predecessor {
    /// `None` unless this process was started by an upgrade.
    pub fn find() -> anyhow::Result<Option<Self>> {
        let Some(form) = env::var_os(VARIABLE) else { return Ok(None) };
        ensure!(form == FORM, "this version cannot take over from the running one; restart it instead");
        Self::receive().map(Some).with_context(|| format!("cannot take over; if this is no upgrade, unset {VARIABLE}"))
    }

    fn receive() -> io::Result<Self> {
        let link = net::UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        let (mut names, mut space) = ([0; 1024], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_FILES))]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let length = recvmsg(&link, &mut [IoSliceMut::new(&mut names)], &mut control, RecvFlags::empty())?.bytes;
        let mut files = Vec::new();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(sent) = message {
                // The copies are closed when this process starts another.
                files = sent.map(|file| file.try_clone()).collect::<io::Result<_>>()?;
            }
        }
        let files = String::from_utf8_lossy(&names[..length]).lines().map(str::to_owned).zip(files).collect();
        link.set_nonblocking(true)?;
        Ok(Self { link: UnixStream::from_std(link)?, files })
    }

    pub fn take(&mut self, name: &str) -> Option<OwnedFd> {
        self.files.extract_if(.., |(other, _)| other == name).next().map(|(_, file)| file)
    }

    /// Says that this process is ready, and gives the socket on which the old one goes on talking.
    pub async fn relieve(mut self) -> anyhow::Result<UnixStream> {
        self.link.write_u8(READY).await.context("the old process has ended")?;
        Ok(self.link)
    }
}

impl Successor {
    /// Starts the program as it is on the disk now, with this process's arguments, and waits until it is ready.
    pub async fn start(files: Vec<(&str, OwnedFd)>) -> anyhow::Result<Self> {
        let (link, theirs) = net::UnixStream::pair()?;
        send(&link, &files)?;
        drop(files);
        let program = program()?;
        let spawned = Command::new(&program)
            .args(env::args_os().skip(1))
            .env(VARIABLE, FORM)
            .stdin(OwnedFd::from(theirs))
            .spawn();
        let child = spawned.with_context(|| format!("cannot run {}", program.display()))?;
        let (id, mut unready) = (child.id().unwrap_or_default(), Unready(Some(child)));
        link.set_nonblocking(true)?;
        let mut link = UnixStream::from_std(link)?;
        let said = tokio::time::timeout(PATIENCE, link.read_u8()).await;
        let said = said.with_context(|| format!("the new process did not start within {PATIENCE:?}"))?;
        ensure!(said.is_ok_and(|said| said == READY), "the new process has ended; the lines before this one say why");
        unready.0 = None;
        tell_systemd(NotifyState::MainPid(id));
        Ok(Self { link, id })
    }
}

/// A new process that is killed unless it becomes ready.
struct Unready(Option<Child>);

impl Drop for Unready {
    fn drop(&mut self) {
        self.0.as_mut().map(Child::start_kill);
    }
}

fn send(link: &net::UnixStream, files: &[(&str, OwnedFd)]) -> io::Result<()> {
    let names: String = files.iter().map(|(name, _)| format!("{name}\n")).collect();
    let borrowed = Vec::from_iter(files.iter().map(|(_, file)| file.as_fd()));
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_FILES))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    assert!(control.push(SendAncillaryMessage::ScmRights(&borrowed)), "there is room for every file");
    sendmsg(link, &[IoSlice::new(names.as_bytes())], &mut control, SendFlags::empty())?;
    Ok(())
}

/// The path that this process was started by, so that a link to a new release is followed. For a bare name, the path
/// of its own file, which Linux marks once the file has been replaced.
fn program() -> io::Result<PathBuf> {
    if let Some(path) = env::args_os().next().filter(|path| path.as_bytes().contains(&b'/')) {
        return Ok(path.into());
    }
    let own = env::current_exe()?;
    Ok(own.to_str().and_then(|own| own.strip_suffix(" (deleted)")).map_or(own.clone(), PathBuf::from))
}

/// Does nothing unless systemd has asked to be told.
pub fn tell_systemd(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot tell systemd of this process's state: {error}");
    }
}
