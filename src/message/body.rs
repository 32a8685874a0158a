//! Bodies: in memory, or streaming through under a time limit.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use http_body_util::{BodyExt, BodyStream, StreamBody, combinators::UnsyncBoxBody};
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use tokio::time::Sleep;

pub type Stream = UnsyncBoxBody<Bytes, io::Error>;
/// A body in memory, shared and never copied, or one that streams through.
pub enum Body {
    Whole(Bytes),
    Stream(Stream),
}

pub fn whole(bytes: impl Into<Bytes>) -> Body {
    Body::Whole(bytes.into())
}

pub fn streamed(body: impl HttpBody<Data = Bytes, Error = io::Error> + Send + 'static) -> Body {
    Body::Stream(body.boxed_unsync())
}

impl HttpBody for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        match self.get_mut() {
            Self::Whole(bytes) => Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes))))),
            Self::Stream(stream) => Pin::new(stream).poll_frame(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Stream(stream) => stream.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Stream(stream) => stream.size_hint(),
        }
    }
}

/// A response whose body is in memory.
pub fn response(status: StatusCode, headers: HeaderMap, body: Bytes) -> Response<Body> {
    let mut response = Response::new(whole(body));
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

/// An answer of our own.
pub fn plain(status: StatusCode, text: impl Into<Bytes>) -> Response<Body> {
    let mut response = Response::new(whole(text));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    response
}

/// A peer's body, which fails once the peer has been silent for `limit`.
pub struct Paced {
    body: Incoming,
    limit: Duration,
    silence: Option<Pin<Box<Sleep>>>,
}

impl Paced {
    pub fn new(body: Incoming, limit: Duration) -> Self {
        Self { body, limit, silence: None }
    }

    /// The whole body, or, if it is longer than `most`, the same body as a stream.
    pub async fn read(mut self, most: u64) -> io::Result<Result<Bytes, Body>> {
        let announced = self.size_hint().lower();
        if announced > most {
            return Ok(Err(streamed(self)));
        }
        let mut bytes = Vec::with_capacity(announced as usize);
        while let Some(frame) = self.frame().await {
            bytes.extend_from_slice(&frame?.into_data().unwrap_or_default());
            if bytes.len() as u64 > most {
                let frames = stream::iter([Ok(Frame::data(bytes.into()))]).chain(BodyStream::new(self));
                return Ok(Err(streamed(StreamBody::new(frames))));
            }
        }
        // An allocator may keep a shrunken buffer in its old block, and the store counts only the length.
        Ok(Ok(if bytes.capacity() > bytes.len() { Bytes::copy_from_slice(&bytes) } else { bytes.into() }))
    }
}

impl HttpBody for Paced {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Self { body, limit, silence } = self.get_mut();
        if let Poll::Ready(frame) = Pin::new(body).poll_frame(context) {
            *silence = None;
            return Poll::Ready(frame.map(|frame| frame.map_err(io::Error::other)));
        }
        ready!(silence.get_or_insert_with(|| Box::pin(tokio::time::sleep(*limit))).as_mut().poll(context));
        Poll::Ready(Some(Err(io::ErrorKind::TimedOut.into())))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
