//! The tap's end of the control channel. No query ever waits for a cache.

use std::{
    convert::Infallible,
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
        UnixStream,
        unix::{ReadHalf, WriteHalf},
    },
    sync::Notify,
    task::JoinSet,
};

use super::{ControlSocket, GREETING, MAX_BACKLOG, Notice, Parted, Request, client::Attachment, require_same_user};
use crate::tap::event::{Event, Subscriber, epoch};

/// Events are sent when a request is answered, or once so many bytes of them wait.
const BATCH: usize = 64 << 10;

/// The caches that are attached.
#[derive(Default)]
pub struct Caches {
    attached: RwLock<Vec<Arc<Cache>>>,
    /// The tap that this one has taken over from, while that still relays connections.
    pub(super) predecessor: Mutex<Option<Arc<Attachment>>>,
}

/// Takes a cache off the list when it is dropped.
struct Listed<'a>(&'a Caches, Arc<Cache>);

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.0.attached.write().retain(|other| !Arc::ptr_eq(other, &self.1));
    }
}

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

impl Caches {
    /// Serves every cache that connects. Dropping the future detaches them.
    pub async fn serve(self: &Arc<Self>, socket: &ControlSocket) -> Infallible {
        let mut attached = JoinSet::new();
        loop {
            tokio::select! {
                accepted = socket.listener.accept() => match accepted {
                    Ok((stream, _)) => drop(attached.spawn(self.clone().attend(stream))),
                    Err(error) => {
                        tracing::warn!(%error, "the tap cannot accept a cache");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                },
                Some(_) = attached.join_next() => {}
            }
        }
    }

    /// Returns once the caches of a dropped [`Self::serve`] have all been detached.
    pub async fn until_detached(&self) {
        while !self.attached.read().is_empty() {
            tokio::task::yield_now().await;
        }
    }

    /// Serves one cache, or the tap that takes over from this one, until they part.
    pub async fn attend(self: Arc<Self>, mut stream: UnixStream) {
        let listed = Listed(&self, Arc::default());
        self.attached.write().push(listed.1.clone());
        let Err(why) = listed.1.converse(&mut stream, &self).await;
        match why {
            Parted::Io(_) | Parted::OldTapEnded => tracing::info!("a cache has detached"),
            _ => tracing::warn!("a cache was detached: {why}"),
        }
    }
}

impl Subscriber for Caches {
    fn is_recording(&self) -> bool {
        self.attached.read().iter().any(|cache| cache.is_recording())
    }

    fn publish(&self, event: Event) {
        let frame = Notice::Event(event).encode();
        self.attached.read().iter().filter(|cache| cache.is_recording()).for_each(|cache| cache.queue(&frame));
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

    async fn converse(&self, stream: &mut UnixStream, all: &Caches) -> Result<Infallible, Parted> {
        require_same_user(stream)?;
        stream.write_all(&[&GREETING[..], &(epoch().elapsed().as_micros() as u64).to_be_bytes()].concat()).await?;
        tracing::info!("a cache has attached");
        let (requests, notices) = stream.split();
        tokio::select! {
            parted = self.answer(requests, all) => parted,
            parted = self.send(notices) => parted,
            () = self.has_overflowed.notified() => Err(Parted::TooSlow),
        }
    }

    async fn answer(&self, requests: ReadHalf<'_>, all: &Caches) -> Result<Infallible, Parted> {
        let (mut requests, done) = (BufReader::new(requests), Notice::Done.encode());
        // The old tap is told of each fill too, and its events come before the answer.
        let mut passed_on = Vec::new();
        loop {
            match requests.read_u8().await? {
                byte if byte == Request::Begin as u8 => {
                    self.fills.fetch_add(1, SeqCst);
                    let predecessor = all.predecessor.lock().clone();
                    if let Some(predecessor) = predecessor {
                        passed_on.push(predecessor.begin().await.ok_or(Parted::OldTapEnded)?);
                    }
                }
                byte if byte == Request::End as u8 && self.is_recording() => {
                    if let Some(fill) = passed_on.pop() {
                        fill.end().await.then_some(()).ok_or(Parted::OldTapEnded)?;
                    }
                    self.fills.fetch_sub(1, SeqCst);
                }
                _ => return Err(Parted::OtherProtocol),
            }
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
