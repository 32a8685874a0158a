//! The tap's end of the control channel. No query ever waits for a cache.

use std::{
    convert::Infallible,
    fs::{self, Permissions},
    io,
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    net::{
        UnixListener, UnixStream,
        unix::{ReadHalf, WriteHalf},
    },
    sync::Notify,
    task::JoinSet,
};

use super::{GREETING, MAX_BACKLOG, Notice, Parted, Request, require_same_user};
use crate::tap::{
    error::Error,
    event::{EPOCH, Event, Subscriber},
};

/// Events are sent when a request is answered, or once so many bytes of them wait.
const BATCH: usize = 64 << 10;

/// The Unix socket on which caches attach. Its file goes when this is dropped.
pub struct ControlSocket {
    listener: UnixListener,
    path: PathBuf,
}

/// The caches that are attached.
#[derive(Default)]
pub struct Caches(RwLock<Vec<Arc<Cache>>>);

#[derive(Default)]
struct Cache {
    /// How many fills it has in flight.
    fills: AtomicUsize,
    /// The notices that have not been sent. Once one has been lost, no later one is taken.
    backlog: Mutex<Backlog>,
    has_news: Notify,
    has_overflowed: Notify,
}

#[derive(Default)]
struct Backlog {
    bytes: Vec<u8>,
    overflowed: bool,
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
        let socket = Self { listener: UnixListener::bind(path).map_err(failed)?, path: path.into() };
        fs::set_permissions(path, Permissions::from_mode(0o600)).map_err(failed)?;
        Ok(socket)
    }

    /// Serves every cache that connects.
    pub(in crate::tap) async fn serve(self, caches: Arc<Caches>) -> Infallible {
        let mut attached = JoinSet::new();
        loop {
            tokio::select! {
                accepted = self.listener.accept() => match accepted {
                    Ok((stream, _)) => drop(attached.spawn(caches.clone().attend(stream))),
                    Err(error) => {
                        tracing::warn!(%error, "the tap cannot accept a cache");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                },
                Some(_) = attached.join_next() => {}
            }
        }
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl Caches {
    async fn attend(self: Arc<Self>, mut stream: UnixStream) {
        let cache = Arc::<Cache>::default();
        self.0.write().push(cache.clone());
        let Err(why) = cache.converse(&mut stream).await;
        self.0.write().retain(|other| !Arc::ptr_eq(other, &cache));
        match why {
            Parted::Io(_) => tracing::info!("a cache has detached"),
            _ => tracing::warn!("a cache was detached: {why}"),
        }
    }
}

impl Subscriber for Caches {
    fn is_recording(&self) -> bool {
        self.0.read().iter().any(|cache| cache.is_recording())
    }

    fn publish(&self, event: Event) {
        let frame = Notice::Event(event).encode();
        self.0.read().iter().filter(|cache| cache.is_recording()).for_each(|cache| cache.queue(&frame));
    }
}

impl Cache {
    fn is_recording(&self) -> bool {
        self.fills.load(SeqCst) > 0
    }

    fn queue(&self, frame: &[u8]) {
        let mut backlog = self.backlog.lock();
        backlog.overflowed |= backlog.bytes.len() + frame.len() > MAX_BACKLOG;
        if backlog.overflowed {
            return self.has_overflowed.notify_one();
        }
        backlog.bytes.extend(frame);
        if backlog.bytes.len() >= BATCH {
            self.has_news.notify_one();
        }
    }

    async fn converse(&self, stream: &mut UnixStream) -> Result<Infallible, Parted> {
        require_same_user(stream)?;
        stream.write_all(&[&GREETING[..], &(EPOCH.elapsed().as_micros() as u64).to_be_bytes()].concat()).await?;
        tracing::info!("a cache has attached");
        let (requests, notices) = stream.split();
        tokio::select! {
            parted = self.answer(requests) => parted,
            parted = self.send(notices) => parted,
            () = self.has_overflowed.notified() => Err(Parted::TooSlow),
        }
    }

    async fn answer(&self, requests: ReadHalf<'_>) -> Result<Infallible, Parted> {
        let (mut requests, done) = (BufReader::new(requests), Notice::Done.encode());
        loop {
            match requests.read_u8().await? {
                byte if byte == Request::Begin as u8 => self.fills.fetch_add(1, SeqCst),
                byte if byte == Request::End as u8 && self.is_recording() => self.fills.fetch_sub(1, SeqCst),
                _ => return Err(Parted::OtherProtocol),
            };
            self.queue(&done);
            self.has_news.notify_one();
        }
    }

    async fn send(&self, mut notices: WriteHalf<'_>) -> Result<Infallible, Parted> {
        loop {
            self.has_news.notified().await;
            let bytes = std::mem::take(&mut self.backlog.lock().bytes);
            notices.write_all(&bytes).await?;
        }
    }
}
