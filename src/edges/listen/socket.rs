//! A visitor's socket. It counts its writes, and sends a mirrored body from the mirror's file.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
    sync::OwnedSemaphorePermit,
};

use super::connection::Connection;

pub struct Socket {
    pub stream: TcpStream,
    pub connection: Arc<Connection>,
    /// Its place among the connections allowed. It is held here so that a WebSocket keeps it.
    pub _permit: OwnedSemaphorePermit,
}

#[cfg(target_os = "linux")]
impl Socket {
    /// Sends some of the slices. The mirror keeps its body's memory alive, so a slice that lies in that memory has the
    /// same bytes as the file.
    fn send(&self, slices: &[IoSlice]) -> rustix::io::Result<usize> {
        use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};

        let send = |slices: &[IoSlice], flags| match slices {
            [only] => rustix::net::send(&self.stream, only, flags),
            _ => sendmsg(&self.stream, slices, &mut SendAncillaryBuffer::default(), flags),
        };
        let mut expected = self.connection.mirror.lock();
        let Some(mirror) = expected.as_ref() else { return send(slices, SendFlags::empty()) };
        let offset = |slice: &IoSlice| {
            let offset = slice.as_ptr().addr().checked_sub(mirror.bytes.as_ptr().addr())?;
            (!slice.is_empty() && offset + slice.len() <= mirror.bytes.len()).then_some(offset as u64)
        };
        match slices.iter().enumerate().find_map(|(at, slice)| Some((at, offset(slice)?))) {
            None => send(slices, SendFlags::empty()),
            Some((0, mut offset)) => {
                let sent = rustix::fs::sendfile(&self.stream, &mirror.file, Some(&mut offset), slices[0].len());
                expected.take_if(|mirror| offset == mirror.bytes.len() as u64);
                sent
            }
            // The head is held back, to share a packet with the body.
            Some((at, _)) => send(&slices[..at], SendFlags::MORE),
        }
    }
}

#[cfg(not(target_os = "linux"))]
impl Socket {
    fn send(&self, slices: &[IoSlice]) -> rustix::io::Result<usize> {
        rustix::io::writev(&self.stream, slices)
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(self: Pin<&mut Self>, context: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        loop {
            match self.stream.try_io(Interest::WRITABLE, || Ok(self.send(slices)?)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    ready!(self.stream.poll_write_ready(context))?
                }
                written => {
                    self.connection.wrote();
                    return Poll::Ready(written);
                }
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
