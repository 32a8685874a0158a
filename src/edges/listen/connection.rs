//! What a connection's socket, its requests and its watchdog share.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll},
};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use crate::{
    message::{body::Stream, forwarded::Peer},
    store::Mirror,
};

pub struct Connection {
    pub peer: Peer,
    /// A file that holds the body about to be written, from which the socket may send instead.
    pub mirror: Mutex<Option<Arc<Mirror>>>,
    /// Whether the server is stopping, so that the next response is the last.
    pub is_closing: AtomicBool,
    /// Whether the short loop has it, and nothing of a next request has arrived.
    pub is_idle: AtomicBool,
    writes: AtomicU64,
    /// How many of its requests are waiting for the origin.
    waiting: AtomicU64,
}

/// A request that awaits the origin. While one lives, the connection's silence is the origin's doing and not the visitor's.
pub(super) struct Waiting(Arc<Connection>);

impl Connection {
    pub(super) fn new(peer: Peer) -> Arc<Self> {
        let (mirror, is_closing, is_idle, writes, waiting) = Default::default();
        Arc::new(Self { peer, mirror, is_closing, is_idle, writes, waiting })
    }

    /// Counts a write. Only the socket calls this, so no count is lost.
    pub(super) fn wrote(&self) {
        self.writes.store(self.writes.load(Relaxed) + 1, Relaxed);
    }

    /// The count of writes, or `None` while the origin is awaited. Reads do not count, so that a request that is sent
    /// a byte at a time keeps no connection open.
    pub(super) fn progress(&self) -> Option<u64> {
        (self.waiting.load(Relaxed) == 0).then(|| self.writes.load(Relaxed))
    }

    pub(super) fn wait(self: &Arc<Self>) -> Waiting {
        self.waiting.fetch_add(1, Relaxed);
        Waiting(self.clone())
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, Relaxed);
    }
}

/// A streamed response that tells its connection whenever it is waiting for the origin.
pub(super) struct Awaited {
    pub body: Stream,
    pub connection: Arc<Connection>,
    pub waiting: Option<Waiting>,
}

impl Body for Awaited {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let frame = Pin::new(&mut self.body).poll_frame(context);
        self.waiting = frame.is_pending().then(|| self.connection.wait());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
