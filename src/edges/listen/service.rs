//! HTTP on one connection: hands each of its requests to the handler.

use std::{
    convert::Infallible,
    future::{Ready, ready},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::future::{BoxFuture, Either};
use http::{HeaderValue, Request, Response, StatusCode, Version, header};
use hyper::{body::Incoming, service::Service};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::{conn::auto, graceful::GracefulConnection},
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::sync::CancellationToken;

use super::connection::{Awaited, Connection};
use crate::{
    message::body::{Body, streamed},
    request::{Handled, Handler},
    stall::seldom,
};

const MOST_STREAMS: u32 = 128;
/// How long an idle connection stays open once the server is stopping. A request that is on its way would fail.
const LINGER: Duration = Duration::from_secs(1);

/// The requests of one connection.
pub struct Requests {
    pub handler: Arc<Handler>,
    pub connection: Arc<Connection>,
}

impl Requests {
    /// Serves until the visitor leaves, or the request that is under way at `closed` has ended. Errors are not
    /// reported, since they are the visitor's: hanging up, or sending what is not HTTP.
    pub async fn serve(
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

/// Drives a connection. At `closed` it calls `announce`, and gives the client a moment for one more request.
pub async fn serve_until(
    closed: &CancellationToken,
    serving: impl GracefulConnection,
    announce: impl FnOnce(),
) -> Option<()> {
    let mut serving = std::pin::pin!(serving);
    tokio::select! {
        biased;
        _ = serving.as_mut() => return Some(()),
        () = seldom(closed.cancelled()) => {}
    }
    announce();
    if tokio::time::timeout(LINGER, serving.as_mut()).await.is_err() {
        serving.as_mut().graceful_shutdown();
        serving.await.ok()?;
    }
    Some(())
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
        let version = request.version();
        let response = match self.handler.handle(request, self.connection.peer) {
            Handled::Now(response, mirror) => {
                if mirror.is_some() {
                    *self.connection.mirror.lock() = mirror;
                }
                return Either::Left(ready(Ok(labelled(response, version, &self.connection))));
            }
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
