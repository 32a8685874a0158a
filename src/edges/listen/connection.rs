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
use http::request::Parts;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use crate::{
    message::{body::Stream, forwarded::Peer},
    request::{Handled, Handler, Received, Verbatim},
    store::Mirror,
};

pub struct Connection {
    pub peer: Peer,
    /// A file that holds the body about to be written, from which the socket may send instead.
    pub mirror: Mutex<Option<Arc<Mirror>>>,
    /// Whether the server is stopping, so that the next response is the last.
    pub is_closing: AtomicBool,
    /// Whether the short loop has it, and awaits a request that a server that is stopping need not wait for.
    pub is_idle: AtomicBool,
    writes: AtomicU64,
    /// How many of its requests are waiting for the origin.
    waiting: AtomicU64,
}

/// The way from one connection to the handler.
pub struct Requests {
    pub handler: Arc<Handler>,
    pub connection: Arc<Connection>,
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

impl Requests {
    /// Hands a request to the handler, and tells the socket of a mirror that holds the response's body.
    pub(super) fn handle(&self, head: Parts, body: Received) -> Handled {
        let mut handled = self.handler.handle(head, body, self.connection.peer);
        if let Handled::Verbatim(Verbatim { mirror, .. }) | Handled::Now(_, mirror) = &mut handled
            && mirror.is_some()
        {
            *self.connection.mirror.lock() = mirror.take();
        }
        handled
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
