//! The short loop, which serves a connection for as long as its requests are [simple](super::simple).
//!
//! hyper's own loop is ready for anything, and that takes longer than all the rest of a hit.

use std::{io::Write, sync::atomic::Ordering::Relaxed, time::Duration};

use bytes::{Buf, Bytes, BytesMut};
use futures_util::FutureExt;
use http::{Method, Response, header, request::Parts};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{
    connection::Requests,
    simple::{self, LONGEST_HEAD, Not},
};
use crate::{
    message::{body::Body, wire},
    request::{Handled, Received, Verbatim},
};

/// How long a short body may lag behind its head. After that it is streamed, as long ones are.
const BODY_WAIT: Duration = Duration::from_millis(50);
/// A head is read again with each piece of it that arrives. One that comes in more than this many is left to hyper.
const MOST_PIECES: usize = 16;
const HTTP2_START: &[u8] = b"PRI * HTTP/2";
/// Up to this many bytes are gathered for one write. The kernel takes one piece sooner than it takes two.
const GATHERED: usize = 16 << 10;
/// Room for a usual head.
const HEAD_ROOM: usize = 1 << 10;

/// One connection, while the short loop has it. Its methods give `None` once the connection is of no more use.
pub struct ShortLoop<'a, S> {
    socket: &'a mut S,
    requests: &'a Requests,
    /// What has arrived, and belongs to no earlier request.
    unread: Bytes,
    /// Where the next bytes arrive.
    buffer: BytesMut,
}

impl<'a, S: AsyncRead + AsyncWrite + Unpin> ShortLoop<'a, S> {
    pub fn new(socket: &'a mut S, requests: &'a Requests) -> Self {
        Self { socket, requests, unread: Bytes::new(), buffer: BytesMut::new() }
    }

    /// Serves up to the first request that is not simple, and gives what has arrived of it and after it.
    pub async fn run(mut self) -> Option<Bytes> {
        let (mut has_served, mut pieces) = (false, 0);
        loop {
            match if self.unread.is_empty() { Err(Not::Yet) } else { simple::take(&mut self.unread) } {
                Ok((head, body)) => {
                    self.answer(head, body).await?;
                    (has_served, pieces) = (true, 0);
                    // Pipelined requests need no read, which is where other tasks get their turn.
                    if !self.unread.is_empty() {
                        tokio::task::coop::consume_budget().await;
                    }
                }
                Err(Not::Yet) if pieces < MOST_PIECES => {
                    self.requests.connection.is_idle.store(has_served || self.unread.is_empty(), Relaxed);
                    self.read().await?;
                    self.requests.connection.is_idle.store(false, Relaxed);
                    pieces += 1;
                }
                Err(Not::Before(length)) => match tokio::time::timeout(BODY_WAIT, self.read_up_to(length)).await {
                    Ok(read) => read?,
                    Err(_) => break,
                },
                Err(Not::Yet | Not::Ever) => break,
            }
        }
        // hyper would take this for a new connection, and HTTP/2 would carry requests past a proxy in front unseen.
        let could_switch = HTTP2_START.iter().zip(&self.unread).all(|(one, other)| one == other);
        Some(self.unread).filter(|_| !(has_served && could_switch))
    }

    async fn answer(&mut self, head: Parts, body: Bytes) -> Option<()> {
        let wants_body = head.method != Method::HEAD;
        let response = match self.requests.handle(head, Received::Whole(body)) {
            Handled::Verbatim(hit) => return self.send_verbatim(hit).await,
            Handled::Now(response, _) => response,
            Handled::Later(response) => self.await_origin(response).await?,
        };
        self.send(response, wants_body).await
    }

    /// Reads once. Nothing is lost if this is cancelled.
    async fn read(&mut self) -> Option<()> {
        self.buffer.reserve(LONGEST_HEAD);
        self.socket.read_buf(&mut self.buffer).await.ok().filter(|count| *count > 0)?;
        let arrived = self.buffer.split().freeze();
        self.unread = if self.unread.is_empty() { arrived } else { [&*self.unread, &arrived].concat().into() };
        Some(())
    }

    async fn read_up_to(&mut self, length: usize) -> Option<()> {
        while self.unread.len() < length {
            self.read().await?;
        }
        Some(())
    }

