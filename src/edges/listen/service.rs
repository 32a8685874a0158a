//! HTTP on one connection: hands each of its requests to the handler.

use std::{
    convert::Infallible,
    future::{Ready, ready},
    sync::Arc,
};

use futures_util::future::{BoxFuture, Either};
use http::{Request, Response};
use hyper::{body::Incoming, service::Service};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::sync::CancellationToken;

use super::connection::{Awaited, Connection};
use crate::{
    message::body::{Body, streamed},
    request::{Handled, Handler},
};

const MOST_STREAMS: u32 = 128;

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
        let mut serving = std::pin::pin!(http.serve_connection_with_upgrades(TokioIo::new(socket), self));
        if closed.run_until_cancelled(serving.as_mut()).await.is_none() {
            serving.as_mut().graceful_shutdown();
            serving.await.ok()?;
        }
        Some(())
    }
}

type Answered = Result<Response<Body>, Infallible>;

impl Service<Request<Incoming>> for Requests {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Either<Ready<Answered>, BoxFuture<'static, Answered>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let response = match self.handler.handle(request, self.connection.peer) {
            Handled::Now(response, mirror) => {
                if mirror.is_some() {
                    *self.connection.mirror.lock() = mirror;
                }
                return Either::Left(ready(Ok(response)));
            }
            Handled::Later(response) => response,
        };
        let (connection, waiting) = (self.connection.clone(), self.connection.wait());
        Either::Right(Box::pin(async move {
            let response = response.await;
            drop(waiting);
            Ok(response.map(|body| match body {
                Body::Stream(body) => streamed(Awaited { body, connection, waiting: None }),
                whole => whole,
            }))
        }))
    }
}
