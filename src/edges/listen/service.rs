//! HTTP on one connection: hands each of its requests to the handler. The [short loop](super::short_loop) serves it at
//! first, and hyper from the first request that is not simple.

use std::{
    convert::Infallible,
    future::{Ready, poll_fn, ready},
    io::Cursor,
    pin::{Pin, pin},
    sync::atomic::Ordering::Relaxed,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::{BoxFuture, Either};
use http::{HeaderValue, Request, Response, StatusCode, Version, header};
use hyper::{body::Incoming, service::Service};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::{conn::auto, graceful::GracefulConnection},
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_util::sync::CancellationToken;

use super::{
    connection::{Awaited, Connection, Requests},
    short_loop::ShortLoop,
};
use crate::{
    message::body::{Body, streamed},
    request::{Handled, Received},
    stall::seldom,
};

const MOST_STREAMS: u32 = 128;
/// How long an idle connection stays open once the server is stopping. A request that is on its way would fail.
const LINGER: Duration = Duration::from_secs(1);

impl Requests {
    /// Serves until the visitor leaves, or the request that is under way at `closed` has ended. Errors are not
    /// reported, since they are the visitor's: hanging up, or sending what is not HTTP.
    pub async fn serve(
        self,
        mut socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        header_size: u64,
        closed: CancellationToken,
    ) -> Option<()> {
        let Some(unread) = self.serve_simple(&mut socket, &closed).await else { return socket.shutdown().await.ok() };
        let (rest, output) = tokio::io::split(socket);
        Box::pin(self.serve_any(tokio::io::join(Cursor::new(unread).chain(rest), output), header_size, closed)).await
    }

    /// Runs the short loop, and gives the bytes that it has read and left.
    async fn serve_simple(
        &self,
        socket: &mut (impl AsyncRead + AsyncWrite + Unpin),
        closed: &CancellationToken,
    ) -> Option<Bytes> {
        let mut serving = pin!(ShortLoop::new(socket, self).run());
        if let Some(left) =
            or_linger(closed, serving.as_mut(), || self.connection.is_closing.store(true, Relaxed)).await
        {
            return left;
        }
        let until_idle = |context: &mut Context| match serving.as_mut().poll(context) {
            Poll::Pending if self.connection.is_idle.load(Relaxed) => Poll::Ready(None),
            other => other,
        };
        poll_fn(until_idle).await
    }

    /// Leaves the rest of the connection to hyper.
    async fn serve_any(
        self,
        socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        header_size: u64,
        closed: CancellationToken,
    ) -> Option<()> {
        let mut http = auto::Builder::new(TokioExecutor::new());
        http.http1().max_buf_size(header_size as usize);
        http.http2().max_header_list_size(header_size as u32).max_concurrent_streams(MOST_STREAMS);
        let connection = self.connection.clone();
        let serving = http.serve_connection_with_upgrades(TokioIo::new(socket), self);
        serve_until(&closed, serving, || connection.is_closing.store(true, Relaxed)).await
    }
}

/// Drives one of hyper's connections to its end, which comes soon after `closed`.
pub async fn serve_until(
    closed: &CancellationToken,
    serving: impl GracefulConnection,
    announce: impl FnOnce(),
) -> Option<()> {
    let mut serving = pin!(serving);
    if or_linger(closed, serving.as_mut(), announce).await.is_none() {
        serving.as_mut().graceful_shutdown();
        serving.await.ok()?;
    }
    Some(())
}

/// Drives a connection. At `closed` it calls `announce`, and gives the client a moment for one more request. `None` if
/// the connection outlasts that.
async fn or_linger<F: Future>(
    closed: &CancellationToken,
    mut serving: Pin<&mut F>,
    announce: impl FnOnce(),
) -> Option<F::Output> {
    tokio::select! {
        biased;
        ended = serving.as_mut() => return Some(ended),
        () = seldom(closed.cancelled()) => {}
    }
    announce();
    tokio::time::timeout(LINGER, serving).await.ok()
}

/// Tells an HTTP/1 client that it must not use the connection again, if the server is stopping.
fn labelled(mut response: Response<Body>, version: Version, connection: &Connection) -> Response<Body> {
    if connection.is_closing.load(Relaxed)
        && version != Version::HTTP_2
        && response.status() != StatusCode::SWITCHING_PROTOCOLS
    {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

type Answered = Result<Response<Body>, Infallible>;

impl Service<Request<Incoming>> for Requests {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Either<Ready<Answered>, BoxFuture<'static, Answered>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let (version, (head, body)) = (request.version(), request.into_parts());
        let now = |response| Either::Left(ready(Ok(labelled(response, version, &self.connection))));
        let response = match self.handle(head, Received::Arriving(body)) {
            Handled::Verbatim(hit) => return now(hit.into_response()),
            Handled::Now(response, _) => return now(response),
            Handled::Later(response) => response,
        };
        let (connection, waiting) = (self.connection.clone(), self.connection.wait());
        Either::Right(Box::pin(async move {
            let response = labelled(response.await, version, &connection);
            drop(waiting);
            Ok(response.map(|body| match body {
                Body::Stream(body) => streamed(Awaited { body, connection, waiting: None }),
                whole => whole,
            }))
        }))
    }
}