    /// Gives up if the visitor hangs up meanwhile.
    async fn await_origin<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let _waiting = self.requests.connection.wait();
        tokio::select! {
            biased;
            done = work => Some(done),
            None = self.read_up_to(1) => None,
        }
    }

    async fn send_verbatim(&mut self, hit: Verbatim) -> Option<()> {
        let body = hit.body();
        let length = body.map(|body| body.len() as u64);
        let mut text = room_for(length.unwrap_or(0));
        hit.start_head(&mut text);
        if let Some(length) = length {
            wire::add_number(&mut text, "content-length", length);
        }
        let is_last = self.end_head(&mut text);
        self.gather(&mut text, body.unwrap_or_default()).await?;
        self.flush(&mut text).await.filter(|()| !is_last)
    }

    async fn send(&mut self, response: Response<Body>, wants_body: bool) -> Option<()> {
        let stated = response.headers().get(header::CONTENT_LENGTH).and_then(|text| text.to_str().ok()?.parse().ok());
        let has_body = wants_body && wire::has_body(response.status());
        let length =
            if has_body { response.body().size_hint().exact().or(stated) } else { stated.filter(|_| !wants_body) };
        let mut text = room_for(length.unwrap_or(0));
        wire::start_head(&mut text, &response);
        match length {
            Some(length) => wire::add_number(&mut text, "content-length", length),
            None if has_body => wire::add_line(&mut text, "transfer-encoding", b"chunked"),
            None => {}
        }
        let is_last = self.end_head(&mut text) || response.status().is_informational();
        let is_whole = !has_body || self.send_body(&mut text, response.into_body(), length).await?;
        self.flush(&mut text).await.filter(|()| is_whole && !is_last)
    }

    /// Ends a head, and says whether it is the last, because the server is stopping.
    fn end_head(&self, text: &mut Vec<u8>) -> bool {
        let is_last = self.requests.connection.is_closing.load(Relaxed);
        text.extend_from_slice(if is_last { b"connection: close\r\n\r\n" } else { b"\r\n" });
        is_last
    }

    /// Sends `left` bytes, or else chunks; the last of them stay in `text`. False if the body broke off or overran.
    async fn send_body(&mut self, text: &mut Vec<u8>, mut body: Body, mut left: Option<u64>) -> Option<bool> {
        loop {
            let frame = match body.frame().now_or_never() {
                Some(frame) => frame,
                None => {
                    self.flush(text).await?;
                    self.await_origin(body.frame()).await?
                }
            };
            let data = match frame {
                Some(Ok(frame)) => frame.into_data().unwrap_or_default(),
                Some(Err(_)) => return Some(false),
                None => break,
            };
            match &mut left {
                Some(left) if data.len() as u64 > *left => return Some(false),
                Some(left) => {
                    *left -= data.len() as u64;
                    self.gather(text, &data).await?;
                }
                None if data.is_empty() => {}
                None => {
                    write!(text, "{:x}\r\n", data.len()).ok()?;
                    self.gather(text, &data).await?;
                    text.extend_from_slice(b"\r\n");
                }
            }
        }
        if left.is_none() {
            text.extend_from_slice(b"0\r\n\r\n");
        }
        Some(left.unwrap_or(0) == 0)
    }

    /// Adds `data` to `text` if the two are short, and else sends both.
    async fn gather(&mut self, text: &mut Vec<u8>, data: &[u8]) -> Option<()> {
        if text.len() + data.len() <= GATHERED {
            text.extend_from_slice(data);
        } else {
            self.socket.write_all_buf(&mut Buf::chain(&text[..], data)).await.ok()?;
            text.clear();
        }
        Some(())
    }

    /// Sends all that has been gathered.
    async fn flush(&mut self, text: &mut Vec<u8>) -> Option<()> {
        self.socket.write_all(text).await.ok()?;
        text.clear();
        self.socket.flush().await.ok()
    }
}

/// An empty text with room for a head, and for a body of this length if that will be gathered.
fn room_for(length: u64) -> Vec<u8> {
    Vec::with_capacity(HEAD_ROOM + if length < GATHERED as u64 { length as usize } else { 0 })
}
