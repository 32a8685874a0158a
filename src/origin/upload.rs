//! A visitor's body on its way to the origin. Clones share it, so one that a dead server never read can go to the next.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use crate::message::body;

#[derive(Clone, Default)]
pub struct Upload(Option<Arc<Mutex<State>>>);

struct State {
    body: body::Body,
    frames: u64,
    awaits_visitor: bool,
    failed: bool,
}

impl Upload {
    pub fn new(body: body::Body) -> Self {
        let state = (!body.is_end_stream()).then_some(State { body, frames: 0, awaits_visitor: false, failed: false });
        Self(state.map(|state| Arc::new(state.into())))
    }

    pub(super) fn is_absent(&self) -> bool {
        self.0.is_none()
    }

    /// `None` while it is the visitor who keeps us waiting.
    pub(super) fn progress(&self) -> Option<u64> {
        let Some(state) = self.0.as_ref().map(|state| state.lock()) else { return Some(0) };
        (!state.awaits_visitor).then_some(state.frames)
    }

    pub(super) fn has_failed(&self) -> bool {
        self.0.as_ref().is_some_and(|state| state.lock().failed)
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Some(mut state) = self.0.as_ref().map(|state| state.lock()) else { return Poll::Ready(None) };
        let frame = Pin::new(&mut state.body).poll_frame(context);
        state.frames += 1;
        state.awaits_visitor = frame.is_pending();
        state.failed |= matches!(frame, Poll::Ready(Some(Err(_))));
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|state| state.lock().body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |state| state.lock().body.size_hint())
    }
}
